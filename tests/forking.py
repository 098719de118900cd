"""Starts Python programs by forking one that has made their imports, which are most of their time.

As a program, this is that parent: forking.py SOCKET WARM_UP.
"""

import gc
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress


class Forker:
    def __init__(self, warm_up, python=sys.executable, environment=()):
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._lock = threading.Lock()
        with theirs:
            self._parent = subprocess.Popen(
                [python, __file__, str(theirs.fileno()), warm_up],
                env=os.environ | dict(environment),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
            )

    def start(self, code, arguments, streams, environment=(), cwd=None):
        """As `python -c`, with three open files and this process's present environment."""
        order = [
            code,
            [*map(str, arguments)],
            os.environ | dict(environment),
            str(cwd or os.getcwd()),
        ]
        news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, self._lock:
            files = [file.fileno() for file in (*streams, theirs)]
            socket.send_fds(self._orders, [json.dumps(order).encode()], files)
        return Forked(news)

    def run(self, code, arguments, stdin=b"", **options):
        with ExitStack() as stack:
            streams = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(3)]
            os.pwrite(streams[0].fileno(), stdin, 0)
            process = self.start(code, arguments, streams, **options)
            stack.callback(process.kill)
            status = process.wait(300)
            output = [os.pread(s.fileno(), os.fstat(s.fileno()).st_size, 0) for s in streams[1:]]
        return subprocess.CompletedProcess(arguments, status, *output)

    def close(self):
        self._orders.close()
        self._parent.communicate()


class Forked:
    """What the tests use of a Popen."""

    def __init__(self, news):
        self._news = news
        self.pid = int(news.recv(99))
        self.returncode = None

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            with self._news:
                self.returncode = int(self._news.recv(99))
        return self.returncode

    def wait(self, timeout=None):
        assert self.poll(timeout) is not None, "it has not ended"
        return self.returncode

    def terminate(self, number=signal.SIGTERM):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.terminate(signal.SIGKILL)


def _serve(orders):
    """Returns in each program's own process, with its code."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (message := socket.recv_fds(orders, 1 << 20, 4))[0]:
        order, files = message[:2]
        if not os.fork():
            orders.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            _fork_and_report(files.pop())
            return _become(*json.loads(order), files)
        for file in files:
            os.close(file)
    sys.exit()


def _fork_and_report(news):
    if program := os.fork():
        os.closerange(3, news)  # Or the program's streams would not end with it.
        try:
            os.write(news, b"%d" % program)
            os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(program, 0)[1]))
        finally:
            os._exit(0)
    os.close(news)


def _become(code, arguments, environment, directory, files):
    for number, file in enumerate(files):
        os.dup2(file, number)
        os.close(file)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(directory)
    sys.argv = ["-c", *arguments]
    return code


if __name__ == "__main__":
    _orders = socket.socket(fileno=int(sys.argv[1]))
    del sys.path[0]  # This folder, whose packages are named as ours are.
    exec(sys.argv[2], {})
    gc.freeze()
    exec(_serve(_orders), {"__name__": "__main__"})
