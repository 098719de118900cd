"""The bucket or folder behind each of a config's nodes."""

from coopmsr_s3._config import Config, FolderTable
from coopmsr_s3._node.bucket import Bucket
from coopmsr_s3._node.folder.bucket import FolderBucket


def open_buckets(config: Config) -> list[Bucket]:
    buckets: list[Bucket] = []
    timeout, profiles = config.network.timeout, None
    for index, table in enumerate(config.node):
        if isinstance(table, FolderTable):
            buckets.append(FolderBucket(table.path, timeout, holds_parity=index >= config.code.k))
            continue
        # botocore is slow to load, and a store of folders has no use for it.
        from coopmsr_s3._node.s3.bucket import S3Bucket
        from coopmsr_s3._node.s3.signing import AwsProfiles

        profiles = profiles or AwsProfiles()
        buckets.append(S3Bucket(table, timeout, profiles))
    return buckets
