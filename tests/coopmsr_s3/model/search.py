"""Runs many histories, and cuts one that fails down to steps that can be pasted into a test."""

from tests.coopmsr_s3.model.drawing import Dice
from tests.coopmsr_s3.model.history import replay
from tests.coopmsr_s3.model.stage import STRIPE


def explore(histories, seed, new_buckets=None, *, shrink=True, large=STRIPE, dice=Dice):
    for number in range(histories):
        setting, steps = dice(f"{seed} {number}", large).history()
        try:
            dice.replay(setting, steps, new_buckets and new_buckets(sum(setting[:2])))
        except Exception as error:
            steps = shorten(setting, steps, _kind(error), dice.replay) if shrink else steps
            story = f"history {number} of seed {seed}: replay({setting}, {steps})"
            raise AssertionError(f"{error!r} in {story}") from error


def shorten(setting, steps, kind, replay=replay):
    for shorter in _one_less(steps):
        try:
            replay(setting, shorter)
        except Exception as error:
            if _kind(error) == kind:
                return shorten(setting, shorter, kind, replay)
    return steps


def _one_less(steps):
    """Without one step, or one cue. The first step starts the store."""
    for at, step in list(enumerate(steps))[:0:-1]:
        yield steps[:at] + steps[at + 1 :]
        for place, cues in enumerate(step):
            for cue in cues if isinstance(cues, list) else ():
                fewer = (*step[:place], [c for c in cues if c is not cue], *step[place + 1 :])
                yield [*steps[:at], fewer, *steps[at + 1 :]]


def _kind(error):
    return type(error), str(error)[:12]
