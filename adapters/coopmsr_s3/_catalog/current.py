"""Which version of a key counts, and its manifest."""

from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from zlib import crc32

from coopmsr_s3._catalog.listings import KeyListing, ListedName, look_up
from coopmsr_s3._catalog.roster import PATIENCE, Roster, name_nodes, unreachable
from coopmsr_s3._errors import Damaged, DataLostError, NodeFailure, UnavailableError
from coopmsr_s3._format.documents import MAX_MANIFEST_SIZE, Manifest
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._reports import Problem


@dataclass
class CurrentVersion:
    """The newest version. `manifest` is None when that is a deletion."""

    copies: list[ListedName]
    manifest: Manifest | None = None
    verified: list[ListedName] = field(default_factory=list)
    damaged: dict[int, str] = field(default_factory=dict)
    unread: set[int] = field(default_factory=set)

    @property
    def name(self) -> Name:
        return self.copies[0].name

    def problems(self, roster: Roster) -> list[Problem]:
        key = self.name.key
        return [
            Problem("damaged", f"the manifest of {key!r} on {roster.nodes[i]} {why}", key, (i,))
            for i, why in self.damaged.items()
        ]


def find_current(roster: Roster, listing: KeyListing) -> CurrentVersion | None:
    """Raises DataLostError or UnavailableError rather than fall back on an older version."""
    silent = len(roster.nodes) - len(listing.witnesses)
    for copies in listing.commits():
        current = CurrentVersion(copies)
        if current.name.kind is Kind.TOMBSTONE:
            return current
        _read_any_copy(roster, current)
        if current.manifest:
            return current
        if current.unread or (silent and len(copies) + silent >= roster.config.write_quorum):
            raise UnavailableError(
                f"no node that answers has a good manifest of {listing.key!r}. Run `coopmsr status`"
            )
        if len(copies) >= roster.config.write_quorum or len(listing.commits()) == 1:
            raise DataLostError(
                f"every manifest of {listing.key!r} is bad, on {name_nodes(current.damaged)}: it "
                f"{next(iter(current.damaged.values()))}. Put the object again from another source"
            )
        # Too few nodes can have held this version for it to have been acknowledged.
        for problem in current.problems(roster):
            roster.log.add(problem)
    return None


def verify_copies(roster: Roster, current: CurrentVersion, *, every: bool) -> None:
    """Read the copies that the listing shows to differ from a good one, or `every` copy."""
    good = {(entry.listed.size, entry.listed.etag) for entry in current.verified}
    tried = {entry.node for entry in current.verified} | current.damaged.keys() | current.unread
    reads = {
        _start_read(roster, entry): entry
        for entry in current.copies
        if entry.node not in tried and (every or (entry.listed.size, entry.listed.etag) not in good)
    }
    for future, entry in reads.items():
        _take(roster, current, entry, future)


def is_superseded(roster: Roster, name: Name) -> bool:
    """Whether the key has moved on, so that gc may be why this version's shards are gone."""
    listing = look_up(roster, name.key)
    commits = listing.commits()
    newer = bool(commits) and commits[0][0].name.version > name.version
    return newer or listing.has(name.version, Kind.VOID)


def _read_any_copy(roster: Roster, current: CurrentVersion) -> None:
    first = crc32(current.name.version.encode()) % len(current.copies)  # Spreads the load.
    untried = current.copies[first:] + current.copies[:first]
    pending: dict[Future[Manifest], ListedName] = {}
    while (untried or pending) and not current.manifest:
        if untried:
            entry = untried.pop()
            pending[_start_read(roster, entry)] = entry
        for future in wait(pending, PATIENCE if untried else None, FIRST_COMPLETED).done:
            _take(roster, current, pending.pop(future), future)


def _start_read(roster: Roster, entry: ListedName) -> Future[Manifest]:
    node, code = roster.nodes[entry.node], roster.config.code

    def read() -> Manifest:
        manifest = Manifest.load(node.read_document(entry.name, MAX_MANIFEST_SIZE))
        if (manifest.name, manifest.k, manifest.m) != (entry.name, code.k, code.m):
            raise Damaged("describes another object")
        return manifest

    return node.pool.submit(read)


def _take(
    roster: Roster, current: CurrentVersion, entry: ListedName, read: Future[Manifest]
) -> None:
    error = read.exception()
    if isinstance(error, Damaged):
        current.damaged[entry.node] = str(error)
    elif isinstance(error, NodeFailure):
        current.unread.add(entry.node)
        roster.log.add(unreachable(roster.nodes[entry.node], error))
    else:
        current.manifest = read.result()
        current.verified.append(entry)
