"""Reads the config again on SIGHUP."""

import asyncio
import os
import signal

from coopmsr_gateway._monitoring import log, one_line
from coopmsr_s3 import Store, StoreError


class Reloader:
    """One reload at a time, off the event loop. A signal that comes during one brings another."""

    def __init__(self, store: Store, config: str | os.PathLike[str]) -> None:
        self._store, self._config = store, config

    def start(self) -> asyncio.Task[None]:
        asked = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # A worker starts with it held.
        return asyncio.create_task(self._reload_whenever(asked))

    async def _reload_whenever(self, asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            await asyncio.to_thread(self._reload)

    def _reload(self) -> None:
        try:
            self._store.reload(self._config)
        except (StoreError, OSError) as error:
            log.warning("Warning: kept the old config. %s", one_line(str(error)))
        else:
            log.info("Read the config again")
