"""Opens the store, and serves it until a signal."""

import asyncio
import os
import signal
import ssl
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from functools import partial

from coopmsr_gateway._admission import Ledger, Lender, LocalLender, MemoryQueue, threads_of_each
from coopmsr_gateway._api.catalog import Catalog
from coopmsr_gateway._listener import MOST_CONNECTIONS, Listener
from coopmsr_gateway._metrics import Metrics
from coopmsr_gateway._monitoring import Monitor, log, one_line
from coopmsr_gateway._protocol.signature import Keys
from coopmsr_gateway._reloading import Reloader
from coopmsr_gateway._service import Service
from coopmsr_gateway._shared import SharedNumber
from coopmsr_gateway._workers.child import STOP_SIGNALS
from coopmsr_gateway._workers.link import Say
from coopmsr_gateway._workers.port import listening
from coopmsr_gateway._workers.supervisor import Supervisor
from coopmsr_gateway._workers.worker import SupervisorLink
from coopmsr_s3 import Store, UnavailableError

_CPU_COUNT_SECONDS = 1.0

_Entrance = Callable[[Listener], AbstractAsyncContextManager[None]]
"""A block in which clients come to the listener."""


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
    workers: int = 1,
) -> None:
    """Serve the store until SIGINT or SIGTERM, and read the config again on SIGHUP. Each request is
    logged to `coopmsr_gateway`.

    Several `workers` are forked from this process, which must have no other thread or open Store.
    """
    if not (access_key and secret_key):
        raise ValueError("the gateway needs an access key and a secret key")
    if workers < 1:
        raise ValueError(f"workers must be at least 1, and is {workers}")
    if workers > 1 and threading.active_count() > 1:
        raise ValueError("workers cannot be forked from a process that has other threads")
    keys, ledger, last_deletion = Keys(access_key, secret_key), Ledger(memory), SharedNumber()
    metrics = Metrics(1 + workers, lambda: ledger.used)

    def run(entrance: _Entrance, lender: Lender, is_first: bool) -> None:
        monitor, threads = Monitor(metrics), threads_of_each(workers)
        with Store(config, notify=monitor.note_problem, serving=True) as store:
            if is_first:
                _try_the_config(store)
            catalog, queue = Catalog(store, last_deletion), MemoryQueue(lender, threads)
            with closing(Service(store, catalog, keys, queue, monitor, threads)) as service:
                listener = Listener(service.handle, monitor, tls, workers)
                asyncio.run(_until_a_signal(listener, entrance, Reloader(store, config)))

    def work(supervisor: SupervisorLink, is_first: bool) -> None:
        run(partial(_through_supervisor, supervisor, metrics), supervisor, is_first)

    if workers == 1:
        return run(partial(_through_own_port, host, port, on_listening), LocalLender(ledger), True)
    with listening(host, port, MOST_CONNECTIONS) as ports:
        announce = partial(on_listening, ports[0].getsockname()[1])
        Supervisor(ports, workers, work, ledger, metrics).run(announce)


def _try_the_config(store: Store) -> None:
    try:
        next(store.ls(expected=1), None)  # A config that does not fit the nodes fails here.
    except UnavailableError as error:
        log.warning("Warning: %s", one_line(str(error)))


async def _until_a_signal(listener: Listener, entrance: _Entrance, reloader: Reloader) -> None:
    stop = asyncio.Event()
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    reloading = reloader.start()
    async with entrance(listener):
        await stop.wait()
    await listener.drain()
    reloading.cancel()


@asynccontextmanager
async def _through_own_port(
    host: str, port: int, on_listening: Callable[[int], None], listener: Listener
) -> AsyncIterator[None]:
    with closing(await listener.listen(host, port)) as server:
        on_listening(server.sockets[0].getsockname()[1])
        yield


@asynccontextmanager
async def _through_supervisor(
    supervisor: SupervisorLink, metrics: Metrics, listener: Listener
) -> AsyncIterator[None]:
    def keep_counting_cpu() -> None:
        metrics.count_cpu()
        asyncio.get_running_loop().call_later(_CPU_COUNT_SECONDS, keep_counting_cpu)

    keep_counting_cpu()
    supervisor.bring_clients_to(listener)
    yield
    for number in STOP_SIGNALS:  # After Ctrl-C, the supervisor's may come as the loop closes.
        signal.signal(number, signal.SIG_IGN)
    supervisor.send(Say.LEAVING)
