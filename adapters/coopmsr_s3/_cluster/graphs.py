"""The Dask graph of a series of batches. Its cost to the scheduler is two tasks for each turn of
a pair, and one task for a whole series of anything else.

    worker A:  turn 0 --.   .-> turn 1 --.   .-> turn 2
                         \\ /              \\ /
                         / \\              / \\
    worker B:  turn 0 --'   '-> turn 1 --'   '-> turn 2

In each turn a newcomer finishes one batch with its partner's messages, and begins the next. Only
messages are results, so only they can move.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask.base import annotate
from dask.utils import apply

from coopmsr_s3._cluster import worker
from coopmsr_s3._cluster.worker import Series


def submit(client: Any, series: Series, workers: Sequence[str]) -> list[Any]:
    """Return a future for each worker, of the states of all the series' stripes."""
    graph: dict[str, object] = {}
    places: dict[str, list[str]] = {}

    def add(key: str, place: str, call: Callable[..., object], *inputs: str) -> str:
        # The scheduler opens what it is sent, and need not have coopmsr. So it gets only bytes.
        graph[key] = (apply, (pickle.loads, pickle.dumps(call)), list(inputs))
        places[key] = [place]
        return key

    name, job = series.name, series.setup.job
    if len(workers) == 1:
        last = [add(f"repair-{name}", workers[0], partial(worker.repair, series))]
    else:
        sides = list(zip(series.batches[0][0].targets, workers, strict=True))
        last = [
            add(f"messages-{name}-{node}-0", place, partial(worker.take_first_turn, series, node))
            for node, place in sides
        ]
        for turn in range(1, len(series.batches) + 1):
            # Its own last turn is an input too, which keeps a newcomer's turns in order.
            last = [
                add(
                    f"messages-{name}-{node}-{turn}",
                    place,
                    partial(worker.take_turn, name, job, node),
                    *inputs,
                )
                for (node, place), inputs in zip(sides, (last, last[::-1]), strict=True)
            ]
    with annotate(workers=places.get):
        futures: list[Any] = client.get(graph, last, sync=False)
    return futures
