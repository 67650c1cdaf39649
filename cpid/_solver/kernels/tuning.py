"""Running half-space rules over stored paths, and the gradient of their cost."""

from typing import NamedTuple

import numpy as np

from cpid._jit import kernel
from cpid._model.kernels.rule import Rules, decide
from cpid._solver.kernels.histories import Histories
from cpid._types import Floats, Ints


class HalfSpaces(NamedTuple):
    """Stop with decision j once favour[j] . pi >= against[j] . pi."""

    favour: Floats
    against: Floats

    def planes(self, a: Floats) -> list[Floats]:
        g = self.favour - self.against
        return list((a.T + g / np.abs(g).max(1, keepdims=True) * a.max())[:, None])


@kernel
def log_odds(paths: Histories, shape: HalfSpaces) -> Floats:
    """At each belief, the log of favour over against."""
    scores = np.empty(len(paths.pi))
    for n in range(len(scores)):
        favour = against = 1e-300
        for i in range(paths.pi.shape[1]):
            favour += shape.favour[paths.decision[n], i] * paths.pi[n, i]
            against += shape.against[paths.decision[n], i] * paths.pi[n, i]
        scores[n] = np.log(favour / against)
    return scores


@kernel
def first_passes(scores: Floats, ends: Ints, bar: float) -> Ints:
    """For each path, its first belief whose score reaches `bar`, or its end."""
    stops = np.empty(len(ends), np.int64)
    for path in range(len(ends)):
        n = ends[path - 1] if path else 0
        while n < ends[path] and scores[n] < bar:
            n += 1
        stops[path] = n
    return stops


@kernel
def first_stops(paths: Histories, rule: Rules) -> Ints:
    stops = np.empty(len(paths.ends), np.int64)
    for path in range(len(stops)):
        n = paths.ends[path - 1] if path else 0
        while n < paths.ends[path] and not decide(rule, 0, 0, paths.pi[n]):
            n += 1
        stops[path] = n
    return stops


@kernel
def soft_cost(
    paths: Histories, scores: Floats, shape: HalfSpaces, overrun: float, softness: float
) -> tuple[float, Floats]:
    """The mean cost when each belief stops with a logistic chance, and its gradient."""
    size = paths.pi.shape[1]
    slopes, total = np.zeros((2, size - 1, size)), 0.0
    chance, alive = np.empty(len(scores)), np.empty(len(scores))
    for path in range(len(paths.ends)):
        first, stop, going = paths.ends[path - 1] if path else 0, paths.ends[path], 1.0
        for n in range(first, stop):
            alive[n], chance[n] = going, 1 / (1 + np.exp(min(-scores[n] / softness, 500.0)))
            going *= 1 - chance[n]
        later = paths.cost[stop - 1] + overrun
        for n in range(stop - 1, first - 1, -1):
            sway = alive[n] * chance[n] * (1 - chance[n])
            if sway > 1e-7:
                j, pull = paths.decision[n], sway * (paths.cost[n] - later) / softness
                favour = against = 1e-300
                for i in range(size):
                    favour += shape.favour[j, i] * paths.pi[n, i]
                    against += shape.against[j, i] * paths.pi[n, i]
                for i in range(size):
                    slopes[0, j, i] += pull * paths.pi[n, i] / favour / len(paths.ends)
                    slopes[1, j, i] -= pull * paths.pi[n, i] / against / len(paths.ends)
            later += chance[n] * (paths.cost[n] - later)
        total += later
    return total / len(paths.ends), slopes
