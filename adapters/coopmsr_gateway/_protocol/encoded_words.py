"""RFC 2047's encoded words, in which S3 carries metadata that a header cannot hold."""

import base64
import binascii
import re

_CHARSET = r"utf-8|us-ascii|iso-8859-[0-9]+|windows-125[0-8]"
# The space between two words is no part of the text.
_WORD = re.compile(
    rf"=\?({_CHARSET})\?([BQ])\?([!->@-~]+)\?=(?:[ \t]+(?==\?))?", re.IGNORECASE | re.ASCII
)


def encode(text: str) -> str:
    return f"=?UTF-8?B?{base64.b64encode(text.encode()).decode()}?="


def decode(value: str) -> str:
    """A value stays as it is if a word is malformed, or if its text would pass for a word."""
    try:
        text = _WORD.sub(_decode_word, value)
    except (ValueError, LookupError):
        return value
    return value if _WORD.search(text) else text


def _decode_word(word: re.Match[str]) -> str:
    charset, encoding, data = word.groups()
    if encoding in "Bb":
        return base64.b64decode(data, validate=True).decode(charset)
    if re.search("=(?![0-9A-Fa-f]{2})", data):
        raise ValueError("an escape needs two hex digits")
    return binascii.a2b_qp(data, header=True).decode(charset)
