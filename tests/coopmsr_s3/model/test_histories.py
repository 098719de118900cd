"""Random histories, in memory and on a real server."""

import pytest

from tests.coopmsr_s3.model.search import explore
from tests.coopmsr_s3.site import Site


def test_histories():
    explore(800, 0)


@pytest.mark.certify
@pytest.mark.parametrize("seed", range(1, 21))
def test_a_hundred_thousand_histories(seed):
    explore(5000, seed)


def test_histories_on_a_real_server(server):
    def new_buckets(count):
        return Site(server.endpoint, k=count - 1, m=1, construction="rs").buckets()

    explore(5, 0, new_buckets, shrink=False)
