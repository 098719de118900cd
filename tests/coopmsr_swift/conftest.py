import pytest

from tests.coopmsr_swift.cluster import Cluster, ec_policy
from tests.coopmsr_swift.histories import POLICIES

MORE_POLICIES = {
    "isa-l": ec_policy(4, 2, "isa_l_rs_cauchy"),
    "cover": ec_policy(4, 3, segment_size=4 << 20),
    "mesh": ec_policy(8, 4, "coop_msr_mesh"),
    "duplicated": ec_policy(4, 2, duplication=2),
}


@pytest.fixture(scope="package")
def running_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("swift"), MORE_POLICIES | POLICIES) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster):
    running_cluster.wipe()
    return running_cluster
