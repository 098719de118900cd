"""What the nodes really hold, and so when the manual allows a read to fail."""

import hashlib
from functools import lru_cache

from coopmsr_s3._format.names import LABEL, Kind, Name, manifest_name, parse_name

STRIPE = 4096


@lru_cache(maxsize=256)
def parts(key, version, value):
    """The paths of a version's commit, and then of its shards."""
    if value is None:
        return [str(Name(key, version, Kind.TOMBSTONE))]
    shards = [Name(key, version, Kind.SHARD, index) for index in range(-(-len(value) // STRIPE))]
    manifest = manifest_name(key, version, len(value), hashlib.md5(value).hexdigest())
    return [str(name) for name in (manifest, *shards)]


class Truth:
    def __init__(self, k, nodes, registers):
        self._k, self._m = k, len(nodes) - k
        self._nodes = nodes
        self._registers = registers

    @property
    def has_too_few_witnesses(self):
        return sum(node.is_witness for node in self._up) < self._k

    def survives(self, key):
        never_written = self._registers[key].live[0].began < 0
        return never_written or any(self._is_whole(paths) for _, paths in self._live(key))

    def has_lost_a_write(self, key):
        return any(self._is_lost(write, paths) for write, paths in self._live(key))

    def may_fail(self, key):
        """A read may, if the nodes that are up cannot give what may pass for acknowledged."""
        return self.has_too_few_witnesses or any(
            write.value is not None
            and not self._is_whole(paths, self._up)
            and (write.acknowledged or self._may_pass_for_acknowledged(paths[0]))
            for write, paths in self._live(key)
        )

    def can_spare(self, node, doomed):
        """The manual promises nothing beyond m bad nodes, so a history stops short of that.
        A failed write that reached few nodes is promised nothing at all.
        """
        protected = {LABEL}
        for key in self._registers:
            for write, paths in self._live(key):
                if write.acknowledged or sum(paths[0] in n.held for n in self._nodes) >= self._k:
                    protected.update(paths)
        others = [other for other in self._nodes if other is not node]
        return all(sum(o.has(path) for o in others) >= self._k for path in protected & doomed)

    @property
    def _up(self):
        return [node for node in self._nodes if not node.is_down]

    def _live(self, key):
        for write in self._registers[key].live:
            # A put that finds its version too low writes again.
            for version in sorted(write.versions)[-1 if write.acknowledged else 0 :]:
                yield write, parts(key, version, write.value)

    def _is_whole(self, paths, nodes=None):
        commit, *shards = (sum(node.has(path) for node in nodes or self._nodes) for path in paths)
        return commit > 0 and all(count >= self._k for count in shards)

    def _is_lost(self, write, paths):
        return write.value is not None and not self._is_whole(paths)

    def _may_pass_for_acknowledged(self, commit):
        """Not if over m nodes show an older version in its place."""
        name = parse_name(commit)
        held = [[found for p in node.held if (found := parse_name(p))] for node in self._up]
        void = {found.id for names in held for found in names if found.kind is Kind.VOID}

        def is_older(found):
            is_commit = found.kind in (Kind.MANIFEST, Kind.TOMBSTONE) and found.id not in void
            return is_commit and found.key == name.key and found.id < name.id

        behind = sum(name not in names and any(map(is_older, names)) for names in held)
        return any(name in names for names in held) and behind <= self._m
