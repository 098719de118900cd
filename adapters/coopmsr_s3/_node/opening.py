"""The bucket or folder behind each of a config's nodes."""

from coopmsr_s3._config import Config, FolderTable, LeftTable
from coopmsr_s3._node.absent import AbsentBucket
from coopmsr_s3._node.bucket import Bucket
from coopmsr_s3._node.folder.bucket import FolderBucket


def open_buckets(config: Config) -> list[Bucket]:
    buckets: list[Bucket] = []
    timeout, profiles = config.network.timeout, None
    for number, table in enumerate(config.node):
        if isinstance(table, LeftTable):
            advice = f"Put its table back, or run `coopmsr rebalance --drop {number}`"
            buckets.append(AbsentBucket(f"has left by the config, and not by the layout. {advice}"))
        elif isinstance(table, FolderTable):
            holds_parity = number >= config.code.k and not config.is_a_pool
            buckets.append(FolderBucket(table.path, timeout, holds_parity=holds_parity))
        else:
            # botocore is slow to load, and a store of folders has no use for it.
            from coopmsr_s3._node.s3.bucket import S3Bucket
            from coopmsr_s3._node.s3.signing import AwsProfiles

            profiles = profiles or AwsProfiles()
            buckets.append(S3Bucket(table, timeout, profiles))
    return buckets
