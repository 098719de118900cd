"""What the nodes really hold, and so when the manual allows a read to fail."""

from coopmsr_s3._format.names import LABEL, PARTS, Kind, Name, parse_name

_LONGEST_UNSEEN = 1190


class Truth:
    """Here each of `nodes` is one place of every key."""

    is_dropping = False

    def __init__(self, k, m, world, nodes, registers):
        self._world = world
        self._k, self._m = k, m
        self._nodes = nodes
        self._registers = registers

    def places(self, key):
        return self._nodes

    def partitions(self):
        return [self._nodes]

    def lacks_witnesses(self, key=None):
        """With no key, whether any key may."""
        partitions = [self.places(key)] if key else self.partitions()
        return any(sum(n.is_witness and not n.is_down for n in p) < self._k for p in partitions)

    @property
    def has_rot(self):
        return any(stored.rot for node in self._nodes for stored in node.held.values())

    def survives(self, key):
        """A deletion needs nothing to be stored, once its tombstone has been collected. A
        conditional write cannot see that what it completes has rotted on over m nodes.
        """
        unread = self._world.completed_unread
        return None in self._registers[key].values or any(
            self._is_whole(commit) or (commit in unread and self.has_its_shards(commit))
            for _, commit in self._live(key)
        )

    def has_lost_a_write(self, key):
        return any(w.value is not None and not self._is_whole(c) for w, c in self._live(key))

    def may_fail(self, key):
        """A read may, if the nodes that are up cannot give what may pass for acknowledged."""
        return self.lacks_witnesses(key) or any(
            write.value is not None
            and not self._is_whole(commit, self._up(key))
            and (write.acknowledged or self._may_pass_for_acknowledged(commit.name))
            for write, commit in self._live(key)
        )

    def can_spare(self, node, doomed, *, is_rot):
        """The manual promises nothing beyond m bad nodes, so a history stops short of that.
        A failed write that reached few nodes is promised nothing at all.
        """
        needed = {LABEL: self._k}
        for path in doomed:
            # Completing an upload sees a part that is missing, and cannot see one that has rotted.
            if path.startswith(PARTS) and (is_rot or self._has_rotted(path)):
                needed[path] = self._k + 1
        for key in self._registers:
            for write, commit in self._live(key):
                if write.acknowledged or self.count(commit.path) >= self._k:
                    needed |= dict.fromkeys(commit.paths, self._k)
        return all(self._copies_without(node, p) >= needed[p] for p in needed.keys() & doomed)

    def outranks_unseen(self, earlier, later):
        """Whether it has a higher commit, of which the nodes that took the later have no sign. For
        a conditional write a trace is none, if no node has the commit.
        """
        if not (earlier.commits and later.commits):
            return False
        unseen, commit = earlier.commits[-1], later.commits[-1]
        takers = [node for node in self.places(commit.name.key) if commit.path in node.held]
        shown = {name.id for node in takers for name in self._names(node, commit.name.key)}
        is_higher = unseen.name.id > commit.name.id
        if not self.count(unseen.path):
            return is_higher and bool(later.expects)
        return is_higher and unseen.name.id not in shown

    def is_known(self, commit):
        """Whether a node that answers has it or upkeep took it, and no mark has cancelled it."""
        key, version = commit.name[:2]
        names = (parse_name(path) for node in self._nodes for path in node.ever_written)
        marks = (name for name in names if name and name.kind in (Kind.VOID, Kind.SWEPT))
        is_held = any(node.has(commit.path) and not node.hides_its_label for node in self._up(key))
        is_cancelled = any(mark.key == key and mark.id >= version for mark in marks)
        return (is_held or commit in self._world.taken_by_gc) and not is_cancelled

    def counts(self, write):
        """For certain: it was acknowledged, or is conditional, chosen and committed. A purge with
        no tombstone leaves no order among the writes before it, and nor does a write that stalls
        before its traces.
        """
        if not write.commits:
            return False
        key, version = write.commits[0].name[:2]
        traces = [time for id, time in write.traces if id == version][: max(self._k, self._m) + 1]
        if not write.expects and any(time - write.began > _LONGEST_UNSEEN for time in traces):
            return False
        if any(c.name.key == key and c.name.id >= version for c in self._world.purged):
            return False
        if write.acknowledged or not write.expects or self.was_cancelled(key, version):
            return write.acknowledged
        copies = max(len(self._offers(key, version)), self.count(write.commits[0].path))
        return copies > max(self._k, self._m)

    def copies_of_newest(self, key):
        """Of the commits that a node that is up has, and that nobody can have cancelled."""

        def may_be_cancelled(commit):
            is_safe = commit.path in self._world.acknowledged and commit not in self._world.purged
            return self.was_cancelled(*commit.name[:2]) and not is_safe

        commits = (c for w in self._registers[key].writes for c in w.commits)
        shown = (c for c in commits if any(c.path in node.held for node in self._up(key)))
        sound = (c for c in shown if not (may_be_cancelled(c) or self._was_swept(c)))
        newest = max(sound, key=lambda commit: commit.name.id, default=None)
        return self.count(newest.path) if newest else 0

    def copies_of_commits(self):
        return {commit: self.count(commit.path) for commit in self._world.commits.values()}

    def has_its_shards(self, commit):
        """As far as a listing can tell."""
        return all(self.count(path) >= self._k for path in commit.shards)

    def is_a_failed_deletion(self, commit):
        """A plain one, which readers pass over."""
        name = commit.name
        is_plain = name.kind is Kind.TOMBSTONE and not name.id.is_successor
        return is_plain and not self._may_pass_for_acknowledged(name)

    def is_being_cancelled(self, name):
        marks = [str(Name(name.key, name.id, kind)) for kind in (Kind.SUSPECT, Kind.VOID)]
        return all(any(mark in node.held for mark in marks) for node in self.places(name.key))

    def was_cancelled(self, key, version):
        marks = (str(Name(key, version, kind)) for kind in (Kind.SUSPECT, Kind.VOID))
        return any(map(self.count_ever, marks))

    def shows_a_sign(self, key):
        return any(self._names(node, key) for node in self._up(key))

    def count(self, path):
        return sum(path in node.held for node in self._holders(path))

    def count_ever(self, path):
        return sum(path in node.ever_written for node in self._nodes)

    def _holders(self, path):
        return self._nodes

    def _copies_without(self, node, path):
        return sum(other.has(path) for other in self._nodes if other is not node)

    def _up(self, key):
        return [node for node in self.places(key) if not node.is_down]

    def _names(self, node, key):
        return [name for path in node.held if (name := parse_name(path)) and name.key == key]

    def _was_swept(self, commit):
        key = commit.name.key
        names = (name for node in self.places(key) for name in self._names(node, key))
        return any(name.kind is Kind.SWEPT and name.id >= commit.name.id for name in names)

    def _offers(self, key, version):
        """The nodes that have one."""
        nodes = self.places(key)
        return [n for n in nodes if any(f"{version}.offer" in p and n.has(p) for p in n.held)]

    def _has_rotted(self, path):
        return any(path in node.held and not node.has(path) for node in self._holders(path))

    def _live(self, key):
        return [(write, commit) for write in self._registers[key].live for commit in write.commits]

    def _is_whole(self, commit, nodes=None):
        def copies(path):
            return sum(node.has(path) for node in nodes or self.places(commit.name.key))

        has_documents = all(map(copies, (commit.path, *commit.indexes)))
        return has_documents and all(copies(path) >= self._k for path in commit.shards)

    def _may_pass_for_acknowledged(self, name):
        """Not if over m nodes show an older version in its place. One that cannot read its
        label counts as silent.
        """
        up = self._up(name.key)
        held = [self._names(node, name.key) for node in up if not node.hides_its_label]
        everything = [found for names in held for found in names]
        void = {found.id for found in everything if found.kind is Kind.VOID}
        swept = max((found.id for found in everything if found.kind is Kind.SWEPT), default="")

        def counts(found):
            is_commit = found.kind in (Kind.MANIFEST, Kind.TOMBSTONE)
            return is_commit and found.id not in void and found.id > swept

        def shows_older(names):
            return name not in names and any(counts(n) and n.id < name.id for n in names)

        is_shown = any(str(name) in node.held for node in up)
        return is_shown and counts(name) and sum(map(shows_older, held)) <= self._m
