"""Stands in for a node that is not to be contacted, or whose address is not known."""

from typing import Any, NoReturn

from coopmsr_s3._errors import NodeRefused


class AbsentBucket:
    clock_offset = None
    keeps_empty_folders = counts_hidden_names = is_at_hand = False

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NodeRefused(self._cause)

    create = write = read = list_page = list_folder = delete = _refuse
    inspect = mend = free_leftovers = _refuse

    def write_soon(self, path: str, content: bytes | memoryview) -> None:
        return None

    def close(self) -> None:
        pass

    let_go = close
