"""Q, the cost of going on, as a small neural network. `_model.network` has the plain formula.

The functions work on a vector of beliefs at once, one in each lane. No lane affects another, so a
belief gets the same Q from the solver, the simulation and the monitor.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._jit.simd import (
    REGISTER,
    Lanes,
    as_singles,
    fma,
    full,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    total,
    where,
)
from cpid._model.kernels.belief import ONE, predict
from cpid._types import Floats, Ints, Singles, Sparse

WIDTH = 64
"""The units in each of the two hidden layers."""
UNITS = (0,) * WIDTH
SUMMARIES = 20
"""The inputs that describe a belief as a whole. Two more follow for each state."""
BIAS, OUTPUT = -2, -1
"""The last rows of the weights."""
# Rows of `Room.found`: h; the cost of a step; Q's linear part; the stake; N; Q.
H, RUNNING, LINEAR, STAKE, N, Q = range(6)
FIELDS = 16
"""A packed network has room for the places of so many arrays."""
# Four rows of a product fill half of the vector registers.
_PART = (0,) * (64 if len(REGISTER) == 8 else 16)


class Network(NamedTuple):
    weights: Singles
    """A row for each input, then for each unit of the first layer, then `BIAS` and `OUTPUT`."""
    plane: Floats
    """The risk from each state before the change."""
    wait: Floats
    """The mean wait for the change from those states."""
    ends: Ints
    """Regime r has the states from ends[r] to ends[r + 1]."""
    arrivals: Sparse
    least: Floats
    """By regime: the least cost of a wrong decision."""
    extra: Sparse
    """By decision and regime: what a wrong decision costs beyond that."""
    running: Floats
    """By regime: the cost of a step."""
    thresholds: Floats
    """By regime: the probability from which the rule stops, whatever the network says."""
    lift: float
    """Added to Q, where stopping at once is better than the fitted rule."""
    ceiling: float
    """The probability of state 0 above which the rule goes on, whatever the network says."""
    scale: float
    """About R*: the unit of the network's output."""
    least_stake: float
    floor: float
    """A probability too small to matter."""
    quiet: float
    clearance: float
    """Where the stake is below `quiet`, Q is at least this far below h."""
    far: float
    """The steps that must be left for that to hold."""


class Room(NamedTuple):
    """Space to work in. Each array but the last two is a list of vectors."""

    pi: Floats
    predicted: Floats
    shares: Floats
    """Each regime's probability."""
    costs: Floats
    """Each h_j."""
    found: Floats
    inputs: Singles
    hidden: Singles
    outputs: Singles


@kernel
def new_room(net: Network, lanes: int) -> Room:
    size, regimes = net.ends[-1] * lanes, len(net.least) * lanes
    doubles = np.empty(2 * size + 2 * regimes + 6 * lanes)
    singles = np.empty((SUMMARIES + 2 * WIDTH + 1) * lanes + 2 * size, np.float32)
    rest, hidden = doubles[2 * size :], 2 * WIDTH * lanes
    return Room(
        doubles[:size],
        doubles[size : 2 * size],
        rest[:regimes],
        rest[regimes : 2 * regimes],
        rest[2 * regimes :],
        singles[hidden + lanes :],
        singles[:hidden],
        singles[hidden : hidden + lanes],
    )


@inline
def _by_regime(net: Network, pi: Floats, shares: Floats, lanes: Lanes) -> Any:
    """Write each regime's probability, and return that of a change."""
    changed = full(0.0, lanes)
    for r in range(len(net.least)):
        share = full(0.0, lanes)
        for i in range(net.ends[r], net.ends[r + 1]):
            share = share + load(pi, i, lanes)
        store(shares, r, share)
        if r:
            changed = changed + share
    return changed


@inline
def _stopping(net: Network, room: Room, lanes: Lanes) -> Any:
    """h, in time linear in M where wrong decisions cost alike. Nothing is subtracted."""
    m, extra = len(net.least) - 1, net.extra
    earlier, later, h = full(0.0, lanes), full(0.0, lanes), full(np.inf, lanes)
    for j in range(m):
        earlier = fma(net.least[j], load(room.shares, j, lanes), earlier)
        store(room.costs, j, earlier)
    for j in range(m - 1, -1, -1):
        h_j = load(room.costs, j, lanes) + later
        for entry in range(extra.first[j], extra.first[j + 1]):
            h_j = fma(extra.value[entry], load(room.shares, extra.column[entry], lanes), h_j)
        store(room.costs, j, h_j)
        h = minimum(h, h_j)
        later = fma(net.least[j + 1], load(room.shares, j + 1, lanes), later)
    return h


@inline
def in_time(net: Network, i: int, left: int) -> float:
    """About the chance that the change comes before the horizon, from state i."""
    return 1.0 if left > 40 * net.wait[i] else -math.expm1(-left / net.wait[i])


@leaf
def price(net: Network, room: Room, left: int, lanes: Lanes) -> None:
    """From `room.pi`, find all that needs no network. `shares` is left as predicted.

    Q is left at the least that it may be.
    """
    _by_regime(net, room.pi, room.shares, lanes)
    running = least_q = full(0.0, lanes)
    h = _stopping(net, room, lanes)
    for r in range(1, len(net.least)):
        share = load(room.shares, r, lanes)
        running = fma(net.running[r], share, running)
        least_q = where(share < net.thresholds[r] * (1 - 1e-13), least_q, h)
    store(room.found, H, h)
    store(room.found, Q, maximum(running, least_q))
    predict(len(net.arrivals.first) - 1, net.arrivals, (room.pi, 0, 1), room.predicted, lanes)
    changed, linear = _by_regime(net, room.predicted, room.shares, lanes), running
    for i in range(len(net.plane)):
        chance = in_time(net, i, left)
        risk = chance * net.plane[i] + (1 - chance) * net.least[0]
        linear = fma(risk, load(room.predicted, i, lanes), linear)
    store(room.found, RUNNING, running)
    store(room.found, LINEAR, linear)
    store(room.found, STAKE, fma(net.least_stake, load(room.shares, 0, lanes), changed))


@inline
def _root(x: Any) -> Any:
    """The sixteenth root, which spreads small numbers out much as a logarithm would."""
    return sqrt(sqrt(sqrt(sqrt(as_singles(x)))))


@inline
def _spread_out(x: Any, least: float, lanes: Lanes) -> Any:
    """From -2 at `least` to 1 at 1."""
    return fma(_root(x) - 1.0, 3.0 / (1.0 - _root(full(min(least, 0.1), lanes))), 1.0)


@inline
def _describe(net: Network, room: Room, left: int, lanes: Lanes) -> None:
    """Write the network's inputs."""
    x, size, floor = room.inputs, net.ends[-1], net.floor
    changed = first = second = third = squares = full(0.0, lanes)
    for r in range(1, len(net.least)):
        share = load(room.shares, r, lanes)
        changed, squares = changed + share, fma(share, share, squares)
        third = maximum(third, minimum(second, share))
        second, first = maximum(second, minimum(first, share)), maximum(first, share)
    unchanged, per_changed = load(room.shares, 0, lanes), 1.0 / (changed + 1e-100)
    impurity = maximum(1.0 - squares * per_changed * per_changed, 0.0) + floor
    for r in range(len(net.least)):
        given = per_changed if r else 1.0 / (unchanged + 1e-100)
        rivals = maximum(1.0 - load(room.shares, r, lanes) * given, 0.0) + floor
        contest = rivals / impurity if r else full(1.0, lanes)
        for i in range(net.ends[r], net.ends[r + 1]):
            share = load(room.predicted, i, lanes) * given
            # Adding a little keeps single precision from its slow, subnormal numbers.
            store(x, SUMMARIES + i, as_singles(fma(share, 2.0, 1e-12)))
            store(x, SUMMARIES + size + i, sqrt(as_singles(fma(share, contest, 1e-24))) * 2.0)
    first, second, third = first * per_changed, second * per_changed, third * per_changed
    stake, h = load(room.found, STAKE, lanes), load(room.found, H, lanes) * (1 / net.scale)
    store(x, 0, as_singles(full(1.0, lanes)))
    store(x, 1, as_singles(fma(changed, 3.0, -1.5)))
    store(x, 2, _spread_out(stake, net.least_stake, lanes))
    store(x, 3, as_singles(net.least_stake / stake))
    store(x, 4, _spread_out(unchanged + floor, floor, lanes))
    store(x, 5, sqrt(as_singles(unchanged + 1e-24)) * 3.0 - 1.5)
    store(x, 6, as_singles(fma(first, 3.0, -1.5)))
    store(x, 7, as_singles(fma(second, 4.0, -1.0)))
    store(x, 8, as_singles(fma(third, 6.0, -1.0)))
    store(x, 9, _spread_out(second + floor, floor, lanes))
    store(x, 10, _spread_out(third + floor, floor, lanes))
    store(x, 11, _spread_out(impurity, floor, lanes))
    store(x, 12, as_singles(fma(impurity, 3.0, -1.5)))
    store(x, 13, as_singles(minimum(h, 1.0) * 3.0 - 1.5))
    store(x, 14, as_singles(4.0 * h / (h + 2.0) - 2.0))
    store(x, 15, as_singles(h / (h + 0.1) * 3.0 - 2.0))
    for k in range(4):
        span = 5.0**k
        store(x, 16 + k, as_singles(full(2 * span / (span + left) + 1e-12, lanes)))


@leaf
def multiply(a: Singles, shape: tuple[int, int], strides: Any, b: Singles, out: Singles) -> None:
    """out = a b, where b and `out` have WIDTH columns. Each sum is taken in order."""
    (rows, terms), (down, across), parts = shape, strides, WIDTH // len(_PART)
    zero = full(np.float32(0), _PART)
    for part in range(parts):
        for r in range(0, rows - 3, 4):
            w = x = y = z = zero
            for k in range(terms):
                row, at = load(b, k * parts + part, _PART), r * down + k * across
                w, x = fma(a[np.uint64(at)], row, w), fma(a[np.uint64(at + down)], row, x)
                y = fma(a[np.uint64(at + 2 * down)], row, y)
                z = fma(a[np.uint64(at + 3 * down)], row, z)
            store(out, r * parts + part, w)
            store(out, (r + 1) * parts + part, x)
            store(out, (r + 2) * parts + part, y)
            store(out, (r + 3) * parts + part, z)
        for r in range(rows - rows % 4, rows):
            w = zero
            for k in range(terms):
                w = fma(a[np.uint64(r * down + k * across)], load(b, k * parts + part, _PART), w)
            store(out, r * parts + part, w)


@inline
def _activate(x: Any) -> Any:
    """max(x, 0), with its corner rounded off between -1 and 1."""
    ramp = minimum(maximum(fma(x, 0.5, 0.5), 0.0), 1.0)
    return fma(ramp, ramp, maximum(x - 1.0, 0.0))


@leaf
def forward(weights: Singles, x: Singles, strides: Any, hidden: Singles, out: Singles) -> None:
    """The output for each of len(out) rows of x. `hidden` is left holding both layers."""
    rows, inputs = len(out), len(weights) // WIDTH - WIDTH - 2
    second, last = hidden[rows * WIDTH :], inputs + WIDTH + 2
    multiply(x, (rows, inputs), strides, weights, hidden)
    for r in range(rows):
        store(hidden, r, _activate(load(hidden, r, UNITS)))
    multiply(hidden, (rows, WIDTH), (WIDTH, 1), weights[inputs * WIDTH :], second)
    for r in range(rows):
        units = _activate(load(second, r, UNITS) + load(weights, last + BIAS, UNITS))
        store(second, r, units)
        out[r] = total(units * load(weights, last + OUTPUT, UNITS))


@leaf
def evaluate(net: Network, room: Room, left: int, lanes: Lanes) -> None:
    """From `room.pi`, with `left` steps to the horizon, fill in `room.found`."""
    found = room.found
    price(net, room, left, lanes)
    _describe(net, room, left, lanes)
    forward(net.weights, room.inputs, (1, len(lanes)), room.hidden, room.outputs)
    for lane in range(len(lanes)):
        found[N * len(lanes) + lane] = net.scale * (1.0 + room.outputs[lane])
    stake = load(found, STAKE, lanes)
    q = fma(stake, load(found, N, lanes), load(found, LINEAR, lanes))
    q = maximum(q, load(found, Q, lanes)) + net.lift
    below_h = minimum(q, load(found, H, lanes) * (1 - 1e-12))
    q = where(load(room.pi, 0, lanes) > net.ceiling, below_h, q)
    if left > net.far:
        q = where(stake < net.quiet, minimum(q, load(found, H, lanes) - net.clearance), q)
    store(found, Q, q if left else full(np.inf, lanes))


@inline
def _sparse(packed: Ints, k: int) -> Sparse:
    start, end = packed, packed[FIELDS:]
    first, column = packed[start[k] : end[k]], packed[start[k + 1] : end[k + 1]]
    return Sparse(first, column, packed[start[k + 2] : end[k + 2]].view(np.float64), False)


@inline
def _unpack(packed: Ints) -> Network:
    """The reverse of `_model.network.pack`."""
    start, end = packed, packed[FIELDS:]
    numbers = packed[start[13] : end[13]].view(np.float64)
    lift, ceiling, scale, least_stake, floor, quiet, clearance, far = numbers
    return Network(
        packed[start[0] : end[0]].view(np.float32),
        packed[start[1] : end[1]].view(np.float64),
        packed[start[2] : end[2]].view(np.float64),
        packed[start[3] : end[3]].view(np.int64),
        _sparse(packed, 4),
        packed[start[7] : end[7]].view(np.float64),
        _sparse(packed, 8),
        packed[start[11] : end[11]].view(np.float64),
        packed[start[12] : end[12]].view(np.float64),
        lift,
        ceiling,
        scale,
        least_stake,
        floor,
        quiet,
        clearance,
        far,
    )


@kernel
def stops(packed: Ints, pi: Floats, left: int) -> bool:
    """Whether h is at most Q. Other kernels call this by address."""
    net = _unpack(packed)
    room = new_room(net, 1)
    for i in range(len(pi)):
        room.pi[i] = pi[i]
    evaluate(net, room, left, ONE)
    return bool(room.found[H] <= room.found[Q])


@kernel
def going_on(net: Network, beliefs: Floats, left: int) -> Floats:
    """Q at each row."""
    room, found = new_room(net, 1), np.empty(len(beliefs))
    for n in range(len(beliefs)):
        for i in range(beliefs.shape[1]):
            room.pi[i] = beliefs[n, i]
        evaluate(net, room, left, ONE)
        found[n] = room.found[Q]
    return found
