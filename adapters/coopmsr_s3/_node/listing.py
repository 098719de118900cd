"""Pages of a node's listing, with nothing left out.

SeaweedFS keeps real folders, and an emptied one lingers. Up to 4.38 it reads only as many entries
of a folder as the page has room for. So empty folders can hide what follows them, while it says
that the listing is complete. A listing with a delimiter shows them, and so tells where to go on.

In a bucket with versions, so do the names that delete markers hide, and no plain listing shows
those. Its listing of versions does, but reads the whole folder for each lookup. So we ask for more
than we need, and believe only the start of the answer.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial

from coopmsr_s3._format.names import FOLDER, TREES
from coopmsr_s3._node.bucket import FULL_PAGE, Bucket, Entries, Page, Watch
from coopmsr_s3._node.retry import Retrier

_KEY_FOLDER = "." + FOLDER
_WIDEST_PAGE = 10_000
_MOST_HIDDEN = 1000

ListFolder = Callable[[str, str], Entries]


class Lister:
    """A token of its own holds the last path, a NUL, and any token of the server's."""

    def __init__(self, bucket: Bucket, retrier: Retrier, new_watch: Callable[[], Watch]) -> None:
        self._bucket, self._retrier, self._new_watch = bucket, retrier, new_watch
        self._has_met_an_empty_folder = False

    def page(self, prefix: str, after: str, token: str | None, limit: int | None) -> Page:
        if token and "\0" in token:
            after, token = token.split("\0")
        is_a_scan = prefix.startswith(TREES) and "." not in prefix  # One key has one folder.
        limit = limit and min(limit, FULL_PAGE)
        if not self._bucket.counts_hidden_names:
            ask = partial(self._ask, prefix, after, token or None, limit)
        elif is_a_scan:
            ask = partial(self._ask_with_room, prefix, after, limit or FULL_PAGE)
        else:
            return self._look_up_with_room(prefix, after, token or None)
        page = ask()
        if not is_a_scan or self._bucket.keeps_empty_folders is False:
            return page
        entries = cache(partial(self._list_folder, limit and limit + 1))
        if self._needs_a_check(page, prefix, after, entries):
            check = _Check(page, limit, entries)
            resume = check.find_unread(prefix, after)
            if check.met_a_gap:  # Empty folders that went meanwhile may have taken up the room.
                resume = _Check(page := ask(), limit, entries).find_unread(prefix, after)
            if resume:
                return Page([item for item in page.objects if item.path <= resume], resume + "\0")
        return Page(page.objects, page.next_token and f"{_last(page, after)}\0{page.next_token}")

    def _needs_a_check(self, page: Page, prefix: str, after: str, entries: ListFolder) -> bool:
        """A server that does not name itself shows what it is by a folder after its last page."""
        if self._bucket.keeps_empty_folders or self._has_met_an_empty_folder:
            return True
        if page.next_token:
            return False
        more = entries(prefix, _past(_entry_of(prefix, _last(page, after)))).paths
        if more and not self._ask(more[0], "", None, None).objects:  # Or it was just written.
            self._has_met_an_empty_folder = True
        return bool(more)

    def _ask(self, prefix: str, after: str, token: str | None, limit: int | None) -> Page:
        return self._retrier.run(
            lambda: self._bucket.list_page(prefix, after, token, self._new_watch(), limit), prefix
        )

    def _ask_past(self, prefix: str, after: str, token: str | None, limit: int) -> Page:
        """Of a server that counts hidden names, and also repeats `after`."""
        page = self._ask(prefix, after, token, limit)
        return Page([item for item in page.objects if item.path > after], page.next_token)

    def _ask_with_room(self, prefix: str, after: str, count: int) -> Page:
        """Only an empty page ends the listing. Any other has a token, which is never sent."""
        for room in (count + _MOST_HIDDEN, _WIDEST_PAGE):
            objects = self._ask_past(prefix, after, None, room).objects
            if len(objects) >= count:
                break
        return Page(objects[:count], "more" if objects else None)

    def _look_up_with_room(self, prefix: str, after: str, token: str | None) -> Page:
        """A page with room to spare ends it, so that most keys take one request."""
        page = self._ask_past(prefix, after, token, _WIDEST_PAGE)
        count = _WIDEST_PAGE - _MOST_HIDDEN
        objects = page.objects[:count]
        return Page(objects, objects[-1].path + "\0" if len(objects) == count else page.next_token)

    def _list_folder(self, limit: int | None, prefix: str, after: str) -> Entries:
        def ask(room: int | None) -> Entries:
            return self._retrier.run(
                lambda: self._bucket.list_folder(prefix, after, self._new_watch(), room), prefix
            )

        if not self._bucket.counts_hidden_names:
            return ask(limit)
        count = limit or FULL_PAGE
        paths, has_more = ask(count + _MOST_HIDDEN)
        return Entries(paths[:count], has_more or len(paths) >= count)


class _Check:
    """Goes through the folders that one page covers, as the server did."""

    def __init__(self, page: Page, limit: int | None, entries: ListFolder) -> None:
        self.met_a_gap = False
        """Whether the page has nothing of some entry."""
        self._paths = [item.path for item in page.objects]
        self._end = self._paths[-1] if page.next_token and self._paths else None
        self._room = max(limit or FULL_PAGE, len(self._paths))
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


def _last(page: Page, after: str) -> str:
    return page.objects[-1].path if page.objects else after


def _entry_of(prefix: str, path: str) -> str:
    """The file or folder, directly under the prefix, that the path is in."""
    slash = path.find("/", len(prefix)) if path.startswith(prefix) else -1
    return path if slash < 0 else path[: slash + 1]


def _has_subfolders(entry: str) -> bool:
    return entry.endswith("/") and not entry.endswith(_KEY_FOLDER)


def _past(entry: str) -> str:
    """What sorts just after all that is in it."""
    return entry[:-1] + "0" if entry.endswith("/") else entry
