import pytest

from coopmsr_s3._format.names import FULL_NOTE, LABEL, parse_name
from coopmsr_s3._rebalance.filling import FillingJob
from tests.coopmsr_s3.site import content

OBJECTS = {f"key-{number}": content(900 * number, number) for number in range(24)}


@pytest.fixture
def new_pool(new_site):
    """3+2, with objects of up to three stripes."""

    def make(nodes=8, objects=OBJECTS, **options):
        shape = {"k": 3, "m": 2, "construction": "mesh", "stripe_size": 8192}
        site = new_site(nodes=nodes, **shape | options)
        site.store.init()
        for key, data in objects.items():
            site.put(key, data)
        return site

    return make


def layout_of(site):
    site.store.status()
    return site.store._nodes.lease.layout


def stop_before_filling(site, monkeypatch, **options):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(FillingJob, "fill", lambda *_: 1 / 0)
        site.store.rebalance(**options)


def shards_on(site, node):
    return [name for name in site.names(node) if ".stripe-" in name]


def assert_whole(site, objects=OBJECTS):
    """To a new client too. Each node holds its own keys, its label and its layout, and no more."""
    store, layout = site.open(), layout_of(site)
    assert layout.is_at_rest
    assert {key: site.get(key, store) for key in site.listing()} == objects
    assert store.check(deep=True).health == "healthy"
    for node in layout.present:
        names = set(site.names(node)) - {LABEL, str(layout.stamp_of(node))}
        keys = {parse_name(name).key for name in names if not name.startswith(FULL_NOTE)}
        assert all(node in (seat.node for seat in layout.row_of(key)) for key in keys)
