"""Multipart uploads. The manifest that completes one points at its parts, where they lie."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timezone
from itertools import pairwise

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.contents import count_copies
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.joining.labelling import label_nodes
from coopmsr_s3._catalog.listings import KeyListing, ListedName, first_stored, look_up
from coopmsr_s3._catalog.members.roll_call import call_roll
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._catalog.members.witnesses import require_witnesses
from coopmsr_s3._catalog.succession import Condition, write_if
from coopmsr_s3._catalog.uploads import by_upload, completed, is_open, spent
from coopmsr_s3._errors import ArgumentError, ConditionError, NotFoundError, UnavailableError
from coopmsr_s3._format.documents import PartRecord, UploadRecord, check_metadata
from coopmsr_s3._format.ids import PartId, UploadId, is_flat
from coopmsr_s3._format.manifests import MAX_SHARDS, Manifest, multipart_etag
from coopmsr_s3._format.names import MAX_PARTS, UPLOADS, Kind, Name
from coopmsr_s3._node.threads import map_ahead
from coopmsr_s3._objects.body import BodyWriter, stripe_fields
from coopmsr_s3._objects.listing import witnessed_scan
from coopmsr_s3._objects.source import PathOrFile, open_source
from coopmsr_s3._places.clocks import agreed_time
from coopmsr_s3._reports import PartInfo, Problem, Receipt, UploadInfo

_RECORDS_AT_ONCE = 16


def begin(roster: Roster, key: str, metadata: dict[str, str]) -> str:
    with commits.writing(roster, "an upload"):
        label_nodes(roster, upgrade=True)
        upload = UploadId.new(agreed_time(roster.nodes))
        record = UploadRecord(
            key=key,
            version=upload.own,
            stripe_size=roster.config.code.stripe_size,
            metadata=metadata,
        )
        commits.write_to_quorum(roster, record.name, record.dump(), "an upload")
    return upload


def list_uploads(roster: StoreRoster, prefix: str, after: str) -> Iterator[UploadInfo]:
    for _, listing, *_ in witnessed_scan(roster, prefix, (UPLOADS,), after):
        for upload, entries in sorted(by_upload(listing).items()):
            if is_open(entries):
                begun = first_stored(listing.of(upload.own, Kind.UPLOAD))
                yield UploadInfo(listing.key, upload, begun)


class Upload:
    """An object that arrives in parts: in any order, at once, and from any process. All but
    `confirm` raise NotFoundError once the upload is completed, aborted or collected.
    """

    def __init__(self, new_roster: Callable[[], Roster], key: str, id: str) -> None:
        self.key = key
        self.id = id
        self._new_roster = new_roster
        if not (parsed := UploadId.parse(id)):
            raise self._not_found()
        self._id = parsed

    def metadata(self) -> Mapping[str, str]:
        """As given when the upload began."""
        roster = self._new_roster()
        return self._read_record(roster, self._list_as_reader(roster, self._id.own)).metadata

    def put_part(
        self,
        number: int,
        source: PathOrFile,
        *,
        metadata: Mapping[str, str] | None = None,
        md5: str | None = None,
        size: int | None = None,
        reserve: Callable[[int, bool], bool] | None = None,
    ) -> PartInfo:
        """Store part 1 to 10,000, in place of any with that number. `metadata` is the part's own,
        and is taken once the source has ended. The other options are as for `Store.put`.
        """
        if not 1 <= number <= MAX_PARTS:
            raise ArgumentError(f"parts are numbered from 1 to {MAX_PARTS}, not {number}")
        roster = self._new_roster()
        with commits.writing(roster, "put"), open_source(source, md5, size) as opened:
            record = self._read_record(roster, self._list_as_writer(roster, self._id.own))
            label_nodes(roster, upgrade=True)
            stored_as = self._id.new_part(number)
            body = BodyWriter(roster, opened, record.stripe_size, reserve)
            try:
                fields = body.write(self.key, stored_as, body.fill(lambda _: None))
            except Exception as error:
                commits.take_back(roster, self.key, stored_as, error)
                raise
            # Ranked only now, so that of two at once the one that ends last counts.
            earlier = self._list_as_writer(roster, self._id.part_prefix(number)).entries
            part = PartRecord(
                key=self.key,
                version=self._id.next_attempt(number, (e.name.id for e in earlier)),
                stored_as=stored_as,
                size=fields["size"],
                etag=opened.md5,
                metadata=check_metadata(metadata),
            )
            commits.write_to_quorum(roster, part.name, part.dump(), "put")
            self._require_open(self._list_as_writer(roster, self._id.own))
        return _part_info(part, datetime.now(timezone.utc))

    def parts(self, after: int = 0) -> Iterator[PartInfo]:
        """The last that was stored of each number above `after`, in order."""
        roster = self._new_roster()
        listing = self._list_as_reader(roster, self.id)
        self._require_open(listing)
        held = listing.by_name
        latest = {PartId(n.id).number: n for n in sorted(held) if n.kind is Kind.PART}

        def read(name: Name) -> PartInfo:
            part = Copies(roster, PartRecord, name).require_any(held[name])
            return _part_info(part, min(copy.modified for copy in held[name].values()))

        return map_ahead(read, (latest[n] for n in latest if n > after), _RECORDS_AT_ONCE)

    def complete(
        self,
        parts: Sequence[PartInfo],
        *,
        metadata: Mapping[str, str] | None = None,
        if_absent: bool = False,
        if_match: str | None = None,
    ) -> Receipt:
        """Make these parts the object, with more `metadata` if need be. No data is copied.

        The conditions are as for `Store.put`. A refusal leaves the upload open.
        """
        condition = Condition.of(if_absent, if_match)
        if condition and is_flat(self._id):
            raise ArgumentError("an earlier release began this upload, so it takes no condition")
        if not parts or any(a.number >= b.number for a, b in pairwise(parts)):
            raise ArgumentError("an upload needs at least one part, and its parts in order")
        if any(not p.version.startswith(self._id.part_prefix(p.number)) for p in parts):
            raise ArgumentError("a part belongs to another upload")
        roster = self._new_roster()
        with commits.writing(roster, "put"):
            record = self._read_record(roster, self._list_as_writer(roster, self._id.own))
            merged = check_metadata({**record.metadata, **(metadata or {})})

            def list_if_unspent() -> KeyListing:
                listing = commits.list_for_writing(roster, self.key)
                if self._id in spent(roster, listing, multipart_etag([p.etag for p in parts])):
                    self._close(roster)  # An earlier call got no further than its commit.
                    raise self._not_found()
                return listing

            def prepare(write: commits.Write, listing: KeyListing) -> Manifest:
                manifest = _join(roster, record, write.version, parts, merged)
                # gc ends an upload, then looks for a trace. So one of us sees the other.
                write.leave_trace()
                self._require_open(self._list_as_writer(roster, self._id.own))
                _require_parts(roster, listing, manifest)
                return manifest

            if condition:
                try:
                    manifest = write_if(
                        roster, self.key, condition, lambda w: prepare(w, list_if_unspent())
                    )
                except ConditionError:
                    list_if_unspent()  # The write that it lost to may be an earlier call's.
                    raise
            else:
                label_nodes(roster, upgrade=True)
                # Taken first, so that a late listing does not lift it over a later write.
                asked, listing = agreed_time(roster.nodes), list_if_unspent()
                # A gc of format 2 that is still running must see which manifest needs its parts.
                flat = is_flat(self._id) and roster.labels.allow_flat_names
                version = commits.version_above(roster, listing, flat=flat, as_of=asked)
                with commits.Write(roster, self.key, version) as write:
                    write.commit(manifest := prepare(write, listing))
            self._close(roster)
        return roster.log.receipt(self.key, manifest.size, manifest.etag)

    def confirm(self, etag: str) -> None:
        """For a `complete` whose outcome is not known. Returns only if the upload became an object
        with this `etag` that is as safe as an acknowledged one, and that gc has not taken.
        """
        roster = self._new_roster()
        with commits.writing(roster, "put"):
            listing = commits.list_for_writing(roster, self.key)
            if self._id not in completed(roster, listing, etag):
                roster.require(len(roster.nodes), "telling whether the upload was completed")
                raise self._not_found()
            self._close(roster)

    def abort(self) -> None:
        """`gc` frees the space of its parts."""
        roster = self._new_roster()
        with commits.writing(roster, "abort"):
            self._require_open(self._list_as_writer(roster, self._id.own))
            label_nodes(roster)
            kind = Kind.CLOSED if roster.labels.format < 3 else Kind.DISCARDED
            commits.write_to_quorum(roster, Name(self.key, self._id.own, kind), b"", "abort")

    def _close(self, roster: Roster) -> None:
        """Until a quorum has this, the upload could be completed again, over a later write."""
        roster.write_to_all(Name(self.key, self._id.own, Kind.CLOSED))
        commits.require_confirmation(roster, self.key, commits.has_quorum(roster))

    def _list_as_reader(self, roster: Roster, versions: str) -> KeyListing:
        call_roll(roster, for_reading=True)
        listing = look_up(roster, self.key, (UPLOADS,), versions)
        require_witnesses(roster, "ls")
        return listing

    def _list_as_writer(self, roster: Roster, versions: str) -> KeyListing:
        listing = look_up(roster, self.key, (UPLOADS,), versions)
        commits.require_quorum(roster, "an upload")
        return listing

    def _require_open(self, listing: KeyListing) -> list[ListedName]:
        """Return the copies of its record."""
        if not is_open(listing.entries):
            raise self._not_found()
        return listing.of(self._id.own, Kind.UPLOAD)

    def _read_record(self, roster: Roster, listing: KeyListing) -> UploadRecord:
        copies = self._require_open(listing)
        return Copies(roster, UploadRecord, copies[0].name).require_any(e.node for e in copies)

    def _not_found(self) -> NotFoundError:
        return NotFoundError(f"{self.key!r} has no open upload {self.id!r}")


def _require_parts(roster: Roster, listing: KeyListing, manifest: Manifest) -> None:
    """Nothing repairs a part before it is in an object, so it may have worn away."""
    quorum = roster.config.write_quorum
    worn = None
    for name, count in count_copies(roster, listing, manifest):
        number = PartId(name.id).number
        if count < len(roster.up):
            worn = worn or number
        if count < quorum:
            shortage = f"part {number} needs {quorum} nodes, and is on {count}"
            if count + len(roster.down) >= quorum:
                raise UnavailableError(f"{shortage} that answer. {roster.explain_down()}")
            raise ArgumentError(f"{shortage}. Send it again")
    if worn:
        text = f"part {worn} of {manifest.key!r} is not on every node"
        roster.log.add(Problem("missing", text, manifest.key))


def _part_info(part: PartRecord, stored: datetime) -> PartInfo:
    number = PartId(part.version).number
    return PartInfo(number, part.size, stored, part.etag, part.metadata, part.stored_as)


def _join(
    roster: Roster,
    record: UploadRecord,
    version: str,
    parts: Sequence[PartInfo],
    metadata: dict[str, str],
) -> Manifest:
    if sum(-(-part.size // record.stripe_size) for part in parts) * len(roster.nodes) > MAX_SHARDS:
        raise ArgumentError(f"an object has at most {MAX_SHARDS:,} shards. Send larger parts")
    fields = stripe_fields(roster, record.key, version, record.stripe_size)
    fields["size"] = sum(part.size for part in parts)
    fields |= {"format": 2} if is_flat(version) else {"modified": int(agreed_time(roster.nodes))}
    return Manifest(
        **fields,
        parts=[(part.version, part.size) for part in parts],
        etag=multipart_etag([part.etag for part in parts]),
        metadata=metadata,
    )
