"""pyeclib's metadata calls. Opaque metadata is a fragment's header plus one byte, 1 if damaged."""

import zlib
from collections import Counter
from typing import Any

from pyeclib.ec_iface import ECBadFragmentChecksum, ECDriverError, ECInvalidFragmentMetadata

from coopmsr.driver._header import (
    CONSTRUCTION_NAMES,
    Stripe,
    fixed_fields,
    header_size,
    parse,
    verify,
)

BAD_CHECKSUM_STATUS = -205


def describe(fragment: memoryview, formatted: bool, inline_crc32: bool) -> bytes | dict[str, Any]:
    """With inline_crc32, damage is reported as pyeclib does. Without it, damage raises, since
    that is the mode that Swift's auditor uses, and it quarantines only on an exception."""
    damaged = False
    try:
        _, _, version, index, construction, k, m, size = fixed_fields(fragment)
        try:
            verify(fragment)
        except (ECInvalidFragmentMetadata, ECBadFragmentChecksum):
            if not inline_crc32:
                raise
            damaged = True
    except ECDriverError as error:
        raise type(error)(f"unusable fragment: {error}") from None
    shard = fragment[header_size(k + m) :]
    if not formatted:
        return bytes(fragment[: header_size(k + m)]) + bytes([damaged])
    return {
        "index": index,
        "size": len(shard),
        "orig_data_size": size,
        "chksum_type": "crc32" if inline_crc32 else "none",
        # For callers that log or compare it. What decides `chksum_mismatch` is the stored XXH3.
        "chksum": f"{zlib.crc32(shard):08x}" if inline_crc32 else "",
        "chksum_mismatch": int(damaged),
        "backend_id": f"coop_msr_{CONSTRUCTION_NAMES.get(construction, 'unknown')}",
        "backend_version": version,
    }


def check_stripe(entries: list[memoryview]) -> dict[str, Any]:
    """Lists the positions that are damaged, repeated, or not of the stripe that most are of."""
    sound: dict[int, tuple[Stripe, int]] = {}
    for position, entry in enumerate(entries):
        try:
            fixed_fields(entry)
            if not entry[-1]:
                sound[position] = parse(entry[:-1])
        except ECDriverError as error:
            raise type(error)(f"unusable metadata[{position}]: {error}") from None
    votes = Counter(stripe for stripe, _ in sound.values()).most_common(1)
    good = {index: at for at, (stripe, index) in reversed(sound.items()) if stripe == votes[0][0]}
    if bad := sorted(set(range(len(entries))) - set(good.values())):
        return {"status": BAD_CHECKSUM_STATUS, "reason": "Bad checksum", "bad_fragments": bad}
    return {"status": 0}
