"""What the store's benchmarks share: a server, files, and replacement nodes."""

import os
import random
import secrets
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coopmsr_cli._demo.seaweed import seaweedfs
from coopmsr_s3 import RepairReport
from tests.coopmsr_s3 import servers
from tests.coopmsr_s3.site import BUCKET, S3Site, client_of

MIB = 1 << 20


@contextmanager
def server(name: str | None = None) -> Iterator[str]:
    """One of the tests' servers, or else SeaweedFS on every core."""
    with servers.by_name(name) if name else seaweedfs() as running:
        for variable in [variable for variable in os.environ if variable.startswith("AWS_")]:
            del os.environ[variable]
        os.environ.update(running.environment)
        yield running.endpoint
    client_of.cache_clear()


def new_site(endpoint: str, k: int, m: int, construction: str = "auto", **code: Any) -> S3Site:
    return S3Site(
        endpoint, k=k, m=m, construction=construction, **{"stripe_size": "256MiB", **code}
    )


@contextmanager
def random_file(size: int) -> Iterator[Path]:
    generator = random.Random(size)
    with tempfile.TemporaryDirectory() as directory:
        with (path := Path(directory, "file")).open("wb") as file:
            for _ in range(size // MIB):
                file.write(generator.randbytes(MIB))
        yield path


def with_replacements(site: S3Site, lost: Collection[int], endpoint: str | None = None) -> Any:
    """The site's config with empty nodes in place of these, whose originals stay for comparison."""
    config = site.config(endpoint)
    for node in lost:
        config["node"][node]["prefix"] = f"{site.root}/{secrets.token_hex(4)}/"
    return config


def require_rebuilt(site: S3Site, config: Any, lost: Collection[int], report: RepairReport) -> None:
    """Compares the server's own MD5 of each rebuilt object with the original's."""

    def digests(prefix: str) -> dict[str, str]:
        pages = site.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return {
            item["Key"].removeprefix(prefix): item["ETag"]
            for page in pages
            for item in page.get("Contents", ())
        }

    same = all(digests(config["node"][i]["prefix"]) == digests(site.prefix(i)) for i in lost)
    if not same or report.health != "healthy" or not report.shards_rebuilt:
        raise SystemExit(f"nodes {lost} were not rebuilt correctly: {report.problems[:3]}")
