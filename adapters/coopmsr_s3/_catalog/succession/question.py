"""The records of the agreement on which write follows a base. They lie beside the key's commits.

A promise bears the name of the base, and so is listed before the commit that ends its use. An
offer bears that of its write.
"""

import time
from collections.abc import Callable, Collection
from concurrent.futures import wait
from operator import methodcaller

from coopmsr_s3._catalog import commits
from coopmsr_s3._catalog.copies import Copies
from coopmsr_s3._catalog.listings import KeyListing, look_up_since
from coopmsr_s3._catalog.members.attendance import PATIENCE
from coopmsr_s3._catalog.members.roster import Roster
from coopmsr_s3._catalog.succession.base import ACTION, is_sound, newest
from coopmsr_s3._catalog.voiding import give_up
from coopmsr_s3._format.ids import Ballot, Version
from coopmsr_s3._format.manifests import Offer
from coopmsr_s3._format.names import Kind, Name
from coopmsr_s3._places.clocks import Stopwatch


class Overtaken(Exception):
    """The key has another commit by now, or the write is being cancelled."""


class WhatFollows:
    """A `Question`, as one write asks it."""

    def __init__(self, roster: Roster, listing: KeyListing, write: commits.Write) -> None:
        self.listing = listing
        self.base = newest(listing)
        self._roster, self._key, self._write = roster, listing.key, write
        self._written: list[Name] = []
        self._finish_writing: Callable[[], object] | None = None
        self._since_promise = Stopwatch(roster.nodes)

    @property
    def offered(self) -> set[str]:
        return {name.id for name in self._written if name.kind is Kind.OFFER}

    def ballots(self) -> Collection[Ballot]:
        rivals = [entry.name for entry in self.listing.promises if entry.name.id >= self.base]
        return {name.ballot for name in rivals + self._offers() if name.ballot}

    def look(self) -> Collection[Ballot]:
        if finish := self._finish_writing:
            self._finish_writing = None
            finish()
        self.listing = look_up_since(self._roster, self._key, self.base)
        commits.require_quorum(self._roster, ACTION)
        if self._is_overtaken() or self._is_marked(self._write.version):
            raise Overtaken
        return self.ballots()

    def promise(self, ballot: Ballot) -> None:
        self._since_promise = Stopwatch(self._roster.nodes)
        self._record(Name(self._key, self.base, Kind.PROMISE, ballot=ballot), b"")

    def offer(self, ballot: Ballot, value: Offer) -> None:
        if value.version == self._write.version:
            self._write.count_what_has_moved(value.manifest)  # A rival that adopts it will not.
            commits.require_quorum(self._roster, ACTION)
            self._write.look_back_if_long(value.manifest)
            self._write.is_on_offer = True
        offer = value.model_copy(update={"ballot": ballot})
        self._record(offer.name, offer.dump())

    def stands(self) -> bool:
        name = self._written[-1]
        if self._promise_may_be_gone() or (name.kind is Kind.OFFER and self._is_marked(name.id)):
            return False
        unlisted = self.listing.answered.difference(self.listing.by_name.get(name, ()))
        commits.drop_for_not_listing(self._roster, unlisted - self._roster.dropped)
        commits.require_quorum(self._roster, ACTION)
        return True

    def last_offer(self, otherwise: Offer) -> Offer | None:
        if self._spread_marks():
            return None
        offers = (name for name in self._offers() if not self.listing.is_void(name.id))
        name = max(offers, key=lambda name: name.ballot or "", default=None)
        offer = self._adopt(name) if name and name.id != otherwise.version else otherwise
        return None if self._promise_may_be_gone() else offer

    def remove_records(self) -> None:
        """Or every listing of a busy key would wade through them until the next gc. A store
        that is not serving may be closed next, and so waits.
        """
        roster = self._roster
        started = [roster.start_each(methodcaller("delete", name)) for name in self._written]
        if not roster.all_nodes.is_serving:
            wait([deletion for each in started for deletion in each.values()], PATIENCE)

    def _record(self, name: Name, content: bytes) -> None:
        self._written.append(name)
        contents = dict.fromkeys(self._roster.up, content)
        self._finish_writing = self._roster.start_writes(name, contents)

    def _is_overtaken(self) -> bool:
        return newest(self.listing) != self.base

    def _is_marked(self, version: str) -> bool:
        return bool(self.listing.of(version, Kind.SUSPECT)) or self.listing.is_void(version)

    def _promise_may_be_gone(self) -> bool:
        return self._since_promise.seconds >= commits.LONG_WRITE_SECONDS

    def _spread_marks(self) -> bool:
        """A write that we pass over must be void for everybody. Return whether any was not."""
        listing, held = self.listing, self.listing.by_name
        above = (version for version in listing.versions if version.slot > self.base.slot)
        marks = {mark.name for version in above for mark in listing.voiding(version)}
        short = sorted(mark for mark in marks if len(held[mark]) < self._roster.config.write_quorum)
        for mark in short:
            commits.write_to_quorum(self._roster, mark, b"", ACTION)
        return bool(short)

    def _offers(self) -> list[Name]:
        """Those in the base's own slot have lost to it."""
        offers = (name for name in self.listing.by_name if name.kind is Kind.OFFER)
        return [name for name in offers if Version(name.id).slot > self.base.slot]

    def _adopt(self, name: Name) -> Offer | None:
        """One that cannot be committed is cancelled, since its writer may yet try."""
        roster, seen = self._roster, time.monotonic()
        offer = Copies(roster, Offer, name).read_any(self.listing.by_name[name])
        if offer and self._can_be_committed(offer):
            return offer
        self.look()  # Its writer may only have lost, and cleared up.
        if not self.listing.is_void(name.id):
            give_up(roster, self._key, name.id, seen, on_a_quorum=True)
        return None

    def _can_be_committed(self, offer: Offer) -> bool:
        if offer.follows != self.base or self._is_marked(offer.version):
            return False
        return not offer.manifest or is_sound(self._roster, offer.manifest)
