"""What is in a folder, as a bucket and as files."""

from pathlib import Path

from coopmsr_s3._node.buffers import read_up_to
from tests.coopmsr_s3.site import ignore, paths


def read(bucket, path):
    with bucket.read(path, None, ignore) as body:
        return read_up_to(body.readinto, body.object_size + 1)


def contents(bucket):
    return {path: read(bucket, path) for path in paths(bucket)}


def body_files(folder):
    return sorted(Path(folder).glob("format-1/bodies/*/*"))


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
