"""Runs one request to a folder in a process of its own, under `steps.c`.

As a program, this forks for each order that it reads. A fresh start would take most of the time.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from coopmsr_s3._errors import StoreError
from coopmsr_s3._node.bucket import AttemptFailed
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.folder import bucket as folder_bucket

KILL, HANG = -1, -2
FOR_GOOD = 1 << 30


class Outcome(NamedTuple):
    steps: list
    """Each is its kind and its path."""
    answer: str | None
    """"done", the error's text, or None if the process died."""


def body(size):
    return bytes([size % 251]) * size


@contextmanager
def stepper(scratch):
    library = scratch / "steps.so"
    source = Path(__file__).with_name("steps.c")
    options = ["-shared", "-fPIC", "-Wall", "-Werror", "-U_FORTIFY_SOURCE"]
    subprocess.run(["cc", *options, source, "-o", library, "-ldl"], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"LD_PRELOAD": str(library)}
    with subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as process:

        def run(folder, request, fault=0, first=0, last=None):
            order = [str(folder), request, first, first if last is None else last, fault]
            print(json.dumps(order), file=process.stdin, flush=True)
            lines = json.loads(process.stdout.readline())
            answers = [line.removeprefix("answer ") for line in lines if line.startswith("answer ")]
            steps = [tuple(line.split(" ", 1)) for line in lines]
            end = next((at for at, step in enumerate(steps) if step[0] == "answer"), None)
            return Outcome(steps[:end], answers[0] if answers else None)

        yield run


def _request(bucket, name, *arguments):
    def watch(*_):
        pass

    if name == "write":
        bucket.write(arguments[0], body(arguments[1]), watch)
    elif name == "read":
        with bucket.read(arguments[0], None, watch) as found:
            assert read_up_to(found.readinto, 1 << 30) == body(arguments[1])
    elif name == "delete":
        bucket.delete(arguments[0], watch)
    elif name == "mend":
        bucket.mend(watch)
    else:
        bucket.create()


def _obey(log, folder, request, first, last, fault):
    folder_bucket.new_name = lambda: "ff" * 12  # So that each run takes the same steps.
    bucket = folder_bucket.FolderBucket(folder, 0.1 if fault == HANG else 120)
    ctypes.CDLL(None).watch_folder(os.path.dirname(folder).encode(), log, first, last, fault)
    try:
        _request(bucket, *request)
        answer = "done"
    except (AttemptFailed, StoreError) as error:
        answer = str(error)
    except BaseException as error:
        answer = f"a fault of ours: {error!r}"
    os.write(log, f"answer {answer}\n".encode())
    os._exit(0)


if __name__ == "__main__":
    for line in sys.stdin:
        with tempfile.TemporaryFile("a+") as file:
            if not (child := os.fork()):
                _obey(file.fileno(), *json.loads(line))
            os.waitpid(child, 0)
            file.seek(0)
            print(json.dumps(file.read().splitlines()), flush=True)
