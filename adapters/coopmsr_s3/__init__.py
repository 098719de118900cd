"""An erasure-coded object store over k + m S3 nodes. See docs/s3-store.md."""

from coopmsr_s3._errors import (
    ArgumentError,
    ConfigError,
    DataLostError,
    NotFoundError,
    StoreError,
    UnavailableError,
)
from coopmsr_s3._reports import (
    CheckReport,
    GcReport,
    Health,
    ObjectInfo,
    Problem,
    Receipt,
    RepairReport,
)
from coopmsr_s3._sizes import parse_size
from coopmsr_s3._store import Store

__all__ = [
    "ArgumentError",
    "CheckReport",
    "ConfigError",
    "DataLostError",
    "GcReport",
    "Health",
    "NotFoundError",
    "ObjectInfo",
    "Problem",
    "Receipt",
    "RepairReport",
    "Store",
    "StoreError",
    "UnavailableError",
    "parse_size",
]
