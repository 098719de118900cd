"""rm -r."""

from contextlib import suppress

from coopmsr_s3._errors import NotFoundError, StoreError
from coopmsr_s3._folders.batch import Batch, failure
from coopmsr_s3._objects.listing import list_objects
from coopmsr_s3._objects.writing import remove
from coopmsr_s3._reports import FileResult, FolderReport, ObjectInfo


def rm_folder(batch: Batch) -> FolderReport:
    def work(found: ObjectInfo) -> FileResult:
        try:
            if not batch.dry_run:
                with suppress(NotFoundError):
                    remove(batch.new_roster(), found.key)
        except StoreError as error:
            return failure(found.key, None, error)
        batch.progress(1)
        return FileResult(found.key, None, "done", found.size)

    return batch.require_any(batch.run(work, list_objects(batch.roster, batch.prefix)))
