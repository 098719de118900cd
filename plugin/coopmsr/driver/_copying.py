"""The plan for a fragment that exists elsewhere, shaped like a `ReconstructionPlan`."""

from collections.abc import Mapping, Sequence

from pyeclib.ec_iface import ECInvalidFragmentMetadata

from coopmsr.driver._header import header_size, parse, verify


class CopyPlan:
    """Reads fragment `index` whole, and the header of `witness` to vouch for its stripe."""

    def __init__(self, n: int, index: int, witness: int, fragment_size: int) -> None:
        self._index, self._witness = index, witness
        self.reads: Mapping[int, Sequence[tuple[int, int]]] = {
            index: [(0, fragment_size)],
            witness: [(0, header_size(n))],
        }
        self.bytes_read = fragment_size + header_size(n)

    def rebuild(self, data: Mapping[int, bytes]) -> dict[int, bytes]:
        stripe, _ = parse(memoryview(data[self._witness]))
        if verify(memoryview(data[self._index])) != (stripe, self._index):
            raise ECInvalidFragmentMetadata(
                f"the copy is not fragment {self._index} of the stripe of {self._witness}"
            )
        return {self._index: data[self._index]}
