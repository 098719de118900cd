"""Draws histories in which nodes join, are drained and are dropped, between and within steps."""

from tests.coopmsr_s3.model.drawing import DIE, PAUSE, RESUME, scene
from tests.coopmsr_s3.model.pool.history import replay
from tests.coopmsr_s3.model.rivalry import RivalDice
from tests.coopmsr_s3.model.stage import A

_STAGES = ("layout", "ballot", "list layouts", "shard", "commit", "mark", "read", "free", "list")
_MOST_ADDED = 8


class PoolDice(RivalDice):
    replay = staticmethod(replay)

    def history(self):
        self.added = extra = self.one(0, 0, 1, 2)
        self.starts_as_a_pool = bool(extra)
        setting, (first, *steps) = super().history()
        return setting, [("start", extra, *first[1:]), *steps]

    def first_write(self, cues):
        """Only `init` starts a pool."""
        return ("try_to_init", cues) if self.starts_as_a_pool else super().first_write(cues)

    def event(self):
        return self.one(
            super().event(), super().event(), ("rebalance", self.one((), (self.node(),)))
        )

    def node(self):
        return self.one(0, 1, 2, -1, -2)

    def place(self):
        return self.random.randrange(self.n)

    def growth(self, count):
        count = min(count, _MOST_ADDED - self.added)
        self.added += count
        return [("add", count, self.one((0, 1), (0, 1), (0, 1), (0,)))] if count else []

    def change(self, cues):
        """The steps of any kind of rebalance."""
        nodes = self.one((self.node(),), (self.node(),), (0, 1))
        added = self.growth(self.one(0, len(nodes), len(nodes), len(nodes)))
        return self.one(
            [*added, ("rebalance", (), cues)],
            [*added, ("rebalance", nodes, cues)],
            [*added, ("at", [self.place()], "drain", cues)],
            [*added, ("lose", *nodes), ("rebalance", (), cues)],
        )

    def halfway(self):
        """In any of its epochs."""
        stage = self.one("layout", "layout", "shard", "shard", *_STAGES)
        rounds = {"layout": 3, "ballot": 4, "list layouts": 20, "list": 8}.get(stage, 0)
        return stage, self.random.randrange(rounds * (self.n + 1) or 3)

    def in_a_rebalance(self):
        trouble = self.one(DIE, DIE, PAUSE, PAUSE, self.event(), self.flake(), self.damage())
        return self.one([], [(*self.halfway(), trouble)], [(*self.halfway(), trouble)])

    def use_the_store(self):
        return self.one(
            self.write(self.key(), []),
            self.write(A, self.in_a_write()),
            [("get", A)],
            [self.collection()],
            [("repair", False, self.in_upkeep())],
        )

    def missed_and_silent(self):
        """A place for a write to miss, and those for a read to do without. Neither has place 0."""
        missed, *others = self.random.sample(range(1, self.n), self.n - 1)
        return missed, others[: self.one(self.m, self.m, 2)]

    def write_without(self, place):
        return [("at", [place], "down"), *self.one([("put", A, 1)], self.write(A, [])), ("down",)]

    @scene(10)
    def rebalance(self):
        return [self.one(("down",), ("down",), self.outage()), *self.change(self.in_a_rebalance())]

    @scene(10)
    def work_during_a_rebalance(self):
        """Each client hears of it in its own time."""
        steps = [("down",), ("use", 1), ("get", A), ("use", 0)]
        steps += self.change([(*self.halfway(), self.one(PAUSE, PAUSE, DIE))])
        for _ in range(self.one(1, 2, 3)):
            steps += self.one([], [("come_back",)], [("wait", 6)], [self.outage()], [self.damage()])
            steps += [("use", self.one(0, 1)), *self.use_the_store()]
        return [*steps, *self.one([], [RESUME], [("down",), RESUME], [("down",), ("rebalance",)])]

    @scene(10)
    def outlast_a_layout(self):
        """A command stalls while its nodes change, and perhaps change back."""
        stall = [
            (
                *self.moment("shard", "shard", "commit", "mark", "list commits", "read", "delete"),
                PAUSE,
            )
        ]
        held = self.one(
            self.write(A, stall),
            self.write(A, stall),
            [("put", A, self.large, 0, [("shard", self.random.randrange(self.n), PAUSE)])],
            [("get", A, stall)],
            [("gc", 0, stall)],
            [self.damage(), ("repair", False, stall)],
        )
        steps = [("down",), *held]
        for _ in range(self.one(1, 1, 2)):
            steps += self.change(self.one([], [], self.in_a_rebalance()))
        return [
            *steps,
            *self.one([], self.use_the_store()),
            self.one(("come_back",), self.outage()),
            RESUME,
        ]

    @scene(10)
    def see_two_layouts(self):
        """One client hears of a change, and the other has its lease. A write misses a node, and a
        read has that, the node that is leaving, and as few more as it can.
        """
        (missed, silent), epochs = self.missed_and_silent(), self.one(1, 1, 2, 3)
        write = self.write_without(missed)
        before, after = self.one((write, []), ([], write), ([], write))
        steps = [("down",), *before, *self.growth(1), ("use", 1), ("get", A), ("use", 0)]
        heard = epochs * (self.n + self.added) - self.one(1, 2)
        stall = [self.one(("layout", heard, PAUSE), (*self.halfway(), DIE))]
        steps += self.one(
            [("at", [0], "drain", stall)], [("at", [0], "lose"), ("rebalance", (), stall)]
        )
        read = [("at", silent, "down"), ("use", 1), ("use", 0)]
        return [*steps, ("come_back",), *after, *read, RESUME]

    @scene(4)
    def write_beside_a_move(self):
        """With a lease on the layout before it."""
        steps = [("down",), *self.growth(1), ("use", 1), ("get", A), ("use", 0)]
        stall = self.one("shard", "commit", "ballot"), self.one(0, 1, 2 * (self.n + self.added - 1))
        steps.append(("rebalance", self.one((), (0,)), [(*stall, PAUSE)]))
        return [*steps, ("use", 1), *self.write(A, []), RESUME]

    @scene(4)
    def miss_an_announcement(self):
        """A stale client then has only the nodes that missed it."""
        deaf = range(1, self.one(self.k, self.m + 1) + 1)
        steps = [("down",), *self.growth(self.one(1, self.n)), ("use", 1), ("get", A), ("use", 0)]
        cues = [("layout", 0, ("down", *deaf))]
        return [*steps, ("rebalance", (0,), cues), ("down",), ("use", 1), *self.write(A, [])]

    @scene(10)
    def join_again(self):
        """A node gives up a place, keeps its strays for now, and gets the same or another."""
        unfreed = self.one(DIE, DIE, ("fail_once", *range(self.n + self.added + 1)))
        stall = self.one(("read", 0), self.moment("list", "list commits", "read", "free"))
        repair = [
            ("at", [self.place()], "empty"),
            ("repair", False, [("read", self.random.randrange(self.n + 3), PAUSE)]),
        ]
        collect = [("put", A, 1)], [("gc", 0, [(*stall, PAUSE)])]
        before, between = self.one((repair, []), collect, ([], []))
        steps = [("down",), *before, *self.growth(1)]
        steps += [("rebalance", (), self.one([], [("free", 0, unfreed)], [("free", 0, DIE)]))]
        kept = [(self.one("list", "free", "free"), 0, ("fail_once", self.place()))]
        drain = self.one(("at", [self.place()], "drain"), ("drain", -1))
        return [*steps, *between, (*drain, self.one([], kept, kept)), RESUME]

    @scene(6)
    def trust_an_heir(self):
        """Before it has been rebuilt, and perhaps once it is drained for being full."""
        missed, silent = self.missed_and_silent()
        steps = [("down",), *self.growth(1), ("rebalance",), *self.write_without(missed)]
        stall = self.one(("shard", 0), ("shard", 0), self.halfway())
        steps += self.growth(1)
        scanned = self.random.randrange(self.n, 3 * self.n)
        unlisted = "list commits", scanned, ("at", silent, "fail_once")
        cue = self.one((*stall, DIE), (*stall, DIE), (*stall, PAUSE), unlisted, unlisted)
        steps += [("at", [0], "lose"), ("rebalance", (), [cue])]
        cues = self.one(self.in_a_rebalance(), [("shard", 0, self.one(DIE, PAUSE))])
        drain = ("at", [0], "drain", cues)
        repair = [("at", [0, missed], "fill"), ("repair",)]
        steps += self.one([], [], [drain], [drain, *repair], [("at", [0], "fill"), drain])
        steps += [("at", silent, "down"), *self.one([], self.use_the_store())]
        return [*steps, ("fill",), RESUME, RESUME]

    @scene(6)
    def call_off_a_move(self):
        """Once one of its nodes lacks what the other has."""
        copied = "ballot", self.one(2, 2, 4) * (self.n + self.added) + self.one(0, 2)
        stall = *self.one(copied, copied, self.halfway()), self.one(DIE, DIE, PAUSE)
        steps = [("down",), *self.growth(1), ("at", [0], "drain", [stall])]
        end = self.one("at_source", "at_source", "at")
        steps += self.one([(end, [0], "empty")], [(end, [0], "fill"), *self.write(A, [])])
        steps += [("repair",), ("fill",), *self.growth(1)]
        steps += [("at", [*range(1, self.one(1, self.m + 1))], self.one("empty", "rot_newest"))]
        leave = self.one([("at", [0], "drain")], [("at", [0], "lose"), ("rebalance",)])
        return [*steps, *leave, RESUME]

    @scene(6)
    def damage_a_new_node(self):
        """Its move is done, and the end of that is being agreed."""
        missed, silent = self.missed_and_silent()
        steps = [("down",), *self.growth(1), ("rebalance",), *self.write_without(missed)[:-1]]
        second_vote = self.random.randrange(2, 4 * (self.n + self.added)) + 2 * self.n
        steps += [
            *self.growth(1),
            ("at", [0], "drain", [("ballot", second_vote, self.one(DIE, PAUSE))]),
        ]
        steps.append(("at", [0], self.one("empty", "empty", "rot_newest")))
        steps += self.one([("repair",)], [("repair",)], [], [("at", silent[:1], "rot_newest")])
        steps += self.one([RESUME], [*self.growth(1), ("rebalance",)])
        return [*steps, ("at", silent, "down"), RESUME]

    @scene(6)
    def wake_a_stale_client(self):
        count = self.one(1, 2, self.m, self.n)
        steps = [("down",), ("use", 1), ("get", A), ("use", 0), *self.growth(count)]
        leaving = tuple(range(count))
        steps += self.one([("rebalance", leaving)], [("lose", *leaving), ("rebalance",)])
        steps += [self.outage(), *self.write(A, []), ("come_back",), self.outage(), ("use", 1)]
        return [*steps, *self.use_the_store(), *self.one([], [("reload", 1)])]

    @scene(6)
    def rebalance_twice_at_once(self):
        stall = self.one(self.halfway(), ("ballot", self.random.randrange(2 * self.n + 2)))
        steps = [("down",), *self.change([(*stall, PAUSE)]), self.one(("down",), self.outage())]
        steps += self.one(
            self.change(self.in_a_rebalance()), [("rebalance", (), [], self.one(0, 1))]
        )
        return [*steps, *self.one([], self.use_the_store()), self.outage(), RESUME]
