"""Connects to a Dask cluster, or starts a local one."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
import distributed

from coopmsr_s3._cluster.dispatch import Dispatcher
from coopmsr_s3._errors import StoreError
from coopmsr_s3._upkeep.job import Runner

_LOCAL_SETTINGS = {
    # On Python 3.11, Dask's profiler can crash a worker in which a thread ends.
    "distributed.worker.profile.enabled": False,
    # This long after a worker dies, Dask gives it up for good unless it is running at that moment.
    "distributed.deploy.lost-worker-timeout": "365d",
}


@contextmanager
def dask_runner(
    workers: int | None, scheduler: str | None, pins: Mapping[int, str]
) -> Iterator[Runner]:
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(local_cluster(workers or 1))
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise StoreError(
                f"cannot reach the Dask scheduler {scheduler}: {error}. Check its address"
            ) from None
        yield lambda states, roster, options: Dispatcher(client, pins, roster, options).run(states)


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    with (
        tempfile.TemporaryDirectory(prefix="coopmsr-") as directory,
        dask.config.set({**_LOCAL_SETTINGS, "temporary-directory": directory}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=4,
            memory_limit=0,  # The window bounds memory, and shards should not spill to disk.
            host="127.0.0.1",
            # Dask opens its HTTP listeners even without a dashboard.
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
