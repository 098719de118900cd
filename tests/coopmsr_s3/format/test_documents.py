"""The golden documents of large objects and uploads. The test computes their shards."""

from pathlib import Path

import pytest

from coopmsr import Code
from coopmsr_s3._errors import Damaged
from coopmsr_s3._format.manifests import Index, Manifest, stripes_per_index
from tests.coopmsr_s3.format.test_format import FIELDS, VERSION, golden, sealed

GOLDEN = Path(__file__).parents[1] / "golden/format-2-documents"
DATA = bytes(index * index % 251 for index in range(251)) * 4200
PART = "u" + "0" * 31


@pytest.mark.s3
def test_the_golden_documents_open(new_site):
    site = new_site(k=2, m=2)
    for node, objects in golden(2).items():
        site.write(node, "coopmsr-node", objects["coopmsr-node"])
    for path in GOLDEN.glob("*/*"):
        for node in range(site.n):
            site.write(node, str(path.relative_to(GOLDEN)), path.read_bytes())
        if model := {"manifest": Manifest, "index": Index}.get(path.suffix[1:].split("-")[0]):
            document = model.load(path.read_bytes())
            assert document.dump() == path.read_bytes()
            for stripe in document.stripes():  # Each is the start of DATA.
                shards = Code(2, 2, construction="mesh").encode(DATA[: stripe.size])
                for node in range(1, site.n):
                    site.write(node, str(stripe.name), bytes(shards[node]))

    assert site.get("blocks", offset=300_000, length=9) == DATA[300_000:][:9]  # By its columns.
    assert site.get("blocks", offset=900_000, length=9) == DATA[900_000:][:9]
    assert site.proxy.shard_bytes < len(DATA) * 0.8
    assert site.store.stat("blocks").metadata == {"content-type": "text/plain"}
    assert site.get("joined") == DATA[:100] + DATA[:7]
    assert site.store.repair().health == "healthy"
    (begun,) = site.store.uploads()
    upload = site.store.upload(begun.key, begun.id)
    assert [(part.number, part.size) for part in upload.parts()] == [(3, 50)]
    upload.complete(list(upload.parts()))
    assert site.get("open") == DATA[:50]


def test_the_stripes_in_an_index_are_fixed():
    shapes = [(8, 4, 256 << 20), (8, 4, 4096), (2, 2, 4 << 30), (20, 4, 16 << 20)]
    assert [stripes_per_index(*shape) for shape in shapes] == [2, 150, 1, 40]


@pytest.mark.parametrize(
    "change",
    [
        {"parts": [[PART, 9]]},
        {"parts": [[PART, 5], [PART, 5]]},
        {"parts": [["f" * 32, 10]]},
        {"parts": [[VERSION, 10**15]], "size": 10**15},
        {"parts": [[PART, 10]], "tables": ["AAAA"]},
        {**FIELDS, "tables": ["AAAA"]},
        {**FIELDS, "tables": ["!"]},
        {**FIELDS, "etag": "../x"},
    ],
    ids=range(8),
)
def test_absurd_parts_and_tables_are_refused(change):
    indexed = {**FIELDS, "constructions": [], "checksums": []}
    assert Manifest.load(sealed({**indexed, "parts": [[PART, 10]]}, 2)).upload
    with pytest.raises(Damaged, match="impossible"):
        Manifest.load(sealed({**indexed, **change}, 2))
