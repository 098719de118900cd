"""A store's nodes, with direct access to what they hold."""

import fcntl
import json
import os
import random
import secrets
import shutil
from contextlib import contextmanager, suppress
from functools import cache
from io import BytesIO
from pathlib import Path

import boto3
from botocore.config import Config

from coopmsr_s3 import Store
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._format.names import stem
from coopmsr_s3._node.buffers import read_up_to
from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.bucket import FolderBucket
from coopmsr_s3._node.folder.layout import Layout

BUCKET = "tests"


def content(size, seed=0):
    return random.Random(f"{size} {seed}").randbytes(size)


def ignore(*_):
    pass


def read(bucket, path):
    with bucket.read(path, None, ignore) as body:
        return read_up_to(body.readinto, body.object_size + 1)


def paths(bucket, prefix="", after="", limit=None):
    found, token = [], None
    while True:
        objects, token = bucket.list_page(prefix, after, token, ignore, limit)
        found += [listed.path for listed in objects]
        if not token:
            return found


def keys_of(server):
    return [server.environment[f"AWS_{name}"] for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")]


@cache
def client_of(endpoint):
    config = Config(
        request_checksum_calculation="when_required", response_checksum_validation="when_required"
    )
    return boto3.Session().client("s3", "us-east-1", endpoint_url=endpoint, config=config)


class Site:
    """A subclass has `table`, `names`, `read`, `write`, `delete` and `empty`."""

    def __init__(self, k=4, m=3, network=(), nodes=None, placing=lambda node: {}, **code):
        """`placing` gives a node its zone and capacity."""
        self.k, self.m, self.n, self.placing = k, m, nodes or k + m, placing
        # A loaded machine must not look like a timeout, and a dead node should not cost seconds.
        self.network = {"timeout": 120, "attempts": 2, **dict(network)}
        self.code = {"k": k, "m": m, "construction": "compact", "stripe_size": 65536, **code}
        self._stores = []
        self.store = self.open()

    def config(self, endpoint=None, **code):
        nodes = [self.table(node, endpoint) | self.placing(node) for node in range(self.n)]
        return {"code": {**self.code, **code}, "network": dict(self.network), "node": nodes}

    def save_config(self, path):
        config = self.config()
        tables = [(f"[{name}]", config[name]) for name in ("code", "network")]
        tables += [("[[node]]", node) for node in config["node"]]
        path.write_text(
            "".join(
                f"{title}\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items())
                for title, table in tables
            )
        )
        return path

    def grow(self, count):
        """Add nodes to the config."""
        self.n += count
        self.store.reload(self.config())

    def open(self, config=None, **options):
        self._stores.append(Store(config or self.config(), **options))
        return self._stores[-1]

    @property
    def places(self):
        return self.store._roster("").nodes

    def buckets(self):
        return [node._bucket for node in self.store._nodes]

    def close(self):
        for store in self._stores:
            store.close()

    def put(self, key, data, store=None):
        return (store or self.store).put(BytesIO(data), key)

    def put_empty_objects(self, keys):
        """Faster than `put`, for tests that need many keys."""
        self.store.init()
        shape = {"k": self.k, "m": self.m, "stripe_size": 4096}
        for key in keys:
            manifest = Manifest(
                key=key, version="1" * 34, size=0, constructions=[], checksums=[], **shape
            )
            for node in range(self.n):
                self.write(node, str(manifest.name), manifest.dump())

    def put_in_parts(self, key, *parts):
        upload = self.store.begin_upload(key)
        return upload.complete([upload.put_part(n, BytesIO(p)) for n, p in enumerate(parts, 1)])

    def get(self, key, store=None, **span):
        (store or self.store).get(key, buffer := BytesIO(), **span)
        return buffer.getvalue()

    def listing(self, prefix=""):
        return [found.key for found in self.store.ls(prefix)]

    def shard(self, key, stripe=0, node=0):
        """The name of a shard of the newest version that this node holds."""
        names = self.names(node, f"shards/{stem(key)}")
        return max(name for name in names if name.endswith(f".stripe-{stripe}"))

    def manifest(self, key, node=0):
        return max(self.names(node, f"manifests/{stem(key)}"))

    def spoil(self, node, name):
        """Change every byte, so that any range of it is wrong."""
        self.write(node, name, bytes(byte ^ 0x55 for byte in self.read(node, name)))

    def flip(self, node, name, at):
        data = bytearray(self.read(node, name))
        data[at] ^= 1
        self.write(node, name, bytes(data))

    def snapshot(self, *nodes):
        return {
            node: {name: self.read(node, name) for name in self.names(node)}
            for node in nodes or range(self.n)
        }

    def restore(self, snapshot):
        for node, objects in snapshot.items():
            for name in set(self.names(node)) - set(objects):
                self.delete(node, name)
            for name, data in objects.items():
                self.write(node, name, data)


class S3Site(Site):
    """Nodes are prefixes of one bucket. `store` goes through the proxy, if there is one. All else
    goes straight to the server.
    """

    def __init__(self, endpoint, proxy=None, bucket=BUCKET, bucket_options=(), **options):
        self.endpoint = endpoint
        self.proxy = proxy
        self.client = client_of(endpoint)
        self.bucket = bucket
        errors = self.client.exceptions
        with suppress(errors.BucketAlreadyExists, errors.BucketAlreadyOwnedByYou):
            self.client.create_bucket(Bucket=bucket, **dict(bucket_options))
        self.root = secrets.token_hex(6)
        super().__init__(**options)

    def table(self, node, endpoint):
        endpoint = endpoint or (self.proxy or self).endpoint
        return {"endpoint": endpoint, "bucket": self.bucket, "prefix": self.prefix(node)}

    def direct(self):
        """Another client of the same store, which the proxy's faults do not reach."""
        return self.open(self.config(self.endpoint))

    def prefix(self, node):
        return f"{self.root}/node-{node}/"

    def names(self, node, under=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=self.prefix(node) + under
        )
        start = len(self.prefix(node))
        return [item["Key"][start:] for page in pages for item in page.get("Contents", ())]

    def read(self, node, name):
        return self.client.get_object(Bucket=self.bucket, Key=self.prefix(node) + name)[
            "Body"
        ].read()

    def write(self, node, name, data, **options):
        self.client.put_object(
            Bucket=self.bucket, Key=self.prefix(node) + name, Body=data, **options
        )

    def delete(self, node, name):
        self.client.delete_object(Bucket=self.bucket, Key=self.prefix(node) + name)

    def empty(self, *nodes):
        for node in nodes:
            keys = [{"Key": self.prefix(node) + name} for name in self.names(node)]
            for start in range(0, len(keys), 1000):
                batch = {"Objects": keys[start : start + 1000], "Quiet": True}
                assert "Errors" not in self.client.delete_objects(Bucket=self.bucket, Delete=batch)


class FolderSite(Site):
    def __init__(self, root, **options):
        self.root = Path(root)
        super().__init__(**options)
        self._direct = []
        self.reopen()
        for node in range(self.n):
            self.folder(node).mkdir(exist_ok=True)

    def reopen(self):
        """As after a restart, with no file open."""
        self.close()
        self.store = self.open()
        self._direct = [FolderBucket(str(self.folder(node)), 120) for node in range(self.n)]

    def grow(self, count):
        added = range(self.n, self.n + count)
        self._direct += [FolderBucket(str(self.folder(node)), 120) for node in added]
        super().grow(count)

    def table(self, node, endpoint):
        return {"path": str(self.folder(node))}

    def direct(self):
        return self.open()

    def close(self):
        super().close()
        for bucket in self._direct:
            bucket.close()

    def folder(self, node):
        return self.root / f"node-{node}"

    def layout(self, node):
        return Layout(str(self.folder(node)))

    @contextmanager
    def hanging(self, node, how):
        layout = self.layout(node)
        with files.opened(layout.home) as home:
            if how == "locked":
                fcntl.flock(home, fcntl.LOCK_EX)
            else:
                os.unlink(layout.journal)
                os.mkfifo(layout.journal)  # SQLite then waits in the kernel.
            yield
        os.close(os.open(layout.journal, os.O_RDWR))

    def names(self, node, under=""):
        return paths(self._direct[node], under)

    def read(self, node, name):
        return read(self._direct[node], name)

    def write(self, node, name, data):
        self._direct[node].write(name, data, ignore)

    def delete(self, node, name):
        self._direct[node].delete(name, ignore)

    def empty(self, *nodes):
        for node in nodes:
            for home in self.folder(node).iterdir():
                shutil.rmtree(home)
