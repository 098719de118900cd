"""The index's tables, and every statement on them.

A query answers in one row. Python gives up the GIL for each, and beside a busy thread that can
take milliseconds.
"""

import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from sqlite3 import Connection
from urllib.parse import quote

from coopmsr_s3._node.folder import files
from coopmsr_s3._node.folder.index.records import Record, damaged

PAGE_SIZE = 4096
END = "\U0010ffff"
"""Follows every path."""

_HEADER = b"SQLite format 3\0" + PAGE_SIZE.to_bytes(2, "big") + b"\1\1"
_SCHEMA = f"""
    PRAGMA page_size = {PAGE_SIZE};
    PRAGMA auto_vacuum = FULL;
    CREATE TABLE names (path TEXT PRIMARY KEY, facts TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE bodies (id INTEGER PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE files (name TEXT PRIMARY KEY) WITHOUT ROWID;
"""
_LINES = "SELECT count(*), CAST(group_concat(path || ' ' || facts, char(10)) AS BLOB) FROM"
_FORWARDS = f"{_LINES} (SELECT * FROM names WHERE path >= ?1 ORDER BY path LIMIT ?2)"
_BACKWARDS = f"{_LINES} (SELECT * FROM names WHERE path < ?1 ORDER BY path DESC LIMIT ?2)"
# It also takes the row at which the search stops, since damage may be what stopped it.
_RANGE = f"""{_LINES} (SELECT * FROM names WHERE path >= ?1 ORDER BY path LIMIT 1 + (
    SELECT count(*) FROM (SELECT 1 FROM names WHERE path >= ?1 AND path < ?2 LIMIT ?3)))"""
_FIRST = "FROM names WHERE path >= ?1 ORDER BY path LIMIT 1"
_LINE = "CAST(path || ' ' || facts AS BLOB)"
# Its row is the last number of the facts, before their checksum.
_ROW = "substr(facts, 1 + length(rtrim(substr(facts, 1, length(facts) - 9), '0123456789')))"
_WITH_CONTENT = f"""SELECT {_LINE}, (SELECT CAST(content AS BLOB) FROM bodies
    WHERE path = ?1 AND id = CAST({_ROW} AS INTEGER)) {_FIRST}"""


def connect(path: str) -> Connection:
    """The caller does all the locking. It never creates the file."""
    address = f"file:{quote(os.fsencode(path))}?mode=rw&vfs=unix-none"
    return sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)


def create(path: str) -> Connection:
    """Replace the file with an empty index, which is safe only once the caller has synced it."""
    with files.opened(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC):
        database = connect(path)
    database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {_SCHEMA}")
    return database


def configure(database: Connection) -> None:
    """A write-ahead log would be quicker, but SQLite maps its index into memory. A disk that
    failed would then kill the process, with SIGBUS.

    The first read undoes what a crash left half done. Only in exclusive mode does it then keep the
    journal, and with that its room. The last read leaves that mode.
    """
    database.executescript("""
        PRAGMA locking_mode = EXCLUSIVE;
        PRAGMA journal_mode = PERSIST;
        PRAGMA synchronous = FULL;
        PRAGMA mmap_size = 0;
        PRAGMA cell_size_check = ON;
        PRAGMA secure_delete = OFF;
        PRAGMA temp_store = MEMORY;
        PRAGMA locking_mode = NORMAL;
        SELECT 1 FROM sqlite_master;
    """)


def has_header(descriptor: int) -> bool:
    return os.pread(descriptor, len(_HEADER), 0) == _HEADER


def has_tables(database: Connection) -> bool:
    query = "SELECT group_concat(sql || ';' || rootpage, '') FROM sqlite_master"
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(_SCHEMA)
        return bool(database.execute(query).fetchone() == model.execute(query).fetchone())


def first_page(path: str) -> bytes:
    """Of this index, without its count of pages."""
    with files.opened(path) as file:
        page = os.pread(file, PAGE_SIZE, 0)
    return page[:28] + bytes(4) + page[32:]


def just_after(path: str) -> str:
    return path + "\1"


def between(database: Connection, first: str, end: str, limit: int) -> list[Record]:
    """Up to `limit` records and one more, in order, whose paths are from `first` up to `end`."""
    found = _records(database, _RANGE, first, end, limit)
    if (found and found[0].path < first) or (len(found) > 1 and found[-2].path >= end):
        raise damaged()
    return [record for record in found if record.path < end]


def starting_at(database: Connection, first: str, limit: int) -> list[Record]:
    found = _records(database, _FORWARDS, first, limit)
    if found and found[0].path < first:
        raise damaged()
    return found


def ending_before(database: Connection, end: str, limit: int) -> list[Record]:
    found = _records(database, _BACKWARDS, end, limit)
    if found and found[-1].path >= end:
        raise damaged()
    return found


def find(database: Connection, path: str) -> Record | None:
    (line,) = database.execute(f"SELECT {_LINE} {_FIRST}", [path]).fetchone() or [b""]
    return _record_of(path, line)


def find_with_content(database: Connection, path: str) -> Record | bytes | None:
    """The record only if its body is in a file. Each statement makes SQLite look for a journal."""
    line, content = database.execute(_WITH_CONTENT, [path]).fetchone() or (b"", None)
    record = _record_of(path, line)
    return record if not record or record.file else _checked(content, record)


def content_of(database: Connection, record: Record) -> bytes:
    query = "SELECT CAST(content AS BLOB) FROM bodies WHERE id = ?"
    (content,) = database.execute(query, [record.row]).fetchone() or [None]
    return _checked(content, record)


def unknown_files(database: Connection, names: Sequence[str]) -> set[str]:
    marks = ",".join("?" * len(names))
    query = f"SELECT group_concat(name) FROM files WHERE name IN ({marks})"
    return set(names).difference((database.execute(query, names).fetchone()[0] or "").split(","))


def add(database: Connection, record: Record, content: bytes) -> None:
    if record.file:
        database.execute("INSERT INTO files VALUES (?)", [record.file])
    row = content and database.execute("INSERT INTO bodies VALUES (NULL, ?)", [content]).lastrowid
    facts = record._replace(row=row or 0).facts()
    database.execute("INSERT INTO names VALUES (?, ?)", [record.path, facts])


def remove(database: Connection, record: Record) -> None:
    if record.file:
        database.execute("DELETE FROM files WHERE name = ?", [record.file])
    if record.row:
        database.execute("DELETE FROM bodies WHERE id = ?", [record.row])
    if database.execute("DELETE FROM names WHERE path = ?", [record.path]).rowcount != 1:
        raise damaged()


def _record_of(path: str, line: bytes | None) -> Record | None:
    """Given the first line from that path on, which is empty if there is none."""
    if line == b"":
        return None
    if line is None or (record := Record.load(line)).path < path:
        raise damaged()
    return record if record.path == path else None


def _checked(content: object, record: Record) -> bytes:
    if not record.row:
        return b""
    if not isinstance(content, bytes) or len(content) != record.size:
        raise damaged()
    return content


def _records(database: Connection, query: str, *arguments: object) -> list[Record]:
    count, lines = database.execute(query, arguments).fetchone()
    found = sorted(map(Record.load, lines.split(b"\n"))) if lines else []
    if len({record.path for record in found}) != count:
        raise damaged()
    return found
