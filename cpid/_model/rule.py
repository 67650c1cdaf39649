"""A rule (sigma, d*) as half-spaces, and the one test that applies it everywhere.

d* is the lowest j that minimises h_j. The rule stops unless one of j's planes lies below h_j at the
belief, so each Gamma^(j) is a convex polytope. With a horizon there is a set of planes for each
*stage*, the number of steps left; the last stage listed serves for all longer ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._types import Floats, Ints

NO_HORIZON = 2**62
# Planes of up to this many coordinates are padded to it, and tested in vector lanes.
_NARROW = 4


class Rules(NamedTuple):
    """One or more rules for the same M. The first index, except of `planes`, is the rule."""

    a: Floats
    planes: Floats
    """A column for each plane."""
    spans: Ints
    """By rule, stage and decision: the range of its planes."""
    ceiling: Floats
    """By rule and stage: no belief with a larger pi_0 stops."""
    horizon: Ints


def make_rule(a: Floats, stages: Sequence[Sequence[Floats]], horizon: int | None) -> Rules:
    """Build one rule from its planes, listed by stage and then by decision."""
    parts = [planes for stage in stages for planes in stage]
    ends = np.cumsum([len(planes) for planes in parts])
    spans = np.column_stack([np.concatenate([[0], ends[:-1]]), ends])
    return _rule(a, np.concatenate(parts), spans.reshape(len(stages), -1, 2), horizon)


def make_shared_rule(
    a: Floats, planes: Floats, counts: Sequence[int], horizon: int | None
) -> Rules:
    """Build one rule in which every decision has the first counts[stage] of the planes."""
    spans = np.zeros((len(counts), a.shape[1], 2), int)
    spans[:, :, 1] = np.array(counts)[:, None]
    return _rule(a, planes, spans, horizon)


def _rule(a: Floats, planes: Floats, spans: Ints, horizon: int | None) -> Rules:
    columns = np.zeros((max(len(a), _NARROW), len(planes)))
    columns[: len(a)] = planes.T
    limit = np.array([NO_HORIZON if horizon is None else horizon])
    rule = Rules(
        np.array(a[None], order="C"), columns, spans[None], np.zeros((1, len(spans))), limit
    )
    _find_ceilings(rule)
    return rule


def stack(rules: Sequence[Rules]) -> Rules:
    """Single rules as one, to be tested on the same paths."""
    stages = np.arange(max(rule.spans.shape[1] for rule in rules))
    offsets = np.cumsum([0] + [rule.planes.shape[1] for rule in rules[:-1]])
    spans = [r.spans.take(stages, 1, mode="clip") + k for r, k in zip(rules, offsets, strict=True)]
    return Rules(
        a=np.concatenate([rule.a for rule in rules]),
        planes=np.concatenate([rule.planes for rule in rules], axis=1),
        spans=np.concatenate(spans),
        ceiling=np.concatenate([rule.ceiling.take(stages, 1, mode="clip") for rule in rules]),
        horizon=np.concatenate([rule.horizon for rule in rules]),
    )


def constraints(rule: Rules, stage: int, j: int) -> Floats:
    """Rows g such that Gamma^(j + 1) of a single rule is where every g . pi is at least 0."""
    a = rule.a[0]
    first, stop = rule.spans[0, min(stage, rule.spans.shape[1] - 1), j]
    return np.vstack([rule.planes[: len(a), first:stop].T, np.delete(a, j, axis=1).T]) - a[:, j]


@leaf
def _find_ceilings(rule: Rules) -> None:
    size, m = rule.a.shape[1:]
    for stage in range(rule.spans.shape[1]):
        for j in range(m):
            ceiling = 1.0
            for k in range(rule.spans[0, stage, j, 0], rule.spans[0, stage, j, 1]):
                saves, costs = rule.a[0, 0, j] - rule.planes[0, k], 0.0
                for i in range(1, size):
                    costs = max(costs, rule.planes[i, k] - rule.a[0, i, j])
                if saves > 0:
                    ceiling = min(ceiling, costs / (costs + saves))
            rule.ceiling[0, stage] = max(rule.ceiling[0, stage], ceiling * (1 + 1e-5))


@inline
def stage_at(rules: Rules, r: int, step: int) -> int:
    """The stage in force after `step` observations."""
    return int(max(0, min(rules.horizon[r] - step, rules.spans.shape[1] - 1)))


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


@inline
def decide(rules: Rules, r: int, stage: int, pi: Floats) -> int:
    """0 to continue, or j to stop and announce j."""
    if pi[0] > rules.ceiling[r, stage]:
        return 0
    j, h = best_decision(rules.a[r], pi)
    first, stop = rules.spans[r, stage, j, 0], rules.spans[r, stage, j, 1]
    return 0 if _any_below(rules.planes, first, stop, pi, h) else j + 1


@leaf
def _any_below(planes: Floats, first: int, stop: int, pi: Floats, h: float) -> bool:
    size = len(pi)
    if size > _NARROW:
        for k in range(first, stop):
            value = 0.0
            for i in range(size):
                value += pi[i] * planes[i, k]
            if value < h:
                return True
        return False
    w, x, y, z = pi[0], pi[1], pi[2] if size > 2 else 0.0, pi[3] if size > 3 else 0.0
    # The planes come in no order, so a few of them settle most beliefs that continue.
    block = 16
    while first < stop:
        below = 0
        for k in range(np.uint64(first), np.uint64(min(first + block, stop))):
            below += w * planes[0, k] + x * planes[1, k] + y * planes[2, k] + z * planes[3, k] < h
        if below:
            return True
        first, block = first + block, 256
    return False


@leaf
def decide_all(rule: Rules, stage: int, beliefs: Floats, out: Ints) -> None:
    for n in range(len(beliefs)):
        out[n] = decide(rule, 0, stage, beliefs[n])
