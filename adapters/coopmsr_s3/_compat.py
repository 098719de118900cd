"""What Python 3.10 lacks."""

import sys
from enum import Enum

if sys.version_info >= (3, 11):
    from enum import StrEnum

    import tomllib
else:
    import tomli as tomllib

    class StrEnum(str, Enum):
        def __str__(self) -> str:
            return self.value


__all__ = ["StrEnum", "tomllib"]
