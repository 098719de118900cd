"""Random histories, in memory, in folders and on a real server."""

import tempfile

import pytest

from tests.coopmsr_s3.conftest import quick_folder
from tests.coopmsr_s3.model.drawing import Dice
from tests.coopmsr_s3.model.pool.drawing import PoolDice
from tests.coopmsr_s3.model.rivalry import RivalDice
from tests.coopmsr_s3.model.search import explore
from tests.coopmsr_s3.model.stage import STRIPE
from tests.coopmsr_s3.site import FolderSite, S3Site


def test_histories():
    explore(500, 0)


def test_histories_with_conditional_writes():
    explore(300, 0, dice=RivalDice)


def test_histories_of_a_pool():
    explore(250, 0, dice=PoolDice)


def test_histories_with_stripes_that_overlap():
    """Only the second and third are sent at once."""
    explore(100, 21, large=2 * STRIPE)


@pytest.mark.certify
@pytest.mark.parametrize("seed", range(1, 21))
def test_a_hundred_thousand_histories(seed):
    explore(5000, seed, dice=PoolDice if seed > 12 else RivalDice if seed % 2 else Dice)


def test_histories_in_folders():
    def new_buckets(count):
        return FolderSite(tempfile.mkdtemp(dir=root), k=count - 1, m=1, construction="rs").buckets()

    with quick_folder() as root:
        explore(20, 1, new_buckets, shrink=False)
        explore(10, 1, new_buckets, shrink=False, dice=RivalDice)


@pytest.mark.leases
def test_histories_on_a_real_server(server):
    def new_buckets(count):
        return S3Site(server.endpoint, k=count - 1, m=1, construction="rs").buckets()

    explore(3, 0, new_buckets, shrink=False)
    explore(2, 0, new_buckets, shrink=False, dice=RivalDice)
