"""All that the store asks of a server or a folder: one attempt at each of a few requests."""

import errno
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple, Protocol

from coopmsr_s3._errors import NodeFailure

FULL_PAGE = 1000
_OUR_OWN_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)

Watch = Callable[[int, float], None]
"""Hears of bytes on the wire, and of the seconds that they took. It may raise to end a request."""


class Trouble(Enum):
    SILENT = auto()
    """Nothing came within the timeout."""
    BROKEN = auto()
    """No connection, or no sensible answer on it."""
    BUSY = auto()
    """The server asks us to slow down."""
    UNREADABLE = auto()
    """The server tried, and failed or broke off. It may have lost this one object."""
    FORBIDDEN = auto()
    """Some servers also say this of an object that is not there."""
    REFUSED = auto()
    """Another attempt would get the same answer."""

    @property
    def lasts(self) -> bool:
        return self in (Trouble.FORBIDDEN, Trouble.REFUSED)


class AttemptFailed(Exception):
    """`cause` completes "node 3 ...", and never quotes the server, which can quote a signature."""

    def __init__(self, trouble: Trouble, cause: str, retry_after: float = 0) -> None:
        super().__init__(cause)
        self.trouble = trouble
        self.retry_after = retry_after


def raise_if_ours(error: Exception) -> None:
    """What this machine has run out of is no node's fault."""
    if isinstance(error, MemoryError):
        raise error
    if isinstance(error, OSError) and error.errno in _OUR_OWN_FAULTS:
        raise OSError(error.errno, f"{error.strerror} on this machine") from None


class ListedObject(NamedTuple):
    path: str
    size: int
    etag: str
    modified: datetime
    written: float
    """When, on this machine's monotonic clock. It comes from the node's own clock alone."""
    archive_class: str | None = None
    """Its storage class, if that is one whose objects must be restored before they are read."""
    is_unreadable: bool = False
    """Whether the node knows that it cannot read it now."""


def archived(storage_class: str | None) -> str:
    return (
        f"has moved objects to the storage class {storage_class or 'of an archive'}, where they "
        "cannot be read. Restore them, and change the bucket's lifecycle rule"
    )


class Page(NamedTuple):
    objects: list[ListedObject]
    next_token: str | None


class Entries(NamedTuple):
    """Files, and folders with their closing slash."""

    paths: list[str]
    has_more: bool


class Span(NamedTuple):
    """Bytes from `first` up to `end`, as in a slice."""

    first: int
    end: int


class Body(NamedTuple):
    span: Span | None
    """What is being sent, unless that is the whole object."""
    object_size: int | None
    readinto: Callable[[memoryview], int]
    """Fills the buffer, or as much of it as the body has left."""
    refusal: Exception | None = None
    """What to raise unless these bytes may be the object's own: they spell an error, and the server
    has not said that they are an object.
    """


class Condition(NamedTuple):
    devices: frozenset[str] = frozenset()
    """This machine's disks that it lies on."""
    fault: NodeFailure | None = None
    """Why it takes no writes, though it may serve reads."""


class Leftovers(NamedTuple):
    """What takes up room under no name."""

    files: int = 0
    size: int = 0


class Clock(Protocol):
    @property
    def clock_offset(self) -> float | None:
        """How far, at least, the server's clock led our monotonic one when it last answered."""


class Bucket(Clock, Protocol):
    """Paths are relative to the node's prefix. Each request may raise AttemptFailed, or a
    NodeFailure that no second attempt can change.
    """

    @property
    def keeps_empty_folders(self) -> bool | None:
        """None if the server does not say what it is. If False, `list_folder` is never called."""

    @property
    def counts_hidden_names(self) -> bool:
        """Whether what a delete marker hides takes up room in a page. Any read shows it."""

    @property
    def is_at_hand(self) -> bool:
        """Whether it can serve reads in a hurry. See `hurry.py`."""

    def create(self) -> None: ...

    def write(self, path: str, content: bytes | memoryview, watch: Watch) -> bool:
        """Return False if the answer may be that of a proxy, which did not pass the write on."""

    def write_soon(self, path: str, content: bytes | memoryview) -> Future[bool] | None:
        """A cheaper way for anything but the label, if it has one. Unless the result is True, and
        comes in good time, the caller cancels it and uses `write`.
        """

    def read(self, path: str, span: Span | None, watch: Watch) -> AbstractContextManager[Body]:
        """Raises Absent if there is no such object, and Damaged if it ends before the span."""

    def list_page(
        self, prefix: str, after: str, token: str | None, watch: Watch, limit: int | None = None
    ) -> Page:
        """Paths in order, from the first that follows `after`. The `limit` is a wish."""

    def list_folder(self, prefix: str, after: str, watch: Watch, limit: int | None) -> Entries:
        """What lies directly under the prefix and follows `after`, in order, even if empty."""

    def delete(self, path: str, watch: Watch) -> None:
        """Free the object's space, or raise Retained. One that is not there is no error."""

    def inspect(self) -> Condition: ...

    def mend(self, vet_label: Callable[[bytes], None]) -> bool:
        """Make it usable after IndexDamaged. It then has no label, and the result says whether it
        may lack other names too. `vet_label` first sees the label that it had, and may raise.
        """

    def free_leftovers(self, *, dry_run: bool) -> Leftovers: ...

    def let_go(self) -> None:
        """Close what would keep a disk from being unmounted. The next request opens it again."""

    def close(self) -> None: ...
