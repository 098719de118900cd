"""Opens the store, and serves it until a signal."""

import asyncio
import os
import signal
import ssl
from collections.abc import Callable
from contextlib import closing

from coopmsr_gateway._admission import MemoryQueue
from coopmsr_gateway._listener import Listener
from coopmsr_gateway._monitoring import Monitor, log, one_line
from coopmsr_gateway._protocol.signature import Keys
from coopmsr_gateway._service import Service
from coopmsr_s3 import Store, UnavailableError

_GRACE_SECONDS = 10


def serve(
    config: str | os.PathLike[str],
    host: str,
    port: int,
    *,
    access_key: str,
    secret_key: str,
    memory: int,
    tls: ssl.SSLContext | None = None,
    on_listening: Callable[[int], None] = lambda port: None,
) -> None:
    """Serve the store until SIGINT or SIGTERM. Each request is logged to `coopmsr_gateway`."""
    if not (access_key and secret_key):
        raise ValueError("the gateway needs an access key and a secret key")
    keys, memory_queue = Keys(access_key, secret_key), MemoryQueue(memory)
    monitor = Monitor(lambda: memory_queue.used)
    with Store(config, notify=monitor.note_problem, serving=True) as store:
        try:
            next(store.ls(expected=1), None)  # A config that does not fit the nodes fails here.
        except UnavailableError as error:
            log.warning("Warning: %s", one_line(str(error)))

        async def run() -> None:
            stop = asyncio.Event()
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
            with closing(Service(store, keys, memory_queue, monitor)) as service:
                listener = Listener(service.handle, monitor, tls)
                on_listening(await listener.start(host, port))
                await stop.wait()
                await listener.stop(_GRACE_SECONDS)

        asyncio.run(run())
