"""Erasure codes that repair one or two lost nodes while reading the least. Start at `Code`."""

from coopmsr._code import Code
from coopmsr._errors import (
    BufferUseError,
    CoopMSRError,
    KernelError,
    LengthError,
    NodeError,
    ShapeError,
    TooFewShardsError,
)
from coopmsr._kernel import active_kernel, available_kernels, use_kernel
from coopmsr._range import RangePlan
from coopmsr._register import register
from coopmsr._repair import Newcomer, RepairPlan
from coopmsr._shape import CONSTRUCTIONS

__version__ = "0.2.0"

__all__ = [
    "CONSTRUCTIONS",
    "BufferUseError",
    "Code",
    "CoopMSRError",
    "KernelError",
    "LengthError",
    "Newcomer",
    "NodeError",
    "RangePlan",
    "RepairPlan",
    "ShapeError",
    "TooFewShardsError",
    "__version__",
    "active_kernel",
    "available_kernels",
    "register",
    "use_kernel",
]
