"""What the store raises. Messages name the cause and the next step, and hold no secret."""

from typing import Literal

MAKE_ROOM = "Give it room, or free some with `coopmsr gc` or `coopmsr rm --purge KEY`"
PUT_AGAIN = "Put the object again from another source, with `put` or `put -r --force`"


class StoreError(Exception):
    """The base of every error that the store raises."""


class ConfigError(StoreError):
    """The config is wrong, or does not describe the nodes that it points to."""


class ArgumentError(StoreError, ValueError):
    """A key, range or option is not acceptable."""


class DigestError(ArgumentError):
    """A source does not have the MD5 that was given for it. Nothing was stored."""


class NotFoundError(StoreError):
    """No object has this key, or no upload this id."""


class ConditionError(StoreError):
    """A conditional write was refused, and will never count.

    The `reason` is that an object "exists", that its ETag "differs", that it is "missing", or a
    "conflict" with other writes, after which the same call may succeed.
    """

    def __init__(
        self, message: str, reason: Literal["exists", "differs", "missing", "conflict"] = "conflict"
    ) -> None:
        super().__init__(message)
        self.reason = reason


class UnavailableError(StoreError):
    """Too few nodes answered. Nothing is known to be lost."""


class DataLostError(StoreError):
    """The nodes answered, and what they hold is not enough to recover the object."""


class NodeFailure(StoreError):
    """One node gave no usable answer, so nothing is known about what it holds."""

    def copy(self) -> "NodeFailure":
        """Without the traceback, which holds on to buffers."""
        return type(self)(str(self))


class Damaged(StoreError):
    """One node answered, and what it holds under this name is wrong."""


class Absent(Damaged):
    """One node answered that it holds nothing under this name."""


class NodeRefused(NodeFailure):
    """It will go on failing until somebody changes something."""


class NoSuchBucket(NodeRefused):
    pass


class IndexDamaged(NodeRefused):
    """A folder cannot tell all that it holds, until `repair` has mended it."""


class NodeFull(NodeRefused):
    """It takes no more writes, and may still serve reads and deletions."""


class FullOnRetry(NodeFull):
    """It refused a write that had been sent before. That earlier attempt may still land."""


class TooSlow(NodeFailure):
    """It crawls, while enough others are fast."""


class Lagging(TooSlow):
    """A reader has stopped waiting for it, and may yet turn to it if no other will do."""


class Unreadable(NodeFailure):
    """It serves other objects and keeps failing on this one. That is worth a rebuild, but is no
    proof of loss.
    """


class Retained(StoreError):
    """One node keeps an object's bytes, because of a lock or a permission."""
