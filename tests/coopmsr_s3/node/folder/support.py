"""What is in a folder, as a bucket and as files."""

from pathlib import Path

from tests.coopmsr_s3.site import paths, read


def contents(bucket):
    return {path: read(bucket, path) for path in paths(bucket)}


def body_files(folder):
    return sorted(Path(folder).glob("format-1/bodies/*/*"))


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
