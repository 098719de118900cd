"""What a plan will cost, for dry runs and warnings."""

from dataclasses import dataclass
from functools import lru_cache

from coopmsr import RepairPlan
from coopmsr_s3._reports import Cost, Forecast, Problem
from coopmsr_s3._stripes.ranges import group_into_requests

_MANY_REQUESTS = 20_000  # For one stripe. Two workers take 7,290 for the worst 4+3 cover.


@dataclass(frozen=True)
class Forecaster:
    k: int
    merge_gap: int
    on_workers: bool

    def add(self, forecast: Forecast, plan: RepairPlan) -> None:
        forecast.shards += len(plan.lost)
        forecast.bytes_exchanged += plan.bytes_exchanged
        for total, cost in (
            (forecast.exact, _cost(plan, 0, self.on_workers)),
            (forecast.merged, _cost(plan, self.merge_gap, self.on_workers)),
            (forecast.reed_solomon, Cost(self.k * plan.shard_size, self.k)),
        ):
            total.bytes_read += cost.bytes_read
            total.requests += cost.requests

    def warning(self, plan: RepairPlan, nodes: tuple[int, ...]) -> Problem | None:
        if _cost(plan, 0, self.on_workers).requests < _MANY_REQUESTS:
            return None
        if (count := _cost(plan, self.merge_gap, self.on_workers).requests) < _MANY_REQUESTS:
            return None
        text = f"this repair takes {count:,} requests a stripe. --merge-gap trades bytes for fewer"
        return Problem("warning", text, nodes=nodes)


@lru_cache(maxsize=256)
def _cost(plan: RepairPlan, merge_gap: int, on_workers: bool) -> Cost:
    readers = [*plan.newcomers.values()] if on_workers and plan.newcomers else [plan]
    if not merge_gap:
        return Cost(sum(r.bytes_read for r in readers), sum(r.range_count for r in readers))
    cost = Cost()
    for reader in readers:
        for ranges in reader.reads.values():
            for group in group_into_requests(ranges, merge_gap):
                cost.requests += 1
                cost.bytes_read += sum(group[-1]) - group[0][0]
    return cost
