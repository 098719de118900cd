"""An erasure-coded object store over folders or buckets. See docs/s3-store.md."""

from coopmsr_s3._errors import (
    ArgumentError,
    ConditionError,
    ConfigError,
    DataLostError,
    DigestError,
    NotFoundError,
    StoreError,
    UnavailableError,
)
from coopmsr_s3._format.names import MAX_KEY_BYTES
from coopmsr_s3._node.folder.index.turns import folders_released
from coopmsr_s3._objects.uploads import Upload
from coopmsr_s3._reports import (
    CheckReport,
    FileResult,
    FolderReport,
    GcReport,
    Health,
    NodeStatus,
    ObjectInfo,
    PartInfo,
    Problem,
    RebalanceReport,
    Receipt,
    RepairReport,
    UploadInfo,
    VersionInfo,
)
from coopmsr_s3._sizes import parse_size
from coopmsr_s3._store import Store

__all__ = [
    "MAX_KEY_BYTES",
    "ArgumentError",
    "CheckReport",
    "ConditionError",
    "ConfigError",
    "DataLostError",
    "DigestError",
    "FileResult",
    "FolderReport",
    "GcReport",
    "Health",
    "NodeStatus",
    "NotFoundError",
    "ObjectInfo",
    "PartInfo",
    "Problem",
    "RebalanceReport",
    "Receipt",
    "RepairReport",
    "Store",
    "StoreError",
    "UnavailableError",
    "Upload",
    "UploadInfo",
    "VersionInfo",
    "folders_released",
    "parse_size",
]
