"""The short way through a small stripe on this machine's disks, for when nothing is wrong."""

from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._errors import Damaged
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._node.node import SMALL_REQUEST, Node
from coopmsr_s3._stripes.shards import read_verified


def read_small(roster: Roster, stripe: Stripe, first: int, last: int) -> memoryview | None:
    """Bytes `first` to `last`, verified. None leaves them to a StripeReader."""
    size, meter = stripe.shard_size, Meter()
    wanted, avoided = range(first // size, -(-last // size)), roster.avoided()
    if size > SMALL_REQUEST or any(
        index in avoided or not roster.nodes[index].answers_at_once for index in wanted
    ):
        return None

    def read(node: Node) -> memoryview | None:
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
