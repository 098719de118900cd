"""Empty folders on SeaweedFS hide nothing."""

import random

import pytest

from coopmsr_s3._format.names import MANIFESTS, Kind, Name


def without_server_header(exchange):
    status, headers, body = exchange.forward()
    exchange.answer(status, {k: v for k, v in headers.items() if k.lower() != "server"}, body)


def paths(node, after, limit):
    found, token = [], None
    while True:
        objects, token = node.list_page(MANIFESTS, token, after, limit)
        found += [listed.path for listed in objects]
        if not token:
            return found


@pytest.mark.parametrize(
    ("stems", "fault"),
    [(["a", "b" * 100, "b" * 201, "c" * 100, "d"], None), (["a"], without_server_header)],
    ids=["any keys", "behind a proxy"],
)
def test_every_name_is_listed_once(new_site, stems, fault):
    site, rng = new_site(k=1, m=1, construction="rs"), random.Random(0)
    site.store.init()
    node, kept, emptied = site.store._nodes[0], [], []
    for stem in stems:
        for run in range(4):
            for number in range(9 if run % 2 == 0 else 2):
                digits = 34 if run % 2 == 0 else rng.choice([32, 34])
                path = str(Name(f"{stem}{run}{number}", "1" * digits, Kind.TOMBSTONE))
                node.write(path)
                (kept if run % 2 else emptied).append(path)
    for path in emptied:
        node.delete(path)
    kept.sort()
    raw = site.client.list_objects_v2(
        Bucket=site.bucket, Prefix=site.prefix(0) + MANIFESTS, MaxKeys=3
    )
    if raw["IsTruncated"]:
        pytest.skip("this server's listings are right")
    site.proxy.fail(fault)
    for limit in (1, 3, 11, None):
        for after in ("", *rng.sample(kept, 2), rng.choice(emptied)):
            assert paths(node, after, limit) == [path for path in kept if path > after]
