"""Pages of a bucket's listing, with nothing left out.

SeaweedFS keeps real folders, and an emptied one lingers. Up to 4.38 it reads only as many entries
of a folder as the page has room for. So empty folders can hide what follows them, while it says
that the listing is complete. A listing with a delimiter shows them, and so tells where to go on.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial

from coopmsr_s3._format.names import FOLDER, LABEL, TREES
from coopmsr_s3._node.bucket import Page, Watch
from coopmsr_s3._node.http.response import Response
from coopmsr_s3._node.s3 import answers
from coopmsr_s3._node.s3.client import Client

_FULL_PAGE = 1000
_KEY_FOLDER = "." + FOLDER

Entries = Callable[[str, str], tuple[list[str], bool]]
"""The files and folders under a prefix that follow a path, and whether there are more."""


class Lister:
    """Its tokens hold the last path, and then any token of the server's."""

    def __init__(self, client: Client, prefix: str) -> None:
        self._client = client
        self._prefix = prefix
        self._seeks: bool | None = None
        self._has_folders: bool | None = None

    def page(
        self, prefix: str, after: str, token: str | None, watch: Watch, limit: int | None
    ) -> Page:
        if token:
            after, _, token = token.partition("\0")
        if not (limit and limit < _FULL_PAGE and self._can_seek(watch)):
            limit = None
        ask = partial(self._ask, prefix, after, token or None, watch, limit)
        page, entries = ask(), cache(partial(self._entries, watch, limit))
        if self._needs_a_check(page, prefix, after, entries, watch):
            check = _Check(page, limit, entries)
            resume = check.find_unread(prefix, after)
            if check.met_a_gap:  # Empty folders that went meanwhile may have taken up the room.
                resume = _Check(page := ask(), limit, entries).find_unread(prefix, after)
            if resume:
                return Page([item for item in page.objects if item.path <= resume], resume + "\0")
        last = page.objects[-1].path if page.objects else after
        return Page(page.objects, page.next_token and f"{last}\0{page.next_token}")

    def _needs_a_check(
        self, page: Page, prefix: str, after: str, entries: Entries, watch: Watch
    ) -> bool:
        """A server that does not name itself shows what it is by a folder after its last page."""
        if not prefix.startswith(TREES) or "." in prefix:  # One key has one folder.
            return False
        if self._has_folders is None and not page.next_token and self._can_seek(watch):
            last = page.objects[-1].path if page.objects else after
            more, _ = entries(prefix, _past(_entry_of(prefix, last)))
            # One that was written just now has something in it.
            if more and not self._ask(more[0], "", None, watch).objects:
                self._has_folders = True
            return bool(more)
        return bool(self._has_folders)

    def _ask(
        self, prefix: str, after: str, token: str | None, watch: Watch, limit: int | None = None
    ) -> Page:
        more = {"continuation-token": token} if token else {}
        response, content = self._request(prefix, "" if token else after, watch, limit, more)
        if (server := response.headers.get("server", "")).startswith("SeaweedFS"):
            self._has_folders = True
        elif server.startswith(("AmazonS3", "MinIO")):
            self._has_folders = False
        return answers.page(content, answers.date(response), len(self._prefix), token)

    def _entries(
        self, watch: Watch, limit: int | None, prefix: str, after: str
    ) -> tuple[list[str], bool]:
        _, content = self._request(prefix, after, watch, limit and limit + 1, {"delimiter": "/"})
        paths, has_more = answers.entries(content, len(self._prefix))
        paths = [path for path in paths if path > after and path != prefix]
        return paths, has_more and bool(paths)

    def _request(
        self, prefix: str, after: str, watch: Watch, limit: int | None, more: dict[str, str]
    ) -> tuple[Response, bytes]:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self._prefix + prefix, **more}
        if limit:
            query["max-keys"] = str(limit)
        if after:
            query["start-after"] = self._prefix + after
        return self._client.call("GET", None, watch, query)

    def _can_seek(self, watch: Watch) -> bool:
        """rclone 1.73 cannot, as it lists by time. Its short pages would hide keys."""
        if self._seeks is None:
            self._seeks = not self._ask(LABEL, LABEL + "~", None, watch).objects
        return self._seeks


class _Check:
    """Goes through the folders that one page covers, as the server did."""

    def __init__(self, page: Page, limit: int | None, entries: Entries) -> None:
        self.met_a_gap = False
        """Whether the page has nothing of some entry."""
        self._paths = [item.path for item in page.objects]
        self._end = self._paths[-1] if page.next_token and self._paths else None
        self._room = max(limit or _FULL_PAGE, len(self._paths))
        self._entries = entries

    def find_unread(self, prefix: str, after: str) -> str | None:
        """Return the path after which the server may have skipped something."""
        entry = _entry_of(prefix, after)
        if _has_subfolders(entry) and (resume := self.find_unread(entry, after)):
            return resume
        previous = _past(entry)
        room = max(1, self._room - bisect_left(self._paths, previous or prefix))
        for count, entry in enumerate(self._walk(prefix, previous)):
            if self._end and entry > self._end:
                break
            if count == room:
                return previous
            first = self._paths[(at := bisect_left(self._paths, entry)) : at + 1]
            self.met_a_gap |= not (first and first[0].startswith(entry))
            if _has_subfolders(entry) and (resume := self.find_unread(entry, "")):
                return resume
            previous = _past(entry)
        return None

    def _walk(self, prefix: str, after: str) -> Iterator[str]:
        while not (self._end and after >= self._end):
            paths, has_more = self._entries(prefix, after)
            yield from paths
            if not has_more:
                return
            after = _past(paths[-1])


def _entry_of(prefix: str, path: str) -> str:
    """The file or folder, directly under the prefix, that the path is in."""
    slash = path.find("/", len(prefix)) if path.startswith(prefix) else -1
    return path if slash < 0 else path[: slash + 1]


def _has_subfolders(entry: str) -> bool:
    return entry.endswith("/") and not entry.endswith(_KEY_FOLDER)


def _past(entry: str) -> str:
    """What sorts just after all that is in it."""
    return entry[:-1] + "0" if entry.endswith("/") else entry
