"""Run many rules on the same paths: each path is drawn once, and ends when the last rule stops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from cpid._jit import inline, leaf
from cpid._model.rule import Rules, best_decision, decide, stack, stage_at
from cpid._simulation.paths import LANES, Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.screen import Screen, look_up, make_screen, near_stopping
from cpid._simulation.source import Sampler, Source
from cpid._simulation.tally import Stops, Tally, record
from cpid._solver.solution import Solution
from cpid._types import Ints

trailing_zeros: Any = numbers.trailing_zeros
_ONE = np.uint64(1)


class _Entrants(NamedTuple):
    rules: Rules
    screen: Screen
    caps: Ints


class OptimalRules:
    """The rules of up to 64 solutions whose problems differ only in costs."""

    def __init__(self, solutions: Sequence[Solution], caps: Sequence[int]) -> None:
        rules = stack([solution._rule for solution in solutions])
        self._entrants = _Entrants(rules, make_screen(rules), np.array(caps, np.int64))
        self._c = np.array([solution.problem.c for solution in solutions])

    def stops(self, sampler: Sampler, first: int, count: int) -> Stops:
        paths = new_paths(sampler, first, count)
        stops = Stops.empty(count, len(self._c), len(paths.pi))
        waiting = np.full(count, 2 ** len(self._c) - 1, np.uint64)
        with sampler.feeding(paths) as source:
            _run(source, paths, self._entrants, stops, waiting, np.empty(count, np.uint32))
        return stops

    def tally(self, sampler: Sampler, first: int, count: int) -> Tally:
        return Tally.of(self.stops(sampler, first, count), self._entrants.rules.a, self._c)


@leaf
def _run(
    source: Source, paths: Paths, entrants: _Entrants, stops: Stops, waiting: Ints, flagged: Ints
) -> None:
    """`waiting` has, for each path, a bit for each rule that has yet to stop."""
    count, step, next_cap, capped = len(paths.number), 0, 0, np.uint64(0)
    while count and (step == 0 or advance_all(source, paths, count, step)):
        if step == next_cap:
            next_cap, capped = _capped(entrants.caps, step)
        for k in range(_flag(entrants.screen, paths, count, capped != 0, flagged) - 1, -1, -1):
            n = flagged[k]
            waiting[n] = _stop(entrants, paths, n, step, waiting[n], capped, stops)
            if not waiting[n]:
                count -= 1
                retire(paths, n, count)
                waiting[n] = waiting[count]
        step += 1


@inline
def _flag(screen: Screen, paths: Paths, count: int, every: bool, flagged: Ints) -> int:
    """List the places where some rule may stop, and return their number."""
    found, blocks = 0, 64 // len(LANES)
    for first in range(0, count, 64):
        bits = ~np.uint64(0) if every else np.uint64(0)
        for k in range(blocks):
            near = near_stopping(screen, paths.pi, first // len(LANES) + k, LANES)
            bits |= near << np.uint64(k * len(LANES))
        bits &= ~np.uint64(0) >> np.uint64(max(first + 64 - count, 0))
        while bits:
            flagged[np.uint64(found)] = np.uint64(first) + trailing_zeros(bits)
            found, bits = found + 1, bits & (bits - _ONE)
    return found


@inline
def _stop(
    entrants: _Entrants, paths: Paths, n: int, step: int, waiting: Any, capped: Any, stops: Stops
) -> Any:
    """Record the waiting rules that stop on one path now, and return the rest."""
    rules, screen, caps = entrants
    load_belief(paths, n)
    pi, unsure = paths.belief, capped
    # Nearly always one decision's floor is passed, and the loop's first turn is its last.
    j = np.int64(screen.by_ray & (pi[1] < screen.floors[0]) & (len(pi) > 2))
    while True:
        maybe, surely = look_up(screen, j, pi)
        unsure, surely = unsure | maybe, surely & waiting
        if surely:
            waiting &= ~surely
            event = record(stops, paths, n, step, j + 1)
            while surely:
                stops.event[np.uint64(paths.number[n]), trailing_zeros(surely)] = event
                surely &= surely - _ONE
        j += 1
        if (j == len(screen.thresholds)) | (pi[len(pi) - 1] < screen.floors[1]):
            break
    unsure &= waiting
    while unsure:
        r = trailing_zeros(unsure)
        unsure &= unsure - _ONE
        decision = decide(rules, r, stage_at(rules, r, step), pi)
        if not decision and step >= caps[r]:
            decision = -1 - best_decision(rules.a[r], pi)[0]
        if decision:
            stops.event[paths.number[n], r] = record(stops, paths, n, step, decision)
            waiting &= ~(_ONE << r)
    return waiting


@inline
def _capped(caps: Ints, step: int) -> tuple[int, np.uint64]:
    """The next step at which a cap is reached, and the rules that have reached theirs."""
    following, mask = -1, np.uint64(0)
    for r in range(len(caps)):
        if caps[r] <= step:
            mask |= _ONE << np.uint64(r)
        elif following < 0 or caps[r] < following:
            following = caps[r]
    return following, mask
