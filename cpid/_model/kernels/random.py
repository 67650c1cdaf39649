"""Random numbers that depend only on the seed, the path and the step.

So a path is the same whichever rules are tested on it, and however the work is shared out. The
generator is SplitMix64 (Steele, Lea and Flood, 2014), which can jump to any position.
"""

import math
from typing import Any

import numpy as np

from cpid._jit import inline, leaf
from cpid._types import Floats

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_TAIL_START = 3.6541528853610088


@inline
def bits(key: int, position: int) -> int:
    """The 64 random bits at a position in the stream named by `key`."""
    return scramble(np.uint64(key), position)


@inline
def scramble(key: Any, position: int) -> Any:
    """`bits` for an unsigned key, or a vector of them."""
    z = key + np.uint64(np.int64(position)) * _STRIDE
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(state: int) -> float:
    """Strictly between 0 and 1."""
    return float(np.int64(np.uint64(state) >> np.uint64(12)) + 0.5) * 2.0**-52


def _ziggurat() -> tuple[Floats, Floats]:
    """Right edges and heights of 256 layers of equal area under exp(-x^2 / 2)."""
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    edges = [area / height, _TAIL_START]
    while len(edges) < 256:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    right = np.array([*edges, 0.0])
    return right, np.exp(-(right**2) / 2)


_EDGE, _HEIGHT = _ziggurat()


@inline
def quick_normal(state: int) -> tuple[float, bool]:
    """The ziggurat's first try, and whether it succeeded, as it nearly always does."""
    layer = state & np.uint64(255)
    x = (2 * uniform(state) - 1) * _EDGE[layer]
    return x, abs(x) < _EDGE[layer + np.uint64(1)]


@leaf
def normal(state: int) -> tuple[float, int]:
    """A standard normal by Marsaglia and Tsang's ziggurat, and the next state."""
    while True:
        layer = np.int64(state & np.uint64(255))
        x, inside = quick_normal(state)
        state = bits(state, 1)
        if inside:
            return x, state
        while layer == 0:
            second = bits(state, 1)
            beyond, height = -math.log(uniform(state)) / _TAIL_START, -math.log(uniform(second))
            state = bits(second, 1)
            if 2 * height > beyond * beyond:
                return math.copysign(_TAIL_START + beyond, x), state
        height = _HEIGHT[layer] + uniform(state) * (_HEIGHT[layer + 1] - _HEIGHT[layer])
        state = bits(state, 1)
        if height < math.exp(-0.5 * x * x):
            return x, state


@leaf
def log_gamma(shape: float, state: int) -> tuple[float, int]:
    """The log of a gamma variate, which for small shapes would underflow (Marsaglia and Tsang)."""
    boost = 0.0
    if shape < 1:
        boost, state, shape = math.log(uniform(state)) / shape, bits(state, 1), shape + 1
    d = shape - 1 / 3
    while True:
        z, state = normal(state)
        u, state, root = uniform(state), bits(state, 1), 1 + z / math.sqrt(9 * d)
        if root > 0:
            log_cube = 3 * math.log(root)
            if math.log(u) < 0.5 * z * z + d * (1 - root**3 + log_cube):
                return math.log(d) + log_cube + boost, state
