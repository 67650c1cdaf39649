"""Running a threshold rule on a batch, at many levels at once.

Statistics are kept as products, not as sums of logs, so that a step takes no logarithm. A path's
are scaled down together before they can overflow.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import as_bits, fma, full, load, maximum, minimum, store
from cpid._model.kernels.belief import best_decision, predict
from cpid._model.kernels.likelihood import FLOOR
from cpid._paths.kernels.batch import LANES, Paths, Source, advance_all, load_belief, retire
from cpid._simulation.kernels.sums import Ledger, record
from cpid._types import Floats, Ints

POSTERIOR, SHIRYAEV, SHIRYAEV_ROBERTS, CUSUM, MIN_CUSUM, MATRIX_CUSUM = range(6)
# Rows of `Memory.own`: what a statistic must reach to be looked at, the levels passed, the log of
# the scale, 1 on that scale, and the first of the statistics.
DUE, PASSED, LOG_SCALE, UNIT, STATISTICS = range(5)
# Columns of `Memory.curves`. FORCED counts paths that did not reach the level, and CUT those of
# them that outlasted `longest_delay`, which are charged for their delay alone.
RISK, DELAY_COST, RUN_LENGTH, FALSE_ALARMS, FORCED, CUT = CURVES = range(6)
_LARGE, _MOST = 1e100, 1e300


class Chart(NamedTuple):
    """One statistic, and rising levels for its log."""

    code: int
    levels: Floats
    a: Floats
    edges: Ints
    """The first state of each regime, and then the number of states."""
    entry: Floats
    """Each state's share of its regime as that begins."""
    horizon: int
    cap: int
    longest_delay: int


class Memory(NamedTuple):
    own: Floats
    """By row and place."""
    shares: Floats
    """By state and place: its chance at the next step, if its regime holds then."""
    f: Floats
    """Room for a block's likelihood under each regime, and then for their inverses."""
    best: Floats
    """Room for a block's statistic of each alternative; first, the largest."""
    curves: Floats
    """By level: how the sums over paths differ from the level before."""


@leaf
def run_chart(source: Source, paths: Paths, chart: Chart, memory: Memory, to: Ledger) -> None:
    count, step, width = len(paths.number), 0, len(LANES)
    while count and (step == 0 or advance_all(source, paths, count, step)):
        for block in range((count - 1) // width, -1, -1):
            if chart.code > SHIRYAEV:
                statistic = _accumulate(chart, paths, memory, block, step)
            else:
                statistic = _odds(chart, paths, block)
            due = as_bits(_at(memory.own, DUE, block) <= statistic)
            if step >= min(chart.horizon, chart.cap):
                due = ~np.uint64(0)
            elif step >= chart.longest_delay:
                due |= as_bits(load(paths.theta, block, LANES) <= step - chart.longest_delay)
            if not due:
                continue
            store(memory.best, 0, statistic)
            for n in range(min(count, (block + 1) * width) - 1, block * width - 1, -1):
                if due >> np.uint64(n % width) & np.uint64(1) and _climb(
                    chart, paths, memory, n, step, to
                ):
                    count -= 1
                    retire(paths, n, count)
                    for row in range(len(memory.own)):
                        memory.own[row, n] = memory.own[row, count]
        if len(memory.shares):
            for block in range(-(-count // width)):
                _filter(source, chart, paths, memory, block)
        step += 1


@inline
def _at(rows: Floats, row: int, block: int) -> Any:
    return load(rows, row * (rows.shape[1] // len(LANES)) + block, LANES)


@inline
def _put(rows: Floats, row: int, block: int, vector: Any) -> None:
    store(rows, row * (rows.shape[1] // len(LANES)) + block, vector)


@inline
def _odds(chart: Chart, paths: Paths, block: int) -> Any:
    """Both sides are summed, as one minus the larger would lose the smaller's digits."""
    favour, against = full(0.0, LANES), full(1 / _MOST, LANES)
    for j in range(len(chart.edges) - 1):
        posterior = full(0.0, LANES)
        for i in range(chart.edges[j], chart.edges[j + 1]):
            posterior = posterior + _at(paths.pi, i, block)
        if j == 0:
            against = against + posterior
        elif chart.code == SHIRYAEV:
            favour = favour + posterior
        else:
            favour, against = maximum(favour, posterior), against + minimum(favour, posterior)
    return favour / against


@inline
def _filter(source: Source, chart: Chart, paths: Paths, memory: Memory, block: int) -> None:
    """A regime that the belief rules out is taken as it begins."""
    pi, chances = (paths.pi, block, paths.pi.shape[1] // len(LANES)), paths.predicted
    predict(len(paths.size), source.arrivals, pi, chances, LANES)
    for j in range(len(chart.edges) - 1):
        whole = full(1 / _MOST, LANES)
        for i in range(chart.edges[j], chart.edges[j + 1]):
            whole = whole + load(chances, i, LANES)
        scale = 1.0 / whole
        for i in range(chart.edges[j], chart.edges[j + 1]):
            _put(
                memory.shares, i, block, (load(chances, i, LANES) + chart.entry[i] / _MOST) * scale
            )


@inline
def _accumulate(chart: Chart, paths: Paths, memory: Memory, block: int, step: int) -> Any:
    """Bring a block's statistics up to this step, and return the largest."""
    regimes, largest, unit = len(chart.edges) - 1, full(0.0, LANES), _at(memory.own, UNIT, block)
    if step == 0:
        return largest
    against = regimes if chart.code == MATRIX_CUSUM else 1
    for j in range(regimes):
        f = _at(paths.ratios, j, block)
        if len(memory.shares):
            f = full(0.0, LANES)
            for i in range(chart.edges[j], chart.edges[j + 1]):
                f = fma(_at(memory.shares, i, block), _at(paths.ratios, i, block), f)
        store(memory.f, j, f)
        if j < against:
            store(memory.f, regimes + j, 1.0 / maximum(f, FLOOR))
    row = STATISTICS
    for j in range(1, regimes):
        least = full(_MOST, LANES)
        for k in range(against):
            if k != j:
                ratio = load(memory.f, j, LANES) * load(memory.f, regimes + k, LANES)
                before = _at(memory.own, row, block)
                before = before + unit if chart.code == SHIRYAEV_ROBERTS else maximum(before, unit)
                after = minimum(before * ratio, _MOST)
                _put(memory.own, row, block, after)
                least, row = minimum(least, after), row + 1
        store(memory.best, j, least)
        largest = maximum(largest, least)
    return largest


@inline
def _climb(chart: Chart, paths: Paths, memory: Memory, n: int, step: int, to: Ledger) -> bool:
    """Stop the path at place n for each level that it has newly passed. True if it ends."""
    own, lane, top = memory.own, n % len(LANES), len(chart.levels)
    statistic, before = max(memory.best[0, lane], 1 / _MOST), int(own[PASSED, n])
    level, passed, above = math.log(statistic) + own[LOG_SCALE, n], before, top
    while passed < above:
        middle = (passed + above) // 2
        passed, above = (middle + 1, above) if chart.levels[middle] <= level else (passed, middle)
    limited = step >= min(chart.horizon, chart.cap)
    forced = passed < top and (limited or step - paths.theta[n] >= chart.longest_delay)
    load_belief(paths, n)
    j = best_decision(chart.a, paths.belief)[0]
    if chart.code >= MIN_CUSUM:
        j = 0
        while j + 2 < len(memory.best) and memory.best[j + 1, lane] < memory.best[0, lane]:
            j += 1
    if len(memory.curves):
        h, early, paid = 0.0, 0.0, to.prices.c[0, 0, 0] * paths.waited[n]
        for i in range(len(paths.size)):
            h += paths.belief[i] * chart.a[i, j]
            early += paths.belief[i] if i < chart.edges[1] else 0.0
        _span(memory.curves, before, passed, (paid + h, paid, float(step), early, 0.0, 0.0))
        if forced:
            risk, cut = (paid + h, 0.0) if limited else (paid, 1.0)
            _span(memory.curves, passed, top, (risk, paid, float(step), early, 1.0, cut))
    if forced or passed == top:
        record(
            to, np.uint64(1), paths, n, step, -1 - j if forced and step < chart.horizon else 1 + j
        )
        return True
    if chart.code > SHIRYAEV and statistic >= _LARGE:
        own[LOG_SCALE, n] = level
        for row in range(UNIT, len(own)):
            own[row, n] = max(own[row, n] / statistic, 1 / _MOST)
    # It is a little early, so that the logs alone decide.
    due = math.exp(min(chart.levels[passed] - own[LOG_SCALE, n], 690.0)) * (1 - 1e-9)
    own[PASSED, n], own[DUE, n] = passed, min(due, _LARGE) if chart.code > SHIRYAEV else due
    return False


@inline
def _span(curves: Floats, first: int, stop: int, terms: tuple[float, ...]) -> None:
    if first < stop:
        for k in range(len(terms)):
            curves[first, k] += terms[k]
            curves[stop, k] -= terms[k]
