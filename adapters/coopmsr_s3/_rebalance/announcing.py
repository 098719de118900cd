"""Makes sure that no client goes on with the layout before this one."""

import time
from collections.abc import Collection

from coopmsr_s3._catalog.joining.labelling import spread_layout
from coopmsr_s3._catalog.members.store_roster import StoreRoster
from coopmsr_s3._errors import UnavailableError
from coopmsr_s3._format.layouts import Layout
from coopmsr_s3._layout.margins import is_known_widely
from coopmsr_s3._places import lease
from coopmsr_s3._places.clocks import CLOCK_MARGIN


def announce(roster: StoreRoster, to_drop: Collection[int]) -> None:
    """A layout at rest has the rows of the one before it, and so needs no wait."""
    aware = spread_layout(roster, set(roster.up) - roster.labels.blank)
    require_an_audience(roster, roster.layout, set(roster.members) - aware, to_drop)
    if not roster.layout.is_at_rest:
        time.sleep(lease.LAYOUT_SECONDS * CLOCK_MARGIN)


def require_an_audience(
    roster: StoreRoster, layout: Layout, unaware: Collection[int], to_drop: Collection[int] = ()
) -> None:
    if not is_known_widely(layout, unaware, to_drop):
        raise UnavailableError(
            "too few nodes can take the new layout for every client to hear of it. "
            f"{roster.explain_down() or 'Run `coopmsr repair` first.'}"
        )
