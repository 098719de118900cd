"""What the commands need for conditional writes, and may expect of them."""

import io
from contextlib import contextmanager, suppress

from coopmsr_s3 import StoreError
from tests.coopmsr_s3.model.reference import ANY, Expectation
from tests.coopmsr_s3.model.stage import Stage


class Conditions(Stage):
    """A write's `condition` is that its key is "absent", has "any" object, is as a client reads it
    "now", or is as it was at the "last" such read.
    """

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._last_read = {}

    def race(self, key, *racers):
        """Each is the cues of a conditional put on one version. With enough nodes, and if they do
        no more than pause, a write wins and each racer learns its fate.
        """
        self.finish_all()
        expects, _ = self._expect(key, "now")
        register = self.registers[key]
        first, first_refused = len(register.writes), len(register.refused)
        for cues in racers:
            self.put(key, 1, 0, cues, "last")
        self.finish_all()
        only_pause = all(event == ("pause",) for cues in racers for _, _, event in cues)
        if only_pause and self._has_a_sound_quorum() and not self.truth.may_fail(key):
            # With no version to follow, a loser knows only a rival in its own slot for one.
            if expects.value is not None or len({v.slot for v in self.world.offered}) == 1:
                assert all(w.acknowledged for w in register.writes[first:]), "a race may not stall"
            if len(register.refused) - first_refused == len(racers):
                assert not expects.is_met_by(self.read(key)), "a race may not go unwon"

    def _expect(self, key, condition):
        """Return it for the reference, and as the store's options."""
        if condition == "now":
            self._last_read[key] = None, None
            with suppress(StoreError):
                etag = self.store.get(key, buffer := io.BytesIO()).etag
                self._last_read[key] = buffer.getvalue(), etag
        if condition == "any":
            return Expectation(ANY), {"if_match": "*"}
        value, etag = self._last_read.get(key, (None, None))
        if condition == "absent" or (condition and not etag):
            return Expectation(None), {"if_absent": True}
        return (Expectation(value), {"if_match": etag}) if condition else (None, {})

    def _check_refusal(self, key, expects):
        """Its client finds the write that it lost to, and does so on any nodes."""
        if self.world.process.cues or self.truth.may_fail(key):
            return
        if not (self.was_damaged or self.registers[key].has_forked):
            copies = self.truth.copies_of_newest(key)
            assert not 0 < copies < self.config.write_quorum, "a refusal rests on too few copies"
        if not (self.was_damaged and (self.store._nodes.is_serving or self.truth.has_rot)):
            assert not expects.is_met_by(self.read(key)), "it may not be refused"

    @contextmanager
    def _completing_only_what_is_whole(self):
        before = self.truth.copies_of_commits()
        passed_over = set(filter(self.truth.is_a_failed_deletion, before))
        try:
            yield
        finally:
            for commit in () if self.world.process.cues else self.world.commits.values():
                if self.truth.count(commit.path) > before.get(commit, 0):
                    assert self.truth.has_its_shards(commit), "a write is lost, and completed"
                    assert commit not in passed_over, "a failed deletion may not be completed"
