"""The caller's mistakes, by name. Each is raised before anything is written."""


class CoopMSRError(ValueError):
    """The base of every error that the codes raise."""


class ShapeError(CoopMSRError):
    """No code of this k, m and construction can be built or stored."""


class NodeError(CoopMSRError):
    """A node index is out of range, repeated or unexpected."""


class LengthError(CoopMSRError):
    """A size, or a buffer's length, does not fit the code or the plan."""


class TooFewShardsError(CoopMSRError):
    """The shards at hand cannot determine the answer."""


class BufferUseError(CoopMSRError):
    """An argument is no buffer, or is an output that is read-only or overlaps another buffer."""


class KernelError(CoopMSRError):
    """The kernel asked for is unknown, or this CPU cannot run it."""
