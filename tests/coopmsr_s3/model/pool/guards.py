"""What keeps a pool safe while its layout changes, and how to take each out."""

from coopmsr_s3._catalog.joining.founding import Founding
from coopmsr_s3._catalog.joining.refills import Refills
from coopmsr_s3._catalog.members import witnesses
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._format.layouts import Seat
from coopmsr_s3._layout import steps
from coopmsr_s3._objects.sending import StripeSender
from coopmsr_s3._places.lease import Lease
from coopmsr_s3._places.places import MovingPlace, Place
from coopmsr_s3._rebalance import announcing, carrying, filling
from coopmsr_s3._rebalance.voting import Vote
from coopmsr_s3._upkeep.repairer import StripeRepairer
from tests.coopmsr_s3.model.fixes import always


def holds_for_ever(lease, layout):
    return lease.was_ever_held and lease.layout.epoch == layout.epoch


def take_a_step_once(roster, start):
    finish = start()
    return lambda: (finish(), roster.catch_up())[0]


def send_a_stripe_once(sender, name, finish=StripeSender.finish):
    sender._shards[name] = sender._shards[name][0], []
    finish(sender, name)


def open_to_heirs_at_once(starter, partition, row, *rest, start=steps._Starter.start):
    before = list(row)
    start(starter, partition, row, *rest)
    for place, seat in enumerate(row):
        if seat.state == "vacant" and seat != before[place]:
            row[place] = Seat(seat.node, "rebuilding")


def trust_a_relieved_heir(starter, partition, row, *rest, start=steps._Starter.start):
    start(starter, partition, row, *rest)
    row[:] = [seat if seat.previous is None else seat._replace(state="moving") for seat in row]


def see_all(job, partition, place):
    return job._layout.rows[partition][place].state in ("moving", "rebuilding")


def keep_no_previous_node(refills, seats, keep=Refills.keep):
    keep(refills, [Seat(seat.node) for seat in seats])


WITHOUT = {
    "a lease on a layout ends": (Lease, "holds", holds_for_ever),
    "a rebalance waits it out": (announcing, "CLOCK_MARGIN", 0),
    "a step is taken again in a new layout": (Roster, "in_time", take_a_step_once),
    "and so is a stripe": (StripeSender, "finish", send_a_stripe_once),
    "a write goes to both nodes of a move": (MovingPlace, "write", Place.write),
    "a listing is of both": (MovingPlace, "list_all", Place.list_all),
    "a read falls back": (MovingPlace, "read", Place.read),
    "a dropped node's place is first vacant": (steps._Starter, "start", open_to_heirs_at_once),
    "its heir is no witness": (witnesses, "_lost", always(set())),
    "nor once it is drained": (steps._Starter, "start", trust_a_relieved_heir),
    "a move takes every name": (carrying.Carrier, "carry", always((0, 0))),
    "and verifies each": (carrying, "is_intact", always(True)),
    "a move with a key undone is not finished": (filling, "_is_unmoved", always(False)),
    "nor a rebuild": (filling, "_is_unbuilt", always(False)),
    "nor one whose listing was missed": (filling.FillingJob, "_saw_all", see_all),
    "a move is turned round": (steps, "_turned_round", lambda seat: Seat(seat.previous)),
    "strays go only in their own layout": (Lease, "was_renewed", always(True)),
    "and before their node joins again": (steps.Findings, "may_join", always(True)),
    "repair writes only in its own layout": (StripeRepairer, "_is_still_there", always(True)),
    "a moving place's previous node stays refilling": (Refills, "keep", keep_no_previous_node),
    "and so does its new one": (Refills, "keep_new_nodes", always(None)),
    "first writers agree on an id": (Founding, "last_offer", lambda poll, otherwise: otherwise),
    "and a late one finds it in a label": (Founding, "_has_the_outcome", always(False)),
    "a rebalance adopts an offer": (Vote, "last_offer", lambda vote, otherwise: otherwise),
}
