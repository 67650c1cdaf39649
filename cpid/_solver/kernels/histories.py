"""Following paths and keeping their beliefs."""

from typing import NamedTuple

from cpid._jit import leaf
from cpid._model.kernels.belief import best_decision
from cpid._paths.kernels import Paths, Source, advance_all, load_belief, retire
from cpid._types import Floats, Ints


class Histories(NamedTuple):
    """The beliefs of many paths, one path after another."""

    path: Ints
    pi: Floats
    decision: Ints
    """d*, from 0."""
    cost: Floats
    """The posterior cost of the whole path if it stops here."""
    ends: Ints
    """For each path, the index after its last belief."""


class Limits(NamedTuple):
    a: Floats
    c: float
    quiet: float
    """Stopping is not worth considering while 1 - pi_0 is below this."""
    stride: int
    most_delay_cost: float


@leaf
def follow(
    source: Source, paths: Paths, limits: Limits, kept: Histories, used: int
) -> tuple[int, int]:
    """Append beliefs to `kept`; return how many it holds (-1 if too many) and the steps taken."""
    count, pi, step, steps = len(paths.number), paths.belief, 0, 0
    while count and (step == 0 or advance_all(source, paths, count, step)):
        for n in range(count - 1, -1, -1):
            load_belief(paths, n)
            path, changed = paths.number[n], 0.0
            for i in range(len(pi)):
                changed += pi[i] * source.changed[i]
            paid = limits.c * paths.waited[n]
            late = paid > limits.most_delay_cost
            if (
                late
                or (changed >= limits.quiet and step % limits.stride == 0)
                or not step & (step - 1)
            ):
                if used == len(kept.path):
                    return -1, steps
                decision, h = best_decision(limits.a, pi)
                kept.path[used], kept.decision[used] = paths.first + path, decision
                kept.cost[used] = paid + h
                for i in range(len(pi)):
                    kept.pi[used, i] = pi[i]
                used += 1
                # By the paper's theorem on the stopping sets, h <= c (1 - pi_0) is inside Gamma.
                if late or h <= 0.25 * limits.c * changed:
                    count -= 1
                    retire(paths, n, count)
        step, steps = step + 1, steps + count
    return used, steps
