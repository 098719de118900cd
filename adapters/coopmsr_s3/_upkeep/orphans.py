"""Finds shards that no manifest claims: a put's that runs or has failed, or a lost object's."""

from coopmsr_s3._catalog.listings import COMMITS
from coopmsr_s3._catalog.uploads import by_upload, may_be_an_objects, read_parts
from coopmsr_s3._format.names import Kind
from coopmsr_s3._upkeep.survey import ObjectSurvey


def count_orphans(found: ObjectSurvey) -> int:
    """The versions above the current one, and the uploads that have ended."""
    listing, current = found.listing, found.current
    versions = [
        id
        for id in listing.versions
        if id > (current.name.id if current else "")
        if listing.of(id, Kind.SHARD) and not (listing.of(id, *COMMITS) or listing.is_void(id))
    ]
    uploads = {id for id, entries in by_upload(listing).items() if may_be_an_objects(entries)}
    if current and current.manifest:
        uploads -= {current.manifest.upload}
    if uploads:
        for parts in read_parts(found.roster, listing).values():
            uploads = set() if parts is None else uploads - {part.upload for part in parts}
    return len(versions) + len(uploads)
