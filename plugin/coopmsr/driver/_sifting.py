"""Finds k good fragments of one stripe among those supplied, or says which are at fault."""

from collections import Counter, defaultdict
from typing import NoReturn

from pyeclib import ec_iface
from pyeclib.ec_iface import (
    ECDriverError,
    ECInsufficientFragments,
    ECInvalidFragmentMetadata,
)

from coopmsr._arguments import Buffer
from coopmsr.driver._arguments import byte_view
from coopmsr.driver._header import Stripe, verify


def sift(k: int, m: int, fragments: list[Buffer]) -> dict[int, memoryview]:
    """The good fragments, by index, of the stripe that has the most of them."""
    if not fragments:
        raise ECInsufficientFragments(f"no fragments were given, and {k} are needed")
    views = [byte_view(fragment, f"fragments[{at}]") for at, fragment in enumerate(fragments)]
    faults: dict[int, ECDriverError] = {}
    sound: dict[int, tuple[Stripe, int]] = {}
    stripes: dict[Stripe, dict[int, int]] = defaultdict(dict)  # index to position
    for position, view in enumerate(views):
        try:
            stripe, index = verify(view)
            if (stripe.k, stripe.m) != (k, m):
                raise ECInvalidFragmentMetadata(f"it is of {stripe.k}+{stripe.m}, not {k}+{m}")
        except ECDriverError as error:
            faults[position] = type(error)(error)  # a copy: its traceback would hold the views
        else:
            sound[position] = stripe, index
            stripes[stripe].setdefault(index, position)

    ranked = sorted(stripes, key=lambda stripe: -len(stripes[stripe]))
    most, next_most = [*(len(stripes[stripe]) for stripe in ranked), 0, 0][:2]
    if most >= k and most > next_most:
        return {index: views[at] for index, at in stripes[ranked[0]].items()}

    for position, (stripe, index) in sound.items():
        if stripe != ranked[0]:
            faults[position] = ECInvalidFragmentMetadata(f"it (index {index}) is of another stripe")
        elif stripes[stripe][index] != position:
            faults[position] = ECInsufficientFragments(f"it repeats index {index}")
    lengths = [len(view) for view in views]
    usual = ranked[0].fragment_size if ranked else Counter(lengths).most_common(1)[0][0]
    summary = (
        f"{most} good fragments of one stripe, and {k} are needed"
        if most < k
        else f"two stripes have {most} good fragments each, so neither can be preferred"
    )
    _refuse(summary, faults, [at for at, size in enumerate(lengths) if size != usual], lengths, k)


def _at_position(message: str, position: int) -> Exception:
    kind = getattr(ec_iface, "ECDriverErrorWithPosition", None)  # pyeclib 1.6 has none
    error: Exception = kind(message, position) if kind else ECDriverError(message)
    return error


def _refuse(
    summary: str, faults: dict[int, ECDriverError], odd: list[int], lengths: list[int], k: int
) -> NoReturn:
    """Raises what the built-in drivers would: they check lengths first, and then the count."""
    message = "; ".join(
        [summary, *(f"fragment {at} of the list: {faults[at]}" for at in sorted(faults))]
    )
    if not lengths[0]:
        raise _at_position(message, 0)
    if odd:
        raise _at_position(message, odd[0] + 1)  # pyeclib counts these from 1
    damage = [type(f) for _, f in sorted(faults.items()) if type(f) is not ECInsufficientFragments]
    raise (damage[0] if damage and len(lengths) >= k else ECInsufficientFragments)(message)
