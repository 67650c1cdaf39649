"""A rule (sigma, d*) as half-spaces.

d* is the lowest j that minimises h_j. The rule stops unless one of j's planes lies below h_j at the
belief, so each Gamma^(j) is a convex polytope. With a horizon there is a set of planes for each
*stage*, the number of steps left; the last stage listed serves for all longer ones.
"""

from collections.abc import Sequence

import numpy as np

from cpid._model.kernels.rule import NARROW, Rules, find_ceilings
from cpid._types import Floats, Ints

NO_HORIZON = 2**62


def make_rule(a: Floats, stages: Sequence[Sequence[Floats]], horizon: int | None) -> Rules:
    """Build one rule from its planes, listed by stage and then by decision."""
    parts = [planes for stage in stages for planes in stage]
    ends = np.cumsum([len(planes) for planes in parts])
    spans = np.column_stack([np.concatenate([[0], ends[:-1]]), ends])
    return rule_of(a, np.concatenate(parts), spans.reshape(len(stages), -1, 2), horizon)


def make_shared_rule(
    a: Floats, planes: Floats, counts: Sequence[int], horizon: int | None
) -> Rules:
    """Build one rule in which every decision has the first counts[stage] of the planes."""
    spans = np.zeros((len(counts), a.shape[1], 2), int)
    spans[:, :, 1] = np.array(counts)[:, None]
    return rule_of(a, planes, spans, horizon)


def rule_of(a: Floats, planes: Floats, spans: Ints, horizon: int | None) -> Rules:
    """Build one rule in which each stage and decision has a span of the rows of `planes`."""
    columns = np.zeros((max(len(a), NARROW), len(planes)))
    columns[: len(a)] = planes.T
    limit = np.array([NO_HORIZON if horizon is None else horizon])
    ceiling, no_network = np.zeros((1, len(spans))), np.empty(0, np.uint32)
    rule = Rules(np.array(a[None], order="C"), columns, spans[None], ceiling, limit, no_network, 0)
    find_ceilings(rule)
    return rule


def stack(rules: Sequence[Rules]) -> Rules:
    """Single rules as one, to be tested on the same paths. A rule with a network stays alone."""
    if len(rules) == 1:
        return rules[0]
    stages = np.arange(max(rule.spans.shape[1] for rule in rules))
    offsets = np.cumsum([0] + [rule.planes.shape[1] for rule in rules[:-1]])
    spans = [r.spans.take(stages, 1, mode="clip") + k for r, k in zip(rules, offsets, strict=True)]
    return rules[0]._replace(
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
