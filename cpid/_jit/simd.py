"""Short vectors for kernels, which LLVM keeps in vector registers.

numba vectorises long, plain loops only. A vector's width is part of its type: it is taken from the
length of a tuple, conventionally called `lanes`. Vectors hold floats, unsigned integers or the
truths that comparisons give. Python's operators work on them, and a number fills every lane.
Integers that are compared must be below 2**63, as AVX2 only compares those with a sign.

`interpreted` defines each operation in NumPy, and `intrinsics` compiles it.
"""

import math
from typing import Any

import numpy as np

from cpid._jit import interpreted, intrinsics
from cpid._jit.compiler import INSTRUCTIONS, INTERPRETED
from cpid._types import Floats

Lanes = tuple[int, ...]
REGISTER = (0,) * (8 if INSTRUCTIONS == "AVX-512" else 4)
"""The lanes of one register. No result may depend on their number."""

_in: Any = interpreted if INTERPRETED else intrinsics
load, store, gather, prefetch, full = _in.load, _in.store, _in.gather, _in.prefetch, _in.full
fma, absolute, minimum, maximum = _in.fma, _in.absolute, _in.minimum, _in.maximum
where, total, trailing_zeros = _in.where, _in.total, _in.trailing_zeros
as_floats, as_bits, as_truths = _in.as_floats, _in.as_bits, _in.as_truths
sqrt, as_singles, pick, head = _in.sqrt, _in.as_singles, _in.pick, _in.head
call, ask, call_back, scratch = _in.call, _in.ask, _in.call_back, _in.scratch


def aligned(*shape: int) -> Floats:
    """An empty array that starts at a cache line, so that fewer vectors straddle two."""
    count = math.prod(shape)
    block = np.empty(count + 7)
    return block[-block.__array_interface__["data"][0] % 64 // 8 :][:count].reshape(shape)
