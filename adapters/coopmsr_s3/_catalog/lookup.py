"""Lists a key for a reader, who need not hear from every node."""

from functools import partial
from typing import NamedTuple
from zlib import crc32

from coopmsr_s3._catalog.listings import KeyListing, ListedName, list_key, listing_of
from coopmsr_s3._catalog.members.labels import read_label
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.members.witnesses import require_witnesses
from coopmsr_s3._format.documents import Label
from coopmsr_s3._format.names import MANIFESTS, Kind
from coopmsr_s3._places.places import Place

_CHEAPER_TO_READ = 256 << 10
"""Bytes of an object that is sooner read than the other nodes are asked about it."""


class Glance(KeyListing):
    """Of m + 1 nodes, which all show the same object as the newest. At most m miss or lose an
    acknowledged write, so none is newer.

    It cannot prove that this write failed. So if it shows an older commit too, the object counts
    only once all of it has been read.
    """


class _Answer(NamedTuple):
    entries: list[ListedName]
    label: Label | None
    is_label_remembered: bool


def read_key(roster: Roster, key: str, action: str, *, at_a_glance: bool = False) -> KeyListing:
    """A node that lists the newest version has not been emptied or exchanged, so the label that was
    last read from it stands. Any other node's is read again.
    """
    listing = roster.in_time(lambda: partial(_list, roster, key, at_a_glance))()
    if not isinstance(listing, Glance):
        require_witnesses(roster, action, listing.holders)
    return listing


def _list(roster: Roster, key: str, at_a_glance: bool) -> KeyListing:
    # Up to m nodes may agree on an old version, so only more can spare the wait for the rest.
    convincing = min(max(roster.k, roster.config.code.m + 1), len(roster.nodes) - 1)

    has_a_lease = roster.all_nodes.lease.holds(roster.layout)

    def ask(node: Place) -> _Answer:
        if not (node.label and has_a_lease):
            read_label(node)  # It tells where to look.
        entries = list_key(node, key)
        if entries and (label := node.label):
            return _Answer(entries, label, True)
        return _Answer(entries, read_label(node), False)

    def agreed(answers: dict[int, _Answer]) -> bool:
        if len(answers) < convincing:
            return False
        commits = _merged(key, answers).commits
        labelled = sum(answer.label is not None for answer in answers.values())
        return (len(commits[0]) if commits else labelled) >= convincing

    first = _first_to_ask(roster, key) if at_a_glance else []
    reads = roster.start_reads(ask, first)
    if roster.ends_in_good_time(reads) and (glance := _glance(roster, key, reads.answers)):
        return glance
    reads.add(index for index in roster.up if index not in first)
    answers = roster.gather(reads, agreed)
    commits = _merged(key, answers).commits
    remembered = {index for index, answer in answers.items() if answer.is_label_remembered}
    labels = {index: answer.label for index, answer in answers.items()}
    differ = not commits or not remembered <= {entry.node for entry in commits[0]}
    differ |= len({label.store for label in labels.values() if label}) > 1  # It was started again.
    labels |= roster.gather(roster.start_reads(read_label, remembered if differ else ()))
    roster.accept({index: labels[index] for index in roster.up})
    return _merged(key, {index: answers[index] for index in roster.up})


def _first_to_ask(roster: Roster, key: str) -> list[int]:
    """The key chooses among the sound nodes. So the load is spread, and yet a write that failed
    halfway does not come and go from one read to the next.
    """
    nodes, count, late = roster.nodes, roster.config.code.m + 1, roster.nodes.late()
    start = crc32(key.encode()) % len(nodes)
    in_turn = nodes[start:] + nodes[:start]
    whole = (node for node in in_turn if node.index not in nodes.lost)
    sound = [n.index for n in whole if n.label and not (n.index in late or n.read_failure)]
    return sound[:count] if len(sound) >= count else []


def _glance(roster: Roster, key: str, answers: dict[int, _Answer]) -> Glance | None:
    entries = [entry for _, answer in sorted(answers.items()) for entry in answer.entries]
    glance = Glance(key, entries, frozenset(answers), (MANIFESTS,))
    if not glance.commits or len(glance.commits[0]) < len(answers):
        return None
    newest = glance.commits[0][0].name
    if newest.kind is not Kind.MANIFEST:
        return None
    if len(glance.commits) > 1 and (newest.size or 0) > _CHEAPER_TO_READ:
        return None
    roster.accept({index: answer.label for index, answer in answers.items()})
    return glance


def _merged(key: str, answers: dict[int, _Answer]) -> KeyListing:
    return listing_of(key, {index: answer.entries for index, answer in answers.items()})
