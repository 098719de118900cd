"""Writes and reads S3's XML."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from coopmsr_gateway._protocol.errors import S3Error

MAX_XML_SIZE = 4 << 20

Fields = Iterable[tuple[str, Any]]
"""Elements and their contents: text, a number, a time, or more fields. None leaves one out."""

_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
_MOST_MARKUP = 200_000  # Tags and attributes. Each takes far more memory once it is parsed.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"})


class Exact(str):
    """Text that a client will act on. What XML 1.0 forbids is written as S3 writes it, so that a
    parser fails rather than give another key. In all other text it is replaced.
    """


def write(root: str, fields: Fields | str) -> bytes:
    namespace = "" if root == "Error" else f' xmlns="{_NAMESPACE}"'
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f"{declaration}\n<{root}{namespace}>{_content(fields)}</{root}>".encode()


def read(body: bytes, root: str) -> Element:
    """Tags lose their namespace."""
    if body.count(b"<") + body.count(b"=") > _MOST_MARKUP:
        raise malformed("it has too many elements")
    try:
        tree: Element = fromstring(body, forbid_dtd=True)
    except (ParseError, ValueError, LookupError):
        raise malformed("it is not well-formed, or has a DTD") from None
    for element in tree.iter():
        element.tag = element.tag.rpartition("}")[2]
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
