"""Runs the real store through a list of steps, and checks the manual's invariants after each."""

from contextlib import closing

from coopmsr_s3 import DataLostError, UnavailableError
from coopmsr_s3._format.names import BALLOTS, FULL_NOTE, LABEL
from tests.coopmsr_s3.model.commands import Commands

_CHANGE_NOTHING = ("down", "fill", "wait")


def replay(setting, steps, buckets=None, kind=None):
    """A setting is the arguments of a Stage. A step is the name of a method, and its arguments."""
    with closing((kind or History)(*setting, buckets=buckets)) as history:
        for name, *arguments in steps:
            getattr(history, name)(*arguments)
            if name not in _CHANGE_NOTHING:
                history.check()
        history.heal()


class History(Commands):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._checked = set()

    def check(self):
        self._check_readers()
        if were_down := [index for index, node in enumerate(self.nodes) if node.is_cut_off]:
            self.down()
            self._check_readers()
            self.down(*were_down)
        for key, register in self.registers.items():
            assert self.truth.survives(key), f"{key} is lost"
            register.check_conditions(self.truth.counts)

    def heal(self):
        """With every node back, repair and gc leave each key whole, and nothing else."""
        self.check()
        self.finish_all()
        self.down()
        self.fill()
        self.wait(7200)
        self._mend_nodes()
        # A failed write that is lost, and may pass for acknowledged, has to be put again.
        may_be_lost = [key for key in self.registers if self.truth.may_fail(key)]
        report = self.store.repair(deep=True)
        if lost := {p.key for p in report.problems if p.kind in ("unrecoverable", "unavailable")}:
            assert lost <= set(may_be_lost), f"repair gives up on {lost}"
            for key in sorted(lost):
                self.put(key, 1)
            report = self.store.repair(deep=True)
        assert report.health == "healthy", f"repair leaves the store {report.health}"
        for _ in range(2):  # The second run takes the marks of the first.
            self.store.gc(keep_replaced=0, abandon_after=0, keep_uploads=0, keep_deletions=0)
            self.wait(7200)
        self.check()
        paths = {}
        for key in self.registers:
            commits = [
                c for w in self.registers[key].live if w.value is not None for c in w.commits
            ]
            if held := [c for c in commits if c.path in self.truth.places(key)[0].held]:
                paths[key] = max(held, key=lambda commit: commit.name.id).paths
        for node, expected in self._expected_on_each(paths):
            kept = {path for path in node.held if not path.startswith((FULL_NOTE, BALLOTS))}
            assert kept == expected, f"garbage is left, or a part is missing: {kept ^ expected}"
            assert all(map(node.has, expected)), "rot is left"

    def _mend_nodes(self):
        if any(node.is_damaged for node in self.nodes):
            self.store.repair()

    def _expected_on_each(self, paths):
        return [(node, {LABEL}.union(*paths.values())) for node in self.nodes]

    def _check_readers(self):
        truth, down = self.truth, [node.is_down for node in self.nodes]
        live = {key: len(self.registers[key].live) for key in self.registers}
        changes = self.world.changes
        due = [
            key
            for key in self.registers
            if (key, changes[key], changes[None], live[key], *down) not in self._checked
        ]
        if not due:
            return
        for key in due:
            self._checked.add((key, changes[key], changes[None], live[key], *down))
            self._check_get(key)
        try:
            sizes = {found.key: found.size for found in self.store.ls()}
        except UnavailableError:
            assert truth.lacks_witnesses(), "ls fails"
            return
        for key, register in self.registers.items():
            allowed = {value if value is None else len(value) for value in register.values}
            assert sizes.get(key) in allowed, f"{key} is listed as it may not be"

    def _check_get(self, key):
        truth, register = self.truth, self.registers[key]
        try:
            value = self.read(key)
        except UnavailableError as error:
            assert truth.may_fail(key), f"{key} is hidden: {error}"
        except DataLostError as error:
            assert truth.may_fail(key) and truth.has_lost_a_write(key), f"{key} is hidden: {error}"
            assert self.was_damaged or self.was_purged, f"{key} is lost, with no cause: {error}"
        else:
            assert value in register.values, f"{key} has a value that it may not"
            register.observe(value, self.world.now)
