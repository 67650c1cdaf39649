"""`Model.predict`, `Model.update` and `Model.h`, compiled.

The first two work on a vector of beliefs at once, one in each lane. The simulation uses many lanes,
and the solver and the monitor use `ONE`, so all three do the same arithmetic.
"""

from typing import Any

import numpy as np

from cpid._jit import inline
from cpid._jit.simd import Lanes, as_bits, full, load, maximum, minimum, store, where
from cpid._types import Floats, Sparse

ONE = (0,)

Vectors = tuple[Floats, Any, Any]
"""(array, first, stride): state i's vector is row first + i * stride, as `load` counts rows."""


@inline
def predict(size: int, arrivals: Sparse, pi: Vectors, out: Floats, lanes: Lanes) -> None:
    """Write the chances of the next state to `out`, a vector for each state."""
    array, first, stride = pi
    if arrivals.star:  # The same sums as below, in a form that unrolls.
        origin = load(array, first, lanes)
        store(out, 0, arrivals.value[0] * origin)
        for i in range(1, size):
            staying = arrivals.value[2 * i] * load(array, first + i * stride, lanes)
            store(out, i, arrivals.value[2 * i - 1] * origin + staying)
        return
    for i in range(size):
        chance = full(0.0, lanes)
        for entry in range(arrivals.first[i], arrivals.first[i + 1]):
            before = load(array, first + np.int64(arrivals.column[entry]) * stride, lanes)
            chance = chance + arrivals.value[entry] * before
        store(out, i, chance)


@inline
def update(
    size: int, predicted: Floats, f: Vectors, out: Vectors, floor: float, lanes: Lanes
) -> Any:
    """Write D_i / D to `out`, and return D. Where that is 0, what is written means nothing.

    A probability above 0 is raised to `floor`, so that later observations can revive it.
    """
    D = full(-0.0, lanes)  # Adding to this zero takes no instruction.
    for i in range(size):
        D = D + load(predicted, i, lanes) * load(f[0], f[1] + i * f[2], lanes)
    scale, least = 1.0 / D, full(1.0, lanes)
    for i in range(size):
        after = load(predicted, i, lanes) * load(f[0], f[1] + i * f[2], lanes) * scale
        store(out[0], out[1] + i * out[2], after)
        least = minimum(after, least)
    if floor and as_bits(least < floor):
        for i in range(size):
            after = load(out[0], out[1] + i * out[2], lanes)
            store(out[0], out[1] + i * out[2], where(after > 0.0, maximum(after, floor), 0.0))
    return D


@inline
def best_decision(a: Floats, pi: Floats) -> tuple[int, float]:
    """The lowest j, from 0, that minimises h_j(pi), and h(pi)."""
    best, h = 0, np.inf
    for j in range(a.shape[1]):
        h_j = 0.0
        for i in range(len(pi)):
            h_j += pi[i] * a[i, j]
        # Costs that differ by rounding alone are a tie.
        better = h_j < h * (1 - 1e-14)
        best, h = (j, h_j) if better else (best, h)
    return best, h
