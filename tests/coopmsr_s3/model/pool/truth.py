"""What a pool's nodes really hold, as the places of each key."""

from coopmsr_s3._format.documents import checksum
from coopmsr_s3._format.layouts import Layout, Stamp, nodes_in
from coopmsr_s3._format.names import BALLOTS, LABEL, parse_name
from tests.coopmsr_s3.model.truth import Truth
from tests.coopmsr_s3.model.world import Died, FailingBucket


class PoolBucket(FailingBucket):
    """One that is `condemned` is to be dropped, so nothing that it holds can be counted on."""

    def __init__(self, truth, number, *arguments, **options):
        self.truth, self.number = truth, number
        self.is_gone = self.is_condemned = False
        self.doomed = set()
        """The ids of what it holds for a moving place whose other node has lost that."""
        super().__init__(*arguments, **options)

    @property
    def is_down(self):
        return super().is_down or self.is_gone

    def write(self, path, content, watch, **options):
        self.doomed.discard(path)
        try:
            return super().write(path, content, watch, **options)
        finally:
            if Stamp.parse(path) and path in self.held:
                self.truth.note_layout(Layout.load(self.held[path].content))

    def inspect(self):
        return self._arrive("inspect") if self.is_gone else super().inspect()

    def _arrive(self, stage):
        process, sent = self.world.process, self.world.now
        stage = "free" if stage == "delete" and process.frees_strays else stage
        if self.is_gone:
            process.failing.add(self)
        had_met_a_failure, process.has_met_a_failure = process.has_met_a_failure, True
        loses_answer = super()._arrive(stage)
        process.has_met_a_failure = had_met_a_failure or loses_answer or self.is_full
        if self.world.now > sent + 1:
            process.stalled = stage, self.world.now
        return loses_answer

    def _die_if_it_stalled_in(self, stage):
        """The manual lets upkeep cost a shard if it is suspended just as it sends the request."""
        process = self.world.process
        if process.is_upkeep and process.stalled > (stage, self.world.now - 1):
            process.is_dead |= process.stalled[0] == stage
        if process.is_dead:
            raise Died

    def _serves(self, path):
        return any(self in place.nodes for place in self.truth.places(parse_name(path).key))

    def _vet(self, path, content):
        """A node may hold another place's shard in another epoch. And nothing can verify that of a
        write with no commit or index, when it is moved.
        """
        self.ever_written[path] = content
        if ".stripe-" not in path:
            assert self.truth.documents.setdefault(path, content) == content, (
                "wrong bytes are written"
            )
        elif (checksums := self.truth.checksums.get(path)) and checksum(content) not in checksums:
            commits = (commit for commit in self.world.commits.values() if path in commit.shards)
            was_safe = any(
                c.path in self.world.acknowledged and self.truth.is_described(c) for c in commits
            )
            assert not was_safe, "wrong bytes are written"
            return "flipped"
        elif checksums and self.world.process.is_upkeep:
            places = zip(self.truth.places(parse_name(path).key), checksums, strict=True)
            if any(self in place.nodes and right != checksum(content) for place, right in places):
                self._die_if_it_stalled_in("shard")
                raise AssertionError("a node may not be given another place's shard")

    def _vet_deletion(self, path):
        if not self.world.process.frees_strays:
            self.world.check_deletion(path)
        elif self._serves(path):
            self._die_if_it_stalled_in("free")


class Place:
    """As clients of the newest layout, and of the one before it, may find it."""

    def __init__(self, truth, index, seats, nodes):
        self._truth, self._index, self._seats = truth, index, seats
        self._own = [] if seats[-1].state == "vacant" else [nodes[i] for i in seats[-1].nodes]
        self.nodes = [nodes[number] for number in sorted(nodes_in(seats))]
        self.new_nodes = [nodes[seat.node] for seat in seats if seat.previous is not None]

    @property
    def held(self):
        if len(self._own) == 1:
            return self._own[0].held
        return {path: stored for node in self._own[::-1] for path, stored in node.held.items()}

    @property
    def is_down(self):
        is_vacant = any(seat.state == "vacant" for seat in self._seats)
        return is_vacant or any(n.is_down or n.number >= self._truth.known for n in self.nodes)

    @property
    def is_full(self):
        return any(node.is_full for node in self.nodes)

    @property
    def is_witness(self):
        is_lost = any(seat.is_lost for seat in self._seats)
        return not is_lost and all(node.is_witness for node in self.nodes)

    @property
    def can_be_purged(self):
        return self._truth.layouts[-1].is_at_rest and self.is_witness and not self.is_down

    @property
    def hides_its_label(self):
        return any(node.hides_its_label for node in self.nodes)

    def has(self, path):
        holders = [node for node in self._own if path in node.held]
        if path == LABEL:
            return bool(self._own) and all(n.has(path) and not n.is_condemned for n in self._own)
        return bool(holders) and all(self._is_good(node, path) for node in holders)

    def _is_good(self, node, path):
        if not node.has(path) or node.is_condemned or path in node.doomed:
            return False
        checksums = self._truth.checksums.get(path)
        return not checksums or checksum(node.held[path].content) == checksums[self._index]


class PoolTruth(Truth):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.layouts = [Layout.fixed(self._k, self._m)]
        self.checksums, self.documents = {}, {}
        self.known = self._k + self._m
        """How many nodes the config of the client in use has."""
        self.hurt = set()
        """The nodes that have lost a layout or a ballot."""
        self._partitions = {}

    def note_layout(self, layout):
        if layout.epoch > self.layouts[-1].epoch:
            is_a_start = layout.epoch == 1 and layout.is_at_rest
            self.layouts = [layout] if is_a_start else [*self.layouts, layout]
            self._partitions.clear()
            self._world.changes[None] += 1
        elif layout.epoch:
            assert layout in self.layouts or layout.epoch not in {e.epoch for e in self.layouts}, (
                "an epoch may not have two layouts"
            )

    def places(self, key):
        return self.partitions()[self.layouts[-1].partition_of(key)]

    def partitions(self):
        if not self._partitions:
            layouts = self.layouts[-2:]
            for partition in range(len(layouts[-1].rows)):
                rows = [layout.rows[partition % len(layout.rows)] for layout in layouts]
                seats = enumerate(zip(*rows, strict=True))
                self._partitions[partition] = [Place(self, *seat, self._nodes) for seat in seats]
        return list(self._partitions.values())

    @property
    def is_dropping(self):
        """Clients may still count a node that the newest layout does not."""
        return bool(self.layouts[-1].vacant)

    def lacks_witnesses(self, key=None):
        return super().lacks_witnesses(key) or self.hides_the_layout

    @property
    def hides_the_layout(self):
        """A client that meets it cannot go on, unless m + 1 nodes are yet to show it."""
        layout, up = self.layouts[-1], [n for n in self._nodes[: self.known] if not n.is_down]
        stamps = [(node, str(layout.stamp_of(node.number))) for node in up]
        return bool(self.hurt and layout.epoch) and not any(n.has(path) for n, path in stamps)

    def can_spare(self, node, doomed, *, is_rot):
        if any(path.startswith((f"{LABEL}.", BALLOTS)) for path in doomed):
            stamps = ((n, str(self.layouts[-1].stamp_of(n.number))) for n in self._nodes)
            has_others = any(
                n.has(path) and n is not node and not n.is_condemned for n, path in stamps
            )
            if len(self.hurt | {node}) > self._m or (self.layouts[-1].epoch and not has_others):
                return False
        return super().can_spare(node, doomed, is_rot=is_rot)

    def is_described(self, commit):
        """Whether a move can get its checksums, from a listing that is of any age."""
        began, up = self._world.process.began, self._up(commit.name.key)
        documents = (commit.path, *commit.indexes)
        is_readable = all(any(place.has(path) for place in up) for path in documents)
        return commit.written < began and is_readable and not self._world.process.cues

    def _holders(self, path):
        return self.places(parse_name(path).key)

    def _copies_without(self, node, path):
        partitions = self.partitions() if path == LABEL else [self._holders(path)]
        return min(
            sum(place.has(path) for place in places if node not in place.nodes)
            if any(node in place.nodes for place in places)
            else len(places)
            for places in partitions
        )
