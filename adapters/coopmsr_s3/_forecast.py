"""What a plan will cost, for dry runs and warnings."""

from functools import lru_cache

from coopmsr import RepairPlan
from coopmsr_s3._case import readers_of
from coopmsr_s3._ranges import group_into_requests
from coopmsr_s3._reports import Cost, Forecast, Problem

_MANY_REQUESTS = 20_000  # For one stripe. The worst pair of 4+3 cover takes 7,290.


def add_to_forecast(forecast: Forecast, plan: RepairPlan, k: int, merge_gap: int) -> None:
    forecast.shards += len(plan.lost)
    forecast.bytes_exchanged += plan.bytes_exchanged
    for total, cost in (
        (forecast.exact, _cost(plan, 0)),
        (forecast.merged, _cost(plan, merge_gap)),
        (forecast.reed_solomon, Cost(k * plan.shard_size, k)),
    ):
        total.bytes_read += cost.bytes_read
        total.requests += cost.requests


def warn_if_large(plan: RepairPlan, merge_gap: int) -> Problem | None:
    if _cost(plan, 0).requests < _MANY_REQUESTS:
        return None
    if (requests := _cost(plan, merge_gap).requests) < _MANY_REQUESTS:
        return None
    text = f"this repair takes {requests:,} requests a stripe. --merge-gap trades bytes for fewer"
    return Problem("warning", text, nodes=plan.lost)


@lru_cache(maxsize=256)
def _cost(plan: RepairPlan, merge_gap: int) -> Cost:
    readers = readers_of(plan)
    if not merge_gap:
        return Cost(plan.bytes_read, sum(reader.range_count for reader in readers))
    cost = Cost()
    for reader in readers:
        for ranges in reader.reads.values():
            for group in group_into_requests(ranges, merge_gap):
                cost.requests += 1
                cost.bytes_read += sum(group[-1]) - group[0][0]
    return cost
