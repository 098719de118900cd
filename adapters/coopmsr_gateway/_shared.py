"""Numbers in memory that forked processes share. They outlast the process that wrote them."""

import mmap
import threading
from collections import defaultdict

Name = tuple[str, ...]

_MOST_NAMES = 4096  # Operations, statuses and spans of time make under a thousand.
_NAME_SIZE = 120
_NUMBER_SIZE = 8


class SharedNumber:
    def __init__(self) -> None:
        self._cell = memoryview(mmap.mmap(-1, _NUMBER_SIZE)).cast("q")

    @property
    def value(self) -> int:
        return self._cell[0]

    @value.setter
    def value(self, value: int) -> None:
        self._cell[0] = value


class Tally:
    """Named numbers. One process at a time writes them, so none can die holding a lock that
    another needs. A name is never removed, and counts only once it is whole.
    """

    def __init__(self) -> None:
        self._size = SharedNumber()
        self._names = mmap.mmap(-1, _MOST_NAMES * _NAME_SIZE)
        self._values = memoryview(mmap.mmap(-1, _MOST_NAMES * _NUMBER_SIZE)).cast("d")
        self._places: dict[Name, int] = {}
        self._lock = threading.Lock()

    def add(self, name: Name, amount: float = 1) -> None:
        with self._lock:
            self._values[self._places.get(name) or self._find(name)] += amount

    def set(self, name: Name, value: float) -> None:
        with self._lock:
            self._values[self._find(name)] = value

    def read(self) -> dict[Name, float]:
        return {name: self._values[place] for name, place in self._read_places().items()}

    def _read_places(self) -> dict[Name, int]:
        places = {}
        for place in range(1, self._size.value + 1):
            text = self._names[place * _NAME_SIZE : (place + 1) * _NAME_SIZE].rstrip(b"\0")
            places[tuple(text.decode().split("\t"))] = place
        return places

    def _find(self, name: Name) -> int:
        if name not in self._places:
            self._places = self._read_places()  # An earlier process may have added it.
        if name not in self._places:
            place, text = self._size.value + 1, "\t".join(name).encode().ljust(_NAME_SIZE, b"\0")
            self._names[place * _NAME_SIZE : (place + 1) * _NAME_SIZE] = text
            self._size.value = self._places[name] = place
        return self._places[name]


def add_up(readings: list[dict[Name, float]]) -> defaultdict[Name, float]:
    totals: defaultdict[Name, float] = defaultdict(float)
    for reading in readings:
        for name, value in reading.items():
            totals[name] += value
    return totals
