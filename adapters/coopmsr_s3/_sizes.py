"""Sizes as people type them."""

import re
from decimal import Decimal

from coopmsr_s3._errors import ArgumentError

_SIZE = re.compile(r"(\d{1,20}(?:\.\d{1,9})?)\s*(?:([kmgt])(i?))?(b?)", re.IGNORECASE)


def parse_size(text: str) -> int:
    """Read `4096`, `256MiB` or `1.5 GB`. KB, MB, ... count in 1000s; KiB and bare K in 1024s."""
    match = _SIZE.fullmatch(text.strip())
    if not match or ("." in match[1] and not match[2]):
        raise ArgumentError(f"{text!r} is not a size. Write it like 4096, 16KiB, 256MiB or 1.5GB")
    number, prefix, binary, byte = match.groups()
    base = 1000 if byte and not binary else 1024
    return int(Decimal(number) * base ** ("kmgt".index(prefix.lower()) + 1 if prefix else 0))
