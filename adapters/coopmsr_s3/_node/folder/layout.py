"""Where a folder keeps what, and whether it is a node at all."""

import errno
import fcntl
import os
import re

from coopmsr_s3._errors import NodeRefused
from coopmsr_s3._node.folder import faults, files
from coopmsr_s3._node.folder.index import tables

FORMAT = 1
_HOME = f"format-{FORMAT}"
_UNFINISHED = ".new"
_OF_THE_FILE_SYSTEM = "lost+found"


class Layout:
    """All that the node holds is in its `home`, which appears in one step."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.home = os.path.join(folder, _HOME)
        self.bodies = os.path.join(self.home, "bodies")
        self.index = os.path.join(self.home, "index.sqlite")
        self.journal = self.index + "-journal"
        self.label_copy = os.path.join(self.home, "label")
        self.damage_note = os.path.join(self.home, "damaged")
        self.new_index = self.index + _UNFINISHED
        self.damaged_index = self.index + ".damaged"

    def is_empty(self) -> bool:
        """Raises NodeRefused unless the folder is empty, or a node that this release knows."""
        try:
            names = set(os.listdir(self.folder)) - {_HOME + _UNFINISHED, _OF_THE_FILE_SYSTEM}
        except FileNotFoundError:
            raise faults.missing() from None
        except OSError as error:
            if error.errno in (errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
                raise NodeRefused(f"cannot be a folder: {error.strerror}. Check its path") from None
            raise
        for name in names:
            if (home := re.fullmatch(r"format-([0-9]{1,9})", name)) and int(home[1]) > FORMAT:
                raise NodeRefused(f"is a folder of format {home[1]}. Upgrade coopmsr")
        if names and _HOME not in names:
            raise NodeRefused(
                f"holds other files, such as {min(names)!r}. Give the node an empty folder"
            )
        return not names

    def create_folder(self) -> None:
        absent = [self.folder]
        while not os.path.lexists(parent := os.path.dirname(absent[-1])):
            absent.append(parent)
        for link in (self.folder, parent):
            if os.path.islink(link) and not os.path.exists(link):
                raise NodeRefused(f"is behind the link {link}, which leads nowhere. Mount its disk")
        try:
            for path in reversed(absent):
                files.make_folder(path)
        except (FileNotFoundError, PermissionError) as error:
            raise NodeRefused(
                f"cannot be created in {parent}: {error.strerror}. Create it yourself, and give it "
                "to the store's user"
            ) from None

    def copy_label(self, content: bytes) -> None:
        """It tells whose the folder is, if the index is damaged."""
        files.write_short(self.label_copy, content)
        files.sync(self.home)

    def create_home(self) -> None:
        """It takes over what a crash left of an earlier attempt."""
        draft = self.home + _UNFINISHED
        with files.opened(self.folder) as folder:
            fcntl.flock(folder, fcntl.LOCK_EX)
            if self.is_empty():
                files.make_folder(draft)
                index = self.index.replace(self.home, draft, 1)
                tables.create(index).close()
                files.sync(index)
                files.sync(draft)
                os.rename(draft, self.home)
                os.fsync(folder)
