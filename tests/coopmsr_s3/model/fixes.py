"""Each guard against a lost or hidden write, and how to take it out."""

import math

from coopmsr_s3._catalog import commits, verdict, voiding
from coopmsr_s3._catalog.listings import look_up
from coopmsr_s3._catalog.members import witnesses
from coopmsr_s3._objects.source import Source
from coopmsr_s3._upkeep.gc import plan


def always(value):
    return lambda *_, **__: value


WITHOUT = {
    "a source must not change": (Source, "require_unchanged", always(None)),
    "a writer looks for traces": (commits, "list_for_writing", look_up),
    "a low version is written again": (commits, "is_highest", always(True)),
    "a failed write is passed over": (verdict, "_are_not_restored", always(False)),
    "an empty node is no witness": (witnesses, "has_witnesses", always(True)),
    "nor one that is being refilled": (witnesses, "refilling", always(set())),
    "gc looks again before it voids": (voiding, "_may_count", always(False)),
    "a suspect mark expires": (plan, "STALE_SUSPECT_SECONDS", math.inf),
}
