"""BiCGSTAB (van der Vorst, 1992) for x = b + G x, where each row of x is a short vector.

Plain iteration on a Markov chain needs as many sweeps as the chain takes steps, about 1 / p. A
Krylov method removes the few slow modes that cause this. No bound relies on it: callers check.

The caller applies G, so the same code serves a loop in a kernel and one that uses threads:
put b in `vectors[WORK]`, replace that by G times it while `advance` says so, and read x there.
"""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import Lanes, absolute, as_bits, fma, full, load, store, total, where
from cpid._types import Floats, Ints

WORK, _X, _R, _P, _V = range(5)
VECTORS = 5
_SHRINK, _JOINT, _WEIGHT, _RHO, _ALPHA = range(5)


class Krylov(NamedTuple):
    lanes: Lanes
    vectors: Floats
    numbers: Floats
    """A vector for each of the names above."""
    sweeps: Ints
    """How many were asked for, and the most."""


def krylov(vectors: Floats, shrink: Floats, joint: int, most_sweeps: int) -> Krylov:
    """Get ready to shrink each lane's residual by its factor.

    G may mix the first `joint` lanes, which are solved as one system. The rest are independent.
    """
    numbers = np.zeros((5, len(shrink)))
    numbers[_SHRINK], numbers[_JOINT, :joint] = shrink, 1
    return Krylov((0,) * len(shrink), vectors, numbers, np.array([0, most_sweeps]))


@leaf
def advance(state: Krylov) -> bool:
    """Whether G is to be applied once more."""
    done, most = state.sweeps
    if done == 0:
        left = _begin(state)
    elif done % 2:
        left = _first_half(state)
    else:
        left = _second_half(state)
    unmet = (left > 1.0) & (load(state.numbers, _RHO, state.lanes) != 0.0)
    if as_bits(unmet) and done < most:
        state.sweeps[0] += 1
        return True
    # x + r is the next plain iterate, which costs no sweep.
    x, r, work, lanes = state.vectors[_X], state.vectors[_R], state.vectors[WORK], state.lanes
    for n in range(len(x)):
        store(work, n, load(x, n, lanes) + load(r, n, lanes))
    return False


@inline
def _shadow(n: int) -> float:
    """The vector that residuals are tested against. The usual choice, b, fails if b is sparse."""
    return float(np.int32(np.int64(n) * 0x9E3779B1)) + 2.0**30


@inline
def _ratio(top: Any, bottom: Any) -> Any:
    """A lane that has broken down, or has nothing left to solve, stands still."""
    ratio = top / bottom
    return where(absolute(ratio) < 1e100, ratio, 0.0)


@inline
def _pooled(state: Krylov, products: Any) -> Any:
    """Inner products, in units of the squared residual that is wanted."""
    joint = load(state.numbers, _JOINT, state.lanes) != 0.0
    weighted = products * load(state.numbers, _WEIGHT, state.lanes)
    return where(joint, total(where(joint, weighted, 0.0)), weighted)


@inline
def _begin(state: Krylov) -> Any:
    vectors, numbers, lanes = state.vectors, state.numbers, state.lanes
    x, r, p, b = vectors[_X], vectors[_R], vectors[_P], vectors[WORK]
    norm = seen = zero = full(0.0, lanes)
    for n in range(len(b)):
        row = load(b, n, lanes)
        store(x, n, zero)
        store(r, n, row)
        store(p, n, row)
        norm, seen = fma(row, row, norm), fma(row, _shadow(n), seen)
    shrink = load(numbers, _SHRINK, lanes)
    goal = shrink * shrink * norm
    store(numbers, _WEIGHT, where(goal > 1e-280, 1.0 / goal, 0.0))
    store(numbers, _RHO, _pooled(state, seen))
    return _pooled(state, norm)


@inline
def _first_half(state: Krylov) -> Any:
    vectors, numbers, lanes = state.vectors, state.numbers, state.lanes
    x, r, p, v = vectors[_X], vectors[_R], vectors[_P], vectors[_V]
    work, along, norm = vectors[WORK], full(0.0, lanes), full(0.0, lanes)
    for n in range(len(x)):
        image = load(p, n, lanes) - load(work, n, lanes)
        store(v, n, image)
        along = fma(image, _shadow(n), along)
    alpha = _ratio(load(numbers, _RHO, lanes), _pooled(state, along))
    store(numbers, _ALPHA, alpha)
    for n in range(len(x)):
        store(x, n, fma(alpha, load(p, n, lanes), load(x, n, lanes)))
        left = load(r, n, lanes) - alpha * load(v, n, lanes)
        store(r, n, left)
        store(work, n, left)
        norm = fma(left, left, norm)
    return _pooled(state, norm)


@inline
def _second_half(state: Krylov) -> Any:
    vectors, numbers, lanes = state.vectors, state.numbers, state.lanes
    x, r, p, v = vectors[_X], vectors[_R], vectors[_P], vectors[_V]
    work = vectors[WORK]
    along = square = seen = image_seen = norm = full(0.0, lanes)
    for n in range(len(x)):
        left, probe = load(r, n, lanes), _shadow(n)
        image = left - load(work, n, lanes)
        along, square = fma(image, left, along), fma(image, image, square)
        seen, image_seen = fma(left, probe, seen), fma(image, probe, image_seen)
    omega = _ratio(_pooled(state, along), _pooled(state, square))
    rho = _pooled(state, seen - omega * image_seen)
    beta = _ratio(rho, load(numbers, _RHO, lanes)) * _ratio(load(numbers, _ALPHA, lanes), omega)
    store(numbers, _RHO, rho)
    for n in range(len(x)):
        before = load(r, n, lanes)
        store(x, n, fma(omega, before, load(x, n, lanes)))
        left = before - omega * (before - load(work, n, lanes))
        direction = fma(beta, load(p, n, lanes) - omega * load(v, n, lanes), left)
        store(r, n, left)
        store(p, n, direction)
        store(work, n, direction)
        norm = fma(left, left, norm)
    return _pooled(state, norm)
