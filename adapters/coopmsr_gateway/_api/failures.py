"""The store's errors as S3's."""

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_s3 import ArgumentError, DigestError, NotFoundError, StoreError, UnavailableError

_CODES = (
    (DigestError, "BadDigest"),
    (ArgumentError, "InvalidArgument"),
    (NotFoundError, "NoSuchUpload"),  # Operations on objects explain their own.
    (UnavailableError, "ServiceUnavailable"),
    (StoreError, "InternalError"),
)


def explain(failure: S3Error | StoreError) -> S3Error:
    if isinstance(failure, S3Error):
        return failure
    return S3Error(next(code for kind, code in _CODES if isinstance(failure, kind)), str(failure))
