"""The short way through a small stripe on this machine's disks, for when nothing is wrong."""

from collections.abc import Callable

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import Damaged
from coopmsr_s3._format.manifests import Manifest
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import SMALL_REQUEST
from coopmsr_s3._places.places import Place
from coopmsr_s3._stripes.shards import read_verified


def read_small(
    roster: Roster, manifest: Manifest, first: int, last: int, reserve: Callable[[int, bool], bool]
) -> memoryview | None:
    """Bytes `first` to `last` of an object, verified. None leaves them to a StripeReader."""
    if first >= last or len(manifest.constructions) != 1:
        return None
    stripe = manifest.stripe(0)
    size, meter = stripe.shard_size, Meter()
    wanted, avoided = range(first // size, -(-last // size)), roster.avoided()
    are_at_hand = all(i not in avoided and roster.nodes[i].answers_at_once for i in wanted)
    if not (size <= SMALL_REQUEST and are_at_hand and reserve(len(wanted) * size, False)):
        return None

    def read(node: Place) -> memoryview | None:
        try:
            position, shard = read_verified(node, stripe, meter)
        except Damaged:
            return None
        return shard if position == node.index else None

    reads = roster.start_reads(read, wanted)
    if not roster.ends_in_good_time(reads):
        reads.abandon()
    shards = [shard for index in wanted if (shard := reads.answers.get(index))]
    if len(shards) < len(wanted):
        return None
    return memoryview(b"".join(shards))[first % size :][: last - first]
