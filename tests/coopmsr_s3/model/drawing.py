"""Draws histories, as plain data. Each scene is a few steps that often go wrong together."""

import random

from tests.coopmsr_s3.model.history import replay
from tests.coopmsr_s3.model.stage import BUCKET, KEYS, STRIPE, A, B
from tests.coopmsr_s3.model.world import STAGES

SHAPES = [(2, 2), (3, 2), (4, 3), (2, 3)]
GROUPS = [(0,)] * 3 + [(-1,), (1, 2)] * 2 + [(1,), (0, 1), (-1, -2), (0, 1, 2), (1, 2, 3)]
SCENES = 5
DIE, PAUSE, RESUME = ("die",), ("pause",), ("resume",)


def scene(weight):
    def weigh(method):
        method.weight = weight
        return method

    return weigh


class Dice:
    """Some of its puts have a little over `large` bytes."""

    replay = staticmethod(replay)

    def __init__(self, seed, large):
        self.random, self.large = random.Random(seed), large
        self.k, self.m = self.random.choice(SHAPES)
        self.n = self.k + self.m

    def history(self):
        """Return a setting and its steps."""
        methods = [method for kind in type(self).__mro__ for method in vars(kind).values()]
        scenes = [method for method in methods for _ in range(getattr(method, "weight", 0))]
        setting = self.k, self.m, self.skew(), self.one(False, True)
        steps = [("init", self.one(3, 3, 3, 2), self.one(1, 1, STRIPE, 0, None))]
        for _ in range(self.random.randint(2, SCENES)):
            steps += self.random.choice(scenes)(self)
        setting = *setting, self.one(False, True)
        if steps[0][1] == 3 and not self.random.randrange(4):
            steps[0] += (self.race_to_start(),)
        return setting, steps

    def race_to_start(self):
        steps = []
        for _ in range(self.one(2, 3)):
            stage = self.one("ballot", "ballot", "list layouts", "label", "delete")
            trouble = self.one(DIE, PAUSE, PAUSE, PAUSE, self.flake(), ("lose_answer",))
            cues = [(stage, self.random.randrange(self.one(2, 6) * self.n), trouble)]
            steps += [("down", *self.one((), (), (0,), (-1,))), self.first_write(cues)]
            steps += self.one([], [], [RESUME])
        return steps

    def first_write(self, cues):
        return self.one(("put", B, 1, 0, cues), ("try_to_init", cues))

    def one(self, *choices):
        return self.random.choice(choices)

    def key(self):
        return self.one(A, A, A, A, A, B)

    def size(self):
        return self.one(1, 1, 1, self.large, 0)

    def sizes(self):
        return self.one((1,), (1,), (1, 1), (STRIPE, 0))

    def skew(self):
        return self.one(0, 0, 2, 300, -300)

    def group(self):
        return self.one(*GROUPS)

    def outage(self):
        return "down", *self.one((), self.group())

    def damage(self):
        choice, how = self.one(0, 0, 0, *range(8)), self.one("flipped", "unreadable")
        kinds = ("empty", *self.group()), ("rot", self.group(), choice, how)
        return self.one(*kinds, *kinds, self.crack())

    def crack(self):
        return "crack", self.group(), self.random.randrange(8), self.one(0, 1, 1, 2, 99)

    def flake(self):
        return "fail_once", *self.one(self.group(), range(self.n - 1), range(self.n))

    def event(self):
        simple = self.one(DIE, ("lose_answer",), ("truncate",), PAUSE, PAUSE, RESUME, ("wait", 6))
        return self.one(simple, simple, self.outage(), self.damage(), self.flake())

    def moment(self, *stages):
        """Often between two rounds of requests."""
        count = self.one(self.random.randrange(10), self.n * self.random.randrange(4))
        return self.one(*stages or STAGES), count

    def cues(self, *likely):
        """Nothing, anything, or one of the moments at which this command is most at risk."""
        anywhere = [(*self.moment(), self.event()) for _ in range(self.one(1, 2))]
        return self.one([], anywhere, [self.one(*likely)])

    def in_a_write(self):
        return self.cues(
            *(("commit", count, DIE) for count in (1, 1, 2, 3)),
            *(("commit", count, PAUSE) for count in (0, 0, 1, self.n - 1)),
            ("shard", 0, ("truncate",)),
            ("shard", self.n - 1, PAUSE),
        )

    def in_upkeep(self):
        moment = self.moment("mark", "delete", "commit", "list commits", "list")
        return self.cues((*moment, self.one(RESUME, DIE, PAUSE, self.flake())))

    def write(self, key, cues):
        """The steps of any kind of write."""
        return self.one(
            [("put", key, self.size(), self.skew(), cues)],
            [("put", key, self.size(), self.skew(), cues)],
            [("rm", key, self.skew(), cues)],
            [("upload", key, self.sizes()), ("complete", key, self.skew(), cues)],
        )

    def collection(self, *cues):
        return "gc", self.one(0, 0, 600), [*cues, *self.in_upkeep()], self.one(0, 86400)

    @scene(5)
    def any_write(self):
        return [self.outage(), *self.write(self.key(), self.in_a_write())]

    @scene(2)
    def upload_step(self):
        key, cues = self.key(), self.in_a_write()
        step = self.one(
            ("upload", key, self.sizes(), cues),
            ("complete", key, self.skew(), cues),
            ("abort", key, cues),
        )
        return [self.outage(), step]

    @scene(1)
    def complete_again(self):
        """As a client does whose completion failed, at its commit or in closing the upload."""
        key, count = self.key(), self.one(self.random.randrange(1, self.n), self.n - 1)
        failure = self.one(("commit", count, DIE), ("mark", self.n + count - 1, DIE))
        steps = [("down",), ("upload", key, self.sizes()), ("complete", key, 0, [failure])]
        for _ in range(self.one(1, 2)):
            cues = self.cues(*(("mark", self.one(0, 1), event) for event in (DIE, PAUSE)))
            steps += self.one([("put", key, 1)], [("rm", key)], self.write(key, [failure])[-1:], [])
            steps += self.one([], [self.collection()])
            steps.append(self.outage())
            steps.append(self.one(("confirm", key, cues), ("complete", key, 0, cues)))
        return steps

    @scene(2)
    def fail_to_overwrite(self):
        """Most faults start like this."""
        failure = "put", A, 1, self.skew(), [("commit", self.one(1, 2), DIE)]
        then = self.one(
            [("down", *self.group()), ("put", A, 1)],
            [("down",), ("empty", *self.group())],
            [("down",), ("rot", self.group(), 0, "flipped")],
        )
        return [("down", *self.one((), (-1,), (-1, -2))), failure, *then]

    @scene(2)
    def overtake(self):
        """A write is held while another goes by, and perhaps while gc does, an hour apart."""
        hold = self.one(("commit", self.one(0, 1, self.n - 1)), ("shard", self.n - 1), ("mark", 1))
        steps = [("down",), *self.write(A, [(*hold, PAUSE)])]
        steps += self.one([("rm", A)], [("rm", A)], self.write(A, []), [])
        for _ in range(self.one(0, 0, 1, 2)):
            steps += [("gc", 0, [], self.one(0, 86400)), ("wait", self.one(0, 4000))]
        return [*steps, RESUME]

    @scene(1)
    def outlast_a_mark(self):
        """gc is cut off as it takes the mark away, and the node that keeps it goes down."""
        hold = self.one(("mark", self.n - 1), ("shard", 1))
        steps = [("down",), ("gc", 0), *self.write(A, [(*hold, PAUSE)]), ("gc", 0), ("wait", 4000)]
        return [*steps, ("gc", 0, [("delete", self.n - 1, DIE)]), ("down", -1), RESUME]

    @scene(2)
    def race_gc(self):
        held = self.write(A, [("commit", self.one(0, 1), PAUSE)])
        moment = self.moment("mark", "mark", "list commits", "delete")
        return [("down",), *held, self.collection((*moment, RESUME))]

    @scene(1)
    def doubt_in_gc(self):
        """Nodes miss a listing of manifests, and are back before gc has done with the key."""
        steps = [("down", *self.one((), (-1,)))]
        for key in self.one([A], [B], KEYS):
            steps += [("upload", key, self.sizes()), ("complete", key)]
        cues = [(*self.moment("list commits"), self.flake()), (*self.moment(), ("wait", 6))]
        return [*steps, ("down",), ("gc", 0, cues)]

    @scene(1)
    def replace_nodes(self):
        """A put labels them, and then others go down before any repair has ended."""
        count, silent = self.one(1, 2, 3), self.one(1, 2, 3)
        silence = "down", *range(count, count + silent)
        missed = self.one([], [("down", -1), *self.write(A, [])])
        replacement = [("down",), ("empty", *range(count)), ("put", B, 1)]
        return [*missed, *replacement, silence, self.one(("get", A), ("repair",))]

    @scene(1)
    def mend_indexes(self):
        """Other nodes go down while the mended ones have not been refilled."""
        crack = self.one(self.crack(), ("crack", (0,), self.random.randrange(1, 4), 1))
        steps = [("down", *self.one((), (-1,))), *self.write(A, []), ("down",), crack]
        steps.append(("repair", False, self.cues(("list commits", 0, DIE), ("commit", 0, DIE))))
        outage = self.one(self.outage(), ("down", *range(1, self.m + 1)))
        return [*steps, outage, self.one(("get", A), ("repair",), self.collection())]

    @scene(3)
    def folder(self):
        """It is often run again, as its errors advise."""
        changed = self.one((), (A,), KEYS)
        command = self.one(("put_folder", changed), ("rm_folder",))
        again = [("put_folder", ()) if len(command) > 1 else command]
        failure = [("commit", self.random.randrange(1, self.n), DIE)]
        cues = self.one(self.in_a_write(), failure)
        return [self.outage(), (*command, cues), *self.one([], again, [self.outage(), *again])]

    @scene(2)
    def bucket(self):
        """It is emptied and deleted. A change to a key in it fails, or goes by meanwhile."""
        failure = [("commit", self.random.randrange(1, self.n), DIE)]
        steps = [("down",), ("put", BUCKET, 0), ("rm", B), ("rm", A, 0, self.one([], failure))]
        steps += self.one([], [], self.write(A, failure), [("upload", A, self.sizes())])
        pause = (*self.moment("list commits", "commit", "mark"), PAUSE)
        steps += [self.outage(), ("delete_bucket", self.one([], self.cues(pause, *failure)))]
        return [*steps, *self.one([], [*self.write(A, []), RESUME], [("delete_bucket",)])]

    @scene(1)
    def run_out_of_room(self):
        full = "fill", *self.one(self.group(), range(self.n))
        at_once = [full, *self.write(self.key(), self.one([], self.in_a_write()))]
        midway = self.write(self.key(), [(self.one("shard", "commit"), self.one(0, 0, 1), full)])
        steps = [("down",), *self.one(at_once, midway)]
        steps.append(self.one(("purge", self.key(), self.in_upkeep()), self.collection()))
        return [*steps, ("fill",)]

    @scene(1)
    def purge_a_failed_completion(self):
        """The nodes are full, and some miss a read or a deletion. Then the client tries again."""
        failure = "commit", self.one(1, 1, self.n), DIE
        miss = self.one("read", "delete"), self.one(0, 0, 1, self.n), self.flake()
        steps = [("down",), ("upload", A, self.sizes()), ("complete", A, 0, [failure])]
        steps += [("fill", *range(self.n)), ("purge", A, self.one([miss], self.cues(miss)))]
        return [*steps, ("fill",), *self.one([], [("put", A, 1)]), ("complete", A)]

    @scene(1)
    def purge_several_versions(self):
        """The nodes are full, and do not all have the same."""
        steps = [("down",), *self.one([], [("rm", A), ("put", A, self.size())])]
        steps += [("down", *self.one((), (0,), (-1,))), *self.write(A, []), ("down",)]
        steps += self.one([], self.write(A, [("commit", 1, DIE)]))
        trouble = *self.moment("delete"), self.one(self.flake(), self.flake(), DIE)
        return [*steps, ("fill", *range(self.n)), ("purge", A, [trouble]), ("fill",), self.outage()]

    @scene(2)
    def read(self):
        cues = self.cues(("read", 1, PAUSE))
        command = self.one(("get", self.key()), ("get_versions",), ("get_folder",))
        return [self.outage(), (*command, cues)]

    @scene(2)
    def repair(self):
        return [self.outage(), ("repair", self.one(False, True), self.in_upkeep())]

    @scene(3)
    def gc(self):
        command = self.one(*[self.collection()] * 5, ("purge", self.key(), self.in_upkeep()))
        return [("down",), ("wait", self.one(0, 900, 4000)), command]

    @scene(2)
    def suffer(self):
        return [self.outage(), self.one(self.damage(), self.damage(), RESUME)]
