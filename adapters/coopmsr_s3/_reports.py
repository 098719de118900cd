"""What operations return. The commands print these as their JSON."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from threading import Lock
from typing import Literal

from coopmsr_s3._compat import StrEnum

_PROBLEMS_KEPT_PER_KIND = 1000


class Health(StrEnum):
    """The state of an object or a store, from best to worst."""

    HEALTHY = "healthy"
    DEGRADED = "degraded"
    UNAVAILABLE = "unavailable"
    UNRECOVERABLE = "unrecoverable"


def worst(*states: Health) -> Health:
    return max(states, key=list(Health).index, default=Health.HEALTHY)


@dataclass(frozen=True)
class Problem:
    """One thing that an operator should know. `message` is complete on its own."""

    kind: Literal["missing", "damaged", "unreachable", "unavailable", "unrecoverable", "warning"]
    message: str
    key: str | None = None
    nodes: tuple[int, ...] = ()


Notify = Callable[[Problem], None]
Progress = Callable[[int], None]


@dataclass(frozen=True)
class ObjectInfo:
    """`etag` is the MD5 in hex, or S3's form for a multipart upload. Objects of format 1 have
    none. `stripe_size` is that of its largest stripe. `part_sizes` is empty unless it was a
    multipart upload. A listing gives neither of those, nor `metadata`.
    """

    key: str
    size: int
    modified: datetime
    version: str = field(default="", kw_only=True, compare=False)
    etag: str | None = field(default=None, kw_only=True, compare=False)
    metadata: Mapping[str, str] = field(default_factory=dict, kw_only=True, compare=False)
    stripe_size: int = field(default=0, kw_only=True, compare=False)
    part_sizes: tuple[int, ...] = field(default=(), kw_only=True, compare=False, repr=False)


@dataclass(frozen=True)
class VersionInfo:
    """`size` is None for a deletion."""

    key: str
    version: str
    size: int | None
    modified: datetime
    current: bool


@dataclass(frozen=True)
class UploadInfo:
    key: str
    id: str
    begun: datetime


@dataclass(frozen=True)
class PartInfo:
    number: int
    size: int
    modified: datetime
    etag: str
    metadata: Mapping[str, str]
    version: str


@dataclass(frozen=True)
class Receipt:
    """A finished put, get or remove. `size` counts the user's bytes that were moved."""

    key: str
    size: int
    degraded: bool
    problems: list[Problem]
    etag: str | None = field(default=None, kw_only=True, compare=False)


@dataclass(frozen=True)
class FileResult:
    """What became of one file or object of a folder, or would in a dry run. `lost` is a failure
    for which the store is to blame.
    """

    key: str
    path: str | None
    outcome: Literal["done", "unchanged", "skipped", "failed", "lost"]
    size: int = 0
    reason: str | None = None


@dataclass
class FolderReport:
    """`size` counts the bytes of what was `done`. `failed` includes what is lost."""

    done: int = 0
    size: int = 0
    unchanged: int = 0
    skipped: list[FileResult] = field(default_factory=list)
    failed: list[FileResult] = field(default_factory=list)
    degraded: bool = False
    problems: list[Problem] = field(default_factory=list)


Role = Literal["serving", "draining", "left", "waiting"]
"""A node that is `waiting` is in the config, and no rebalance has taken it in."""


@dataclass
class NodeStatus:
    index: int
    location: str
    state: Literal["ok", "empty", "full", "failing", "unreachable", "unused"]
    bad_shards: int
    error: str | None
    role: Role = field(default="serving", kw_only=True)
    share: float = field(default=0, kw_only=True)
    """Of all the places, and so about that of all the shards."""
    zone: str | None = field(default=None, kw_only=True)
    capacity: int | None = field(default=None, kw_only=True)


@dataclass
class CheckReport:
    """The four counts are of objects. `bytes_read` and `requests` cover shards only."""

    health: Health = Health.HEALTHY
    healthy: int = 0
    degraded: int = 0
    unavailable: int = 0
    unrecoverable: int = 0
    unfinished_deletions: int = 0
    bytes_read: int = 0
    requests: int = 0
    nodes: list[NodeStatus] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    problems_omitted: int = 0
    orphans: int = field(default=0, kw_only=True)
    """Versions with shards and no manifest: uploads, or objects that lost every manifest."""
    may_lose_nodes: int = field(default=0, kw_only=True)
    """How many more, whichever they are, with no loss of data."""
    may_lose_zones: int = field(default=0, kw_only=True)
    epoch: int = field(default=0, kw_only=True)
    """Of a pool's layout. Otherwise 0."""
    rebalancing: bool = field(default=False, kw_only=True)
    places_to_move: int = field(default=0, kw_only=True)
    places_to_rebuild: int = field(default=0, kw_only=True)


@dataclass
class Cost:
    bytes_read: int = 0
    requests: int = 0


@dataclass
class Forecast:
    """What a dry run would do. `merged` is the cost with the given merge gap."""

    shards: int = 0
    bytes_exchanged: int = 0
    exact: Cost = field(default_factory=Cost)
    merged: Cost = field(default_factory=Cost)
    reed_solomon: Cost = field(default_factory=Cost)


@dataclass
class RepairReport(CheckReport):
    """The state after a repair, and the work that was counted during it."""

    shards_rebuilt: int = 0
    manifests_rebuilt: int = 0
    bytes_exchanged: int = 0
    bytes_written: int = 0
    forecast: Forecast | None = None


@dataclass
class NodeChange:
    index: int
    location: str
    role: Role
    share_before: float
    share: float


@dataclass
class RebalanceReport:
    """`bytes_read`, `requests` and `bytes_written` are of rebuilding alone. A dry run estimates
    `bytes_moved` and `bytes_written`, and gives the nodes as they would end.
    """

    finished: bool = False
    epoch: int = 0
    places_to_move: int = 0
    places_to_rebuild: int = 0
    shards_moved: int = 0
    bytes_moved: int = 0
    shards_rebuilt: int = 0
    bytes_read: int = 0
    requests: int = 0
    bytes_written: int = 0
    bytes_freed: int = 0
    degraded: bool = False
    unrecoverable: int = 0
    nodes: list[NodeChange] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    problems_omitted: int = 0


@dataclass
class GcReport:
    """Counts are of shards, manifests and the like. A dry run counts what would be `deleted`."""

    deleted: int = 0
    bytes_deleted: int = 0
    kept: int = 0
    bytes_kept: int = 0
    problems: list[Problem] = field(default_factory=list)


class ProblemLog:
    """Passes on every problem as it is found, and keeps a bounded number for the report."""

    def __init__(self, notify: Notify | None = None) -> None:
        self.kept: list[Problem] = []
        self.omitted = 0
        self._notify = notify
        self._counts: Counter[str] = Counter()
        self._about_nodes: set[Problem] = set()
        self._lock = Lock()

    def receipt(self, key: str, size: int, etag: str | None = None) -> Receipt:
        return Receipt(key, size, degraded=bool(self.kept), problems=self.kept, etag=etag)

    def extend(self, problems: Iterable[Problem]) -> None:
        for problem in problems:
            self.add(problem)

    def add(self, problem: Problem) -> None:
        with self._lock:
            if problem.key is None:  # A failing node says the same thing for every stripe.
                if problem in self._about_nodes:
                    return
                self._about_nodes.add(problem)
            self._counts[problem.kind] += 1
            if self._counts[problem.kind] <= _PROBLEMS_KEPT_PER_KIND:
                self.kept.append(problem)
            else:
                self.omitted += 1
            if self._notify:
                self._notify(problem)
