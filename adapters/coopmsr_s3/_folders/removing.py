"""rm -r."""

from contextlib import suppress

from coopmsr_s3._catalog.listings import BOTH_TREES, KeyListing
from coopmsr_s3._catalog.verdict import may_be_an_object
from coopmsr_s3._errors import NotFoundError, StoreError
from coopmsr_s3._folders.batch import Batch, failure
from coopmsr_s3._format.names import TREES
from coopmsr_s3._objects.listing import witnessed_scan
from coopmsr_s3._objects.writing import remove
from coopmsr_s3._reports import FileResult, FolderReport
from coopmsr_s3._upkeep.gc.purge import purge_key, takes_room


def rm_folder(batch: Batch, *, purging: bool) -> FolderReport:
    """Also the keys whose deletion did not finish, though no listing shows them."""

    def is_due(listing: KeyListing) -> bool:
        is_there = may_be_an_object(listing, batch.roster.config)
        return is_there or (purging and takes_room(listing))

    def work(listing: KeyListing) -> FileResult:
        try:
            if not batch.dry_run:
                with suppress(NotFoundError):
                    (purge_key if purging else remove)(batch.new_roster(listing.key), listing.key)
        except StoreError as error:
            return failure(listing.key, None, error)
        batch.progress(1)
        sizes = [copies[0].name.size or 0 for copies in listing.commits]
        return FileResult(listing.key, None, "done", sum(sizes if purging else sizes[:1]))

    scanned = witnessed_scan(batch.roster, batch.prefix, TREES if purging else BOTH_TREES)
    listings = (found.listing for found in scanned)
    return batch.require_any(batch.run(work, filter(is_due, listings)))
