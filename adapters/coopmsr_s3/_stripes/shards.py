"""Whole shards, verified against the manifest."""

from collections.abc import Mapping, Sequence

from coopmsr_s3._catalog.members.attendance import unreachable
from coopmsr_s3._errors import PUT_AGAIN, Absent, Damaged, DataLostError, NodeFailure, Unreadable
from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.manifests import Stripe
from coopmsr_s3._node.buffers import allocate
from coopmsr_s3._node.meter import Meter
from coopmsr_s3._places.places import Place
from coopmsr_s3._reports import Problem

BAD_CHECKSUM = "fails its checksum"


def read_verified(node: Place, stripe: Stripe, meter: Meter) -> tuple[int, memoryview]:
    """Return which shard of the stripe the node holds, normally its own, and that shard."""
    shard = allocate(stripe.shard_size)
    node.read_shard(stripe.name, len(shard), [(0, len(shard))], shard, meter)
    try:
        return identify(node, stripe, shard), shard
    finally:
        del shard  # An error's traceback would keep it.


def identify(node: Place, stripe: Stripe, shard: memoryview) -> int:
    digest = checksum(shard)
    del shard
    if digest == stripe.checksums[node.index]:
        return node.index
    if digest in stripe.checksums:
        return stripe.checksums.index(digest)
    raise Damaged(BAD_CHECKSUM)


def reconstruct_verified(
    stripe: Stripe, shards: Mapping[int, memoryview], wanted: Sequence[int]
) -> dict[int, memoryview]:
    """Return the wanted shards, computing from k others those that are not at hand."""
    computed = {index: allocate(stripe.shard_size) for index in wanted if index not in shards}
    if computed:
        stripe.code.reconstruct(shards, list(computed), out=computed)
    if any(checksum(shard) != stripe.checksums[index] for index, shard in computed.items()):
        raise DataLostError(f"the good shards of {stripe} contradict its manifest. {PUT_AGAIN}")
    return {index: computed[index] if index in computed else shards[index] for index in wanted}


def bad_shard(node: Place, stripe: Stripe, why: object) -> Problem:
    return Problem(
        "missing" if isinstance(why, Absent) else "damaged",
        f"the shard of {stripe} on {node} {why}",
        stripe.name.key,
        (node.number,),
    )


def shard_problem(node: Place, stripe: Stripe, error: Damaged | NodeFailure) -> Problem:
    if isinstance(error, Damaged | Unreadable):
        return bad_shard(node, stripe, error)
    return unreachable(node, error)


def misplaced(node: Place, position: int) -> str:
    return f"is the shard of {'place' if node.peers.lease.layout.epoch else 'node'} {position}"
