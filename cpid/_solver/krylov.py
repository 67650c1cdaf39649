"""BiCGSTAB (van der Vorst, 1992) on several linear systems at once, one in each vector lane.

Plain iteration on a Markov chain needs as many sweeps as the chain takes steps, about 1 / p. A
Krylov method removes the few slow modes that cause this. No bound relies on it: callers check.
"""

from collections.abc import Callable

import numpy as np

from cpid._jit import inline, leaf
from cpid._simd import Lanes, fma, load, store, zeros
from cpid._types import Floats

# Vectors. The operator reads P and R, and writes V and T.
_X, _R, _SHADOW, _P, _V, _T = range(6)
# Numbers, one for each lane.
_RHO, _ALPHA, _OMEGA, _GOAL, _FIRST, _SECOND = range(6)


def bicgstab(
    sweep: Callable[[Floats], None], b: Floats, shrink: Floats, most_sweeps: int
) -> tuple[Floats, int]:
    """Solve x = b + G x until each lane's residual has shrunk by its factor.

    `sweep` replaces a vector by G times it. Returns x and the number of sweeps.
    """
    lanes = (0,) * b.shape[1]
    vectors, numbers = np.empty((6, *b.shape)), np.empty((6, b.shape[1]))
    v, t = vectors[_V], vectors[_T]
    _begin(vectors, numbers, b, shrink, lanes)
    for sweeps in range(2, most_sweeps + 2, 2):
        sweep(v)
        if _first_half(vectors, numbers, lanes):
            return vectors[_X], sweeps - 1
        sweep(t)
        if _second_half(vectors, numbers, lanes):
            break
    return vectors[_X], sweeps


@inline
def _ratio(top: float, bottom: float) -> float:
    """A lane that has broken down, or has nothing left to solve, stands still."""
    ratio = top / bottom
    return ratio if abs(ratio) < 1e100 else 0.0


@inline
def _met(numbers: Floats) -> bool:
    unmet = 0
    for lane in range(numbers.shape[1]):
        unmet += numbers[_FIRST, lane] > numbers[_GOAL, lane] and numbers[_RHO, lane] != 0
    return unmet == 0


@leaf
def _begin(vectors: Floats, numbers: Floats, b: Floats, shrink: Floats, lanes: Lanes) -> None:
    norm = zeros(lanes)
    for n in range(len(b)):
        row = load(b, n, lanes)
        store(vectors[_X], n, zeros(lanes))
        for copy in (_R, _SHADOW, _P, _V):
            store(vectors[copy], n, row)
        norm = fma(row, row, norm)
    store(numbers, _RHO, norm)
    for lane in range(len(shrink)):
        numbers[_GOAL, lane] = numbers[_RHO, lane] * shrink[lane] ** 2


@leaf
def _first_half(vectors: Floats, numbers: Floats, lanes: Lanes) -> bool:
    x, r, shadow, p, v = vectors[_X], vectors[_R], vectors[_SHADOW], vectors[_P], vectors[_V]
    along = norm = zeros(lanes)
    for n in range(len(x)):
        image = load(p, n, lanes) - load(v, n, lanes)
        store(v, n, image)
        along = fma(image, load(shadow, n, lanes), along)
    store(numbers, _FIRST, along)
    for lane in range(len(lanes)):
        numbers[_ALPHA, lane] = _ratio(numbers[_RHO, lane], numbers[_FIRST, lane])
    alpha = load(numbers, _ALPHA, lanes)
    for n in range(len(x)):
        store(x, n, fma(alpha, load(p, n, lanes), load(x, n, lanes)))
        left = load(r, n, lanes) - alpha * load(v, n, lanes)
        store(r, n, left)
        store(vectors[_T], n, left)
        norm = fma(left, left, norm)
    store(numbers, _FIRST, norm)
    return _met(numbers)


@leaf
def _second_half(vectors: Floats, numbers: Floats, lanes: Lanes) -> bool:
    x, r, p, v, t = vectors[_X], vectors[_R], vectors[_P], vectors[_V], vectors[_T]
    along = square = norm = rho = zeros(lanes)
    for n in range(len(x)):
        image = load(r, n, lanes) - load(t, n, lanes)
        along, square = fma(image, load(r, n, lanes), along), fma(image, image, square)
    store(numbers, _FIRST, along)
    store(numbers, _SECOND, square)
    for lane in range(len(lanes)):
        numbers[_OMEGA, lane] = _ratio(numbers[_FIRST, lane], numbers[_SECOND, lane])
    omega = load(numbers, _OMEGA, lanes)
    for n in range(len(x)):
        before = load(r, n, lanes)
        store(x, n, fma(omega, before, load(x, n, lanes)))
        left = before - omega * (before - load(t, n, lanes))
        store(r, n, left)
        norm, rho = fma(left, left, norm), fma(left, load(vectors[_SHADOW], n, lanes), rho)
    store(numbers, _FIRST, norm)
    store(numbers, _SECOND, rho)
    for lane in range(len(lanes)):
        before, now = numbers[_RHO, lane], numbers[_SECOND, lane]
        step = _ratio(numbers[_ALPHA, lane], numbers[_OMEGA, lane])
        numbers[_RHO, lane], numbers[_SECOND, lane] = now, _ratio(now, before) * step
    if _met(numbers):
        return True
    beta = load(numbers, _SECOND, lanes)
    for n in range(len(x)):
        direction = fma(beta, load(p, n, lanes) - omega * load(v, n, lanes), load(r, n, lanes))
        store(p, n, direction)
        store(v, n, direction)
    return False
