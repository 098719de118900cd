"""Writes and reads S3's XML."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from coopmsr_gateway._protocol.errors import S3Error

MAX_XML_SIZE = 4 << 20
DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'

Fields = Iterable[tuple[str, Any]]
"""Elements and their contents: text, a number, a time, or more fields. None leaves one out."""

_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
# Markup takes far more memory once it is parsed, so a body may have little more than S3's need.
_MOST_ELEMENTS = 100_000
_MOST_NAMES = 100
_MOST_DEPTH = 8
_LONGEST_TEXT = 1024  # S3's longest key. An answer may repeat it, at six times the size.
_SLICE = 16 << 10
_LONGEST_MARKUP = 2 * _SLICE
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"})


class Exact(str):
    """Text that a client will act on. What XML 1.0 forbids is written as S3 writes it, so that a
    parser fails rather than give another key. In all other text it is replaced.
    """


def write(root: str, fields: Fields | str) -> bytes:
    namespace = "" if root == "Error" else f' xmlns="{_NAMESPACE}"'
    # Field by field, since one wide character makes a whole string take four bytes for each.
    contents = [fields] if isinstance(fields, str) else ([field] for field in fields)
    pieces = (_content(content).encode() for content in contents)
    return b"".join([DECLARATION, f"<{root}{namespace}>".encode(), *pieces, f"</{root}>".encode()])


def read(body: bytes, root: str) -> Element:
    """Tags lose their prefix, and attributes are dropped."""
    # Namespaces stay unresolved, or each name would get its own copy of a namespace of any length.
    parser, builder = expat.ParserCreate(), _BoundedBuilder()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_dtd
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.tree.data
    try:
        # In slices, since the parser takes in all of a tag's attributes before it reports any.
        parsed = 0
        for start in range(0, len(body), _SLICE):
            if start - parsed > _LONGEST_MARKUP:
                raise malformed("a tag or a comment is too long")
            parser.Parse(body[start : start + _SLICE], False)
            parsed = max(parsed, parser.CurrentByteIndex)
        parser.Parse(b"", True)
    except (expat.ExpatError, ValueError, LookupError):
        raise malformed("it is not well-formed") from None
    tree = builder.tree.close()
    if tree.tag != root:
        raise malformed(f"its root must be {root}")
    return tree


def texts(element: Element) -> dict[str, str]:
    """Of an element whose children hold only text, and are each there once."""
    found = {child.tag: child.text or "" for child in element}
    if len(found) < len(element) or any(len(child) for child in element):
        raise malformed(f"{element.tag} must hold each field once, as text")
    return found


def malformed(why: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML is refused: {why}.")


class _BoundedBuilder:
    def __init__(self) -> None:
        self.tree = TreeBuilder()
        self._tags: dict[str, str] = {}
        self._attributes: set[str] = set()
        self._elements = 0
        self._depth = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = self._tags.setdefault(name, name.rpartition(":")[2])
        self._attributes.update(attributes)
        self._elements += 1
        self._depth += 1
        if len(self._tags) + len(self._attributes) > _MOST_NAMES:
            raise malformed(f"it has more than {_MOST_NAMES} names of tags and attributes")
        if self._elements > _MOST_ELEMENTS:
            raise malformed(f"it has more than {_MOST_ELEMENTS:,} elements")
        if self._depth > _MOST_DEPTH:
            raise malformed(f"it is more than {_MOST_DEPTH} elements deep")
        self.tree.start(tag, {})

    def end(self, name: str) -> None:
        self._depth -= 1
        element = self.tree.end(self._tags[name])
        if not len(element) and len(element.text or "") > _LONGEST_TEXT:
            raise malformed(f"{element.tag} has more than {_LONGEST_TEXT:,} characters")


def _refuse_dtd(*_: object) -> None:
    raise malformed("it has a DTD")


def _content(value: Any) -> str:
    if isinstance(value, Exact):
        return _FORBIDDEN.sub(lambda found: f"&#x{ord(found[0]):x};", value.translate(_ESCAPES))
    if isinstance(value, str):
        return _FORBIDDEN.sub("\ufffd", value.translate(_ESCAPES))
    if isinstance(value, int):
        return str(value).lower()
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%dT%H:%M:%S}.000Z"  # As coarse as Last-Modified, so that both agree.
    return "".join(f"<{tag}>{_content(inner)}</{tag}>" for tag, inner in value if inner is not None)
