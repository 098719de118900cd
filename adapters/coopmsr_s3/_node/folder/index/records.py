"""What is known of one object, as a line that proves itself."""

from typing import NamedTuple

import xxhash

from coopmsr_s3._errors import IndexDamaged


def damaged() -> IndexDamaged:
    return IndexDamaged("has a damaged index. Run `coopmsr repair`")


class Record(NamedTuple):
    path: str
    size: int
    digest: str
    modified: int
    """In microseconds since 1970."""
    file: str = ""
    """The name of the file that has its body."""
    row: int = 0
    """Or else, unless it is empty, where the index has its body."""

    def facts(self) -> str:
        """All but the path, and a checksum that covers the path too."""
        facts = f"{self.size} {self.digest} {self.modified} {self.file or '-'} {self.row}"
        return f"{facts} {_checksum(f'{self.path} {facts}'.encode()).decode()}"

    def dump(self) -> bytes:
        return f"{self.path} {self.facts()}".encode()

    @classmethod
    def load(cls, line: bytes) -> "Record":
        """SQLite has no checksums, so without ours a flipped bit would pass for another name."""
        text, _, checksum = line.rpartition(b" ")
        if _checksum(text) != checksum:
            raise damaged()
        path, size, digest, modified, file, row = text.decode().rsplit(" ", 5)
        return cls(path, int(size), digest, int(modified), file.strip("-"), int(row))


def _checksum(text: bytes) -> bytes:
    return b"%08x" % xxhash.xxh32_intdigest(text)
