"""Run many rules on the same paths: each path is drawn once, and ends when the last rule stops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from cpid._jit import inline, leaf
from cpid._model.rule import Rules, best_decision, decide, stack, stage_at
from cpid._simulation.paths import Paths, advance_all, load_belief, new_paths, retire
from cpid._simulation.screen import MAYBE, SECOND, SURELY, find_bins, make_screen
from cpid._simulation.source import Sampler, Source
from cpid._simulation.tally import Stops, Tally, record
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints

trailing_zeros: Any = numbers.trailing_zeros


class OptimalRules:
    """The rules of up to 64 solutions whose problems differ only in costs."""

    def __init__(self, solutions: Sequence[Solution], caps: Sequence[int]) -> None:
        self._rules = stack([solution._rule for solution in solutions])
        self._screen = make_screen(self._rules)
        self._c = np.array([solution.problem.c for solution in solutions])
        self._caps = np.array(caps, np.int64)

    def stops(self, sampler: Sampler, first: int, count: int) -> tuple[Stops, Paths]:
        paths, stops = new_paths(sampler, first, count), Stops.empty(count, len(self._c))
        waiting = np.full(count, 2 ** len(self._c) - 1, np.uint64)
        bins, flagged = np.empty((2, count + 1), np.uint32)
        work = _Work(waiting, bins, flagged, self._screen.reshape(-1), self._c)
        with sampler.feeding(paths) as source:
            _run(source, paths, self._rules, self._screen, self._caps, stops, work)
        return stops, paths

    def tally(self, sampler: Sampler, first: int, count: int) -> Tally:
        stops, paths = self.stops(sampler, first, count)
        return Tally.of(stops, paths.drawn, self._rules.a, self._c)


class _Work(NamedTuple):
    waiting: Ints
    """For each path, a bit for each rule that has yet to stop."""
    bins: Ints
    flagged: Ints
    masks: Ints
    """The screen, flattened."""
    c: Floats


@leaf
def _run(
    source: Source, paths: Paths, rules: Rules, screen: Ints, caps: Ints, stops: Stops, work: _Work
) -> None:
    count, (waiting, bins, flagged, masks, c) = len(paths.key), work
    step, next_cap, capped = 0, 0, np.uint64(0)
    while count and (step == 0 or advance_all(source, paths, count, step)):
        if step == next_cap:
            next_cap, capped = _capped(caps, step)
        find_bins(screen, paths.pi, count, bins)
        found = np.uint64(0)
        for n in range(count):
            flagged[found] = n
            found += np.uint64(waiting[n] & (masks[bins[n]] | capped) != 0)
        for k in range(np.int64(found) - 1, -1, -1):
            n = flagged[k]
            load_belief(paths, n)
            pi, path, entry = paths.belief, paths.number[n], np.int64(bins[n])
            sure = waiting[n] & masks[entry + SURELY]
            unsure = waiting[n] & (masks[entry + MAYBE] | capped) & ~sure
            waiting[n] &= ~sure
            while sure:
                r = trailing_zeros(sure)
                sure &= sure - np.uint64(1)
                second = int(masks[entry + SECOND] >> r & np.uint64(1))
                record(
                    stops, path, r, step, 2 if second else 1, pi, rules.a[r], c[r] * paths.waited[n]
                )
            while unsure:
                r = trailing_zeros(unsure)
                unsure &= unsure - np.uint64(1)
                decision = decide(rules, r, stage_at(rules, r, step), pi)
                if not decision and step >= caps[r]:
                    decision = -1 - best_decision(rules.a[r], pi)[0]
                if decision:
                    record(stops, path, r, step, decision, pi, rules.a[r], c[r] * paths.waited[n])
                    waiting[n] &= ~(np.uint64(1) << r)
            if not waiting[n]:
                count -= 1
                retire(paths, n, count)
                waiting[n] = waiting[count]
        step += 1


@inline
def _capped(caps: Ints, step: int) -> tuple[int, np.uint64]:
    """The next step at which a cap is reached, and the rules that have reached theirs."""
    following, mask = -1, np.uint64(0)
    for r in range(len(caps)):
        if caps[r] <= step:
            mask |= np.uint64(1) << np.uint64(r)
        elif following < 0 or caps[r] < following:
            following = caps[r]
    return following, mask
