"""Following a network's rule along a batch of paths, to bound R* or to gather examples.

Both go on some way past the rule's stop, since the lower bound has to know that stopping later
would have been no better.
"""

from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._model.kernels.belief import ONE
from cpid._model.kernels.network import LINEAR, RUNNING, STAKE, H, N, Q, evaluate
from cpid._model.kernels.random import bits, uniform
from cpid._paths.kernels.batch import Paths, Source, advance_all, retire
from cpid._solver.kernels.lookahead import Lookahead, look_ahead
from cpid._types import Floats, Ints, Singles

# Columns of what is kept for each path. OVERDUE is what the steps since the first stop should
# have lost, or -1 before it. HINDSIGHT is the least that the path could have cost, and PAID is
# about what its delay has cost.
OVERDUE, HINDSIGHT, PAID, LEVEL, LOWER, UPPER = range(6)
# The work done: steps of one path, beliefs evaluated singly and as successors, and paths cut short.
STEPS, SINGLES, SUCCESSORS, CUT = range(4)
# Positions in a path's random stream that its observations and jumps never reach.
_THINNING = 2**61


class Walk(NamedTuple):
    survival: Floats
    """See `_model.network.survival`."""
    least_c: float
    horizon: int
    most_steps: int
    most_cost: float
    """A path is cut short at either."""
    patience: float
    """A path ends once it is overdue by this multiple of v."""
    draws: int
    thinning: float
    """`bound` looks ahead with the chance stake / thinning.

    `gather` does so with the chance `thinning` until the change, and then always.
    """


class Examples(NamedTuple):
    """Beliefs, each drawn with a chance that is in proportion to its stake."""

    inputs: Singles
    output: Floats
    """The network's."""
    residual: Floats
    """What one step's look ahead adds to Q, for each unit of stake."""
    previous: Ints
    """The example before it on its path, or -1 if the rule has stopped since then."""
    changed: Ints
    """Whether the next observation follows the change."""
    unchanged: Singles
    """The predicted chance of each state before the change, or 0 where the rule stops."""


@inline
def _stake(walk: Walk, paths: Paths, n: int) -> float:
    stake = 1.0
    for i in range(len(walk.survival)):
        stake -= walk.survival[i] * paths.pi[i, n]
    return stake


@leaf
def _visit(own: Lookahead, walk: Walk, paths: Paths, n: int, step: int, kept: Floats) -> int:
    """Evaluate the path at place n. Return 1 if it ends here, and 2 if it is cut short."""
    found, paid = own.here.found, kept[PAID]
    for i in range(len(own.here.pi)):
        own.here.pi[i] = paths.pi[i, n]
    evaluate(own.net, own.here, walk.horizon - step, ONE)
    kept[HINDSIGHT], kept[PAID] = min(kept[HINDSIGHT], paid + found[H]), paid + found[RUNNING]
    v, stopped = min(found[H], found[Q]), kept[OVERDUE] >= 0 or found[H] <= found[Q]
    if step == walk.horizon:
        return 1
    if stopped and max(kept[OVERDUE], 0.0) + found[RUNNING] >= walk.patience * v:
        return 1
    if stopped:
        kept[OVERDUE] = max(kept[OVERDUE], 0.0) + min(found[Q] - v, found[RUNNING])
    return 2 if step >= walk.most_steps or paid >= walk.most_cost else 0


@leaf
def bound(
    source: Source, paths: Paths, own: Lookahead, walk: Walk, kept: Floats, work: Ints
) -> None:
    """Find each path's least Z, and its Z where the rule stops. `sampled.bounds` defines Z."""
    count, step, net, found = len(paths.number), 0, own.net, own.here.found
    while count and (step == 0 or advance_all(source, paths, count, step)):
        work[STEPS] += count
        left = walk.horizon - step
        may_skip = left > net.far and 0 < step < walk.most_steps
        for n in range(count - 1, -1, -1):
            path, stake = paths.number[n], _stake(walk, paths, n)
            key = bits(paths.key[n], _THINNING + step)
            chance, quiet = min(1.0, stake / walk.thinning), may_skip and stake < net.quiet
            if quiet and uniform(key) >= chance:
                kept[path, LOWER] = min(kept[path, LOWER], kept[path, LEVEL] + net.clearance)
                continue
            mine, stopped = kept[path], kept[path, OVERDUE] >= 0
            # Only what is known of the observations may end a path, and `key` is no part of that.
            ending = _visit(own, walk, paths, n, step, mine)
            work[SINGLES] += 1
            v = min(found[H], found[Q])
            if step == 0:
                mine[LEVEL] = v
            z = mine[LEVEL] + found[H] - v
            mine[LOWER] = min(mine[LOWER], z)
            if not stopped:
                mine[UPPER] = z
            if ending and not quiet:
                if left:
                    # Stopping later costs at least one more step.
                    mine[LOWER] = min(mine[LOWER], mine[LEVEL] - v + found[RUNNING])
                work[CUT] += ending == 2 and mine[OVERDUE] < 0
                count -= 1
                retire(paths, np.uint64(n), np.uint64(count))
                continue
            if not quiet and found[H] - v < 0.1 * v:
                chance = 1.0
            if uniform(key) < chance:
                ahead, tried = look_ahead(own, left, walk.draws, key)
                mine[LEVEL] += (found[RUNNING] + ahead - v) / chance
                work[SUCCESSORS] += tried
        step += 1


@leaf
def gather(
    source: Source, paths: Paths, own: Lookahead, walk: Walk, kept: Floats, work: Ints, to: Examples
) -> int:
    """Take the start, a few beliefs of the wait, and all from its last on; return their number.

    Here a path's LEVEL holds its last example.
    """
    count, step, used, net, found = len(paths.number), 0, 0, own.net, own.here.found
    while count and (step == 0 or advance_all(source, paths, count, step)):
        work[STEPS] += count
        left = walk.horizon - step
        may_skip = left > net.far and step < walk.most_steps
        for n in range(count - 1, -1, -1):
            key, changed = bits(paths.key[n], _THINNING + step), paths.theta[n] <= step + 1
            wanted = (changed | (step == 0) | (uniform(key) < walk.thinning)) & (
                used < len(to.output)
            )
            stake = _stake(walk, paths, n)
            if may_skip and not wanted and stake < net.quiet:
                kept[paths.number[n], PAID] += walk.least_c * stake
                continue
            mine = kept[paths.number[n]]
            ending, stops = _visit(own, walk, paths, n, step, mine), found[H] <= found[Q]
            work[SINGLES] += 1
            if stops:
                mine[LEVEL] = -1
            if wanted and left:
                ahead, tried = look_ahead(own, left, walk.draws, key)
                work[SUCCESSORS] += tried
                for k in range(to.inputs.shape[1]):
                    to.inputs[used, k] = own.here.inputs[k]
                for i in range(len(net.plane)):
                    to.unchanged[used, i] = 0.0 if stops else own.here.predicted[i]
                target = (found[RUNNING] + ahead - found[LINEAR]) / found[STAKE]
                to.output[used], to.changed[used] = own.here.outputs[0], changed
                to.residual[used], to.previous[used] = target - found[N], mine[LEVEL]
                mine[LEVEL], used = used, used + 1
            if ending:
                work[CUT] += ending == 2 and mine[OVERDUE] < 0
                count -= 1
                retire(paths, np.uint64(n), np.uint64(count))
        step += 1
    return used


@leaf
def add_later(examples: Examples, decay: float) -> None:
    """After the change, add to each residual those up to the next stop, fading by `decay`."""
    for k in range(len(examples.residual) - 1, -1, -1):
        previous = examples.previous[k]
        if previous >= 0 and examples.changed[previous]:
            examples.residual[previous] += decay * examples.residual[k]
