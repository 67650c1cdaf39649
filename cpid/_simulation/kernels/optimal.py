"""Running up to 64 rules on a batch. A path ends when the last of them stops."""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import REGISTER, head, trailing_zeros
from cpid._model.kernels.belief import best_decision
from cpid._model.kernels.rule import Rules, decide, stage_at
from cpid._paths.kernels.batch import Paths, Source, advance_all, load_belief, retire
from cpid._simulation.kernels.screen import Screen, look_up, near_stopping
from cpid._simulation.kernels.sums import Ledger, record
from cpid._types import Ints

_ONE = np.uint64(1)


class RuleSet(NamedTuple):
    rules: Rules
    screen: Screen
    caps: Ints


class Work(NamedTuple):
    waiting: Ints
    """By path: a bit for each rule that has yet to stop."""
    flagged: Ints
    """The places where some rule may stop now."""
    marks: Ints
    """A bit for each of their paths."""
    place: Ints
    """By path, if it is marked; and so is the screen's verdict."""
    maybe: Ints
    ones: Ints
    twos: Ints


@leaf
def run_rules(source: Source, paths: Paths, rule_set: RuleSet, work: Work, to: Ledger) -> None:
    count, step, next_cap, capped = len(paths.number), 0, 0, np.uint64(0)
    while count and (step == 0 or advance_all(source, paths, count, step)):
        if step == next_cap:
            next_cap, capped = _capped(rule_set.caps, step)
        found = _flag(rule_set.screen, paths, count, capped != 0, work.flagged)
        found = _mark(rule_set.screen, paths, found, capped, work)
        # Places depend on when the other rules stop, so sums are taken in the order of the paths.
        word = np.uint64(0)
        for _ in range(found):
            while not work.marks[word]:
                word += _ONE
            path = word * np.uint64(64) + trailing_zeros(work.marks[word])
            work.marks[word] &= work.marks[word] - _ONE
            _stop(rule_set, paths, work, path, step, to)
        for k in range(found - 1, -1, -1):
            if not work.waiting[np.uint64(paths.number[work.flagged[k]])]:
                count -= 1
                retire(paths, work.flagged[k], np.uint64(count))
        step += 1


@inline
def _flag(screen: Screen, paths: Paths, count: int, every: bool, flagged: Ints) -> int:
    """List the places where some rule may stop, and return their number."""
    pi = head(paths.pi, len(paths.size))
    found, blocks = 0, 64 // len(REGISTER)
    for first in range(0, count, 64):
        bits = ~np.uint64(0) if every else np.uint64(0)
        for k in range(blocks):
            near = near_stopping(screen, pi, first // len(REGISTER) + k, REGISTER)
            bits |= near << np.uint64(k * len(REGISTER))
        bits &= ~np.uint64(0) >> np.uint64(max(first + 64 - count, 0))
        while bits:
            flagged[np.uint64(found)] = np.uint64(first) + trailing_zeros(bits)
            found, bits = found + 1, bits & (bits - _ONE)
    return found


@inline
def _mark(screen: Screen, paths: Paths, found: int, capped: Any, work: Work) -> int:
    """Keep the flagged places where a waiting rule may stop. With no branch, look-ups overlap."""
    kept = np.uint64(0)
    for k in range(found):
        n = work.flagged[kept] = work.flagged[k]
        path = np.uint64(paths.number[n])
        maybe, work.ones[path], work.twos[path] = look_up(screen, paths.pi, n)
        work.place[path], work.maybe[path] = n, maybe | capped
        keep = np.uint64(work.maybe[path] & work.waiting[path] != 0)
        work.marks[path >> np.uint64(6)] |= keep << (path & np.uint64(63))
        kept += keep
    return np.int64(kept)  # type: ignore[return-value]


@inline
def _stop(rule_set: RuleSet, paths: Paths, work: Work, path: Any, step: int, to: Ledger) -> None:
    """Record the waiting rules that stop on one path now."""
    (rules, _, caps), n, waiting = rule_set, work.place[path], work.waiting[path]
    load_belief(paths, n)
    pi = head(paths.belief, len(paths.size))
    ones, twos = work.ones[path] & waiting, work.twos[path] & waiting
    # Seldom do some rules announce 1 where others announce 2; those are left to the loop below.
    surely = ones if ones else twos
    record(to, surely, paths, n, step, 1 if ones else 2)
    waiting &= ~surely
    unsure = work.maybe[path] & waiting
    while unsure:
        r = trailing_zeros(unsure)
        unsure &= unsure - _ONE
        decision = decide(rules, r, stage_at(rules, r, step), pi)
        if not decision and step >= caps[r]:
            decision = -1 - best_decision(rules.a[r], pi)[0]
        if decision:
            record(to, _ONE << r, paths, n, step, decision)
            waiting &= ~(_ONE << r)
    work.waiting[path] = waiting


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
