"""Gamma and V along a few lines, which serve for any number of alternatives and states.

Each line starts at the belief that is sure of alternative j. Its far end divides the belief
between "no change" and j's *rivals*, the other alternatives, in proportion to their priors. The
rule announces j from the start of the line up to some point, which is the *boundary*.
Within each regime, hidden states have the shares of `corners`.
"""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from cpid._simulation.plan import Plan
from cpid._types import Floats

if TYPE_CHECKING:
    from cpid._solver.solution import Solution

SHARES = np.concatenate([[0], 1 / (1 + np.exp(-np.arange(-8.0, 9))), [1]])
"""From 0 to 1. Evenly spaced log-odds keep thin regions sharp."""
# The bisection starts from log-odds this far from 0, and ends within 0.001 of the boundary's.
_LOG_ODDS, _HALVINGS = 32.0, 15
_PATHS = 512
_found: WeakKeyDictionary["Solution", Floats] = WeakKeyDictionary()


def corners(solution: "Solution") -> Floats:
    """For each regime, a belief that is sure of it.

    Its hidden states have their mean shares at the moment when the rule stops, so the beliefs
    between these corners are like those at which paths meet the boundary.
    """
    problem, model = solution.problem, solution.problem._model
    if model.size == problem.M + 1:
        return problem._entries
    if solution not in _found:
        from cpid._paths.sampler import Sampler  # Reading a spec must not load numba.
        from cpid._simulation.kernels.sums import BELIEF
        from cpid._simulation.optimal import OptimalRules

        rule, paths = OptimalRules([solution], [Plan().cap(solution)]), max(_PATHS, 32 * problem.M)
        (kept,) = rule.tally(Sampler(model, 0), 0, paths, BELIEF + model.size).kept
        own = model.regime == np.arange(problem.M + 1)[:, None]
        shares = own * kept[:, BELIEF:].mean(0) + 1e-100 * problem._entries
        _found[solution] = shares / shares.sum(1, keepdims=True)
    return _found[solution]


def _rivals(solution: "Solution") -> Floats:
    problem = solution.problem
    weights = problem.nu * (1 - np.eye(problem.M))
    shares = weights / weights.sum(1, keepdims=True).clip(1e-300)
    return np.asarray(shares @ corners(solution)[1:])


def stop_boundary(solution: "Solution", shares: Floats = SHARES) -> Floats:
    """Each alternative's posterior at its boundary, by the rivals' share of the far end.

    It is NaN where there is no such line: a lone alternative has no rivals, and in a hypothesis
    test there is nothing but rivals.
    """
    problem = solution.problem
    share = shares[:, None]
    far = share * _rivals(solution)[:, None] + (1 - share) * corners(solution)[0]
    found = _by_bisection(solution, far) if solution.tuned else _from_planes(solution, far)
    exists = ((shares == 0) | (problem.M > 1)) & ((shares == 1) | (problem.p0 < 1))
    return np.where(exists, found, np.nan)


def _from_planes(solution: "Solution", far: Floats) -> Floats:
    """Each region is convex, so a line leaves it at the first plane that it crosses."""
    from cpid._model.rule import constraints  # Reading a spec must not load numba.

    found = np.empty(far.shape[:2])
    for j, own in enumerate(corners(solution)[1:]):
        g = constraints(solution._rule, solution._stage(None), j)
        outside = np.maximum(-far[j] @ g.T, 0)
        found[j] = (outside / np.maximum(outside + g @ own, 1e-300)).max(1, initial=0)
    return found


def _by_bisection(solution: "Solution", far: Floats) -> Floats:
    own, log_odds = corners(solution)[1:, None], np.zeros(far.shape[:2])
    wanted = 1 + np.arange(len(far))[:, None]
    for halving in range(1, _HALVINGS + 1):
        odds = np.exp(log_odds)[..., None]
        decisions = solution._decide(solution._rows((odds * own + far) / (1 + odds)), None)
        stops = decisions.reshape(log_odds.shape) == wanted
        log_odds += np.where(stops, -_LOG_ODDS, _LOG_ODDS) / 2**halving
    # On a line that is all inside the region, or all outside it, the bisection runs to its end.
    at_end = np.abs(log_odds) > _LOG_ODDS * (1 - 2 / 2**_HALVINGS)
    return np.where(at_end, log_odds > 0, 1 / (1 + np.exp(-log_odds)))


def value_slices(solution: "Solution") -> Floats:
    """V where each alternative has each of SHARES, and no change has the rest.

    In a hypothesis test the rivals have the rest.
    """
    problem, share = solution.problem, SHARES[:, None]
    sure = corners(solution)
    far = _rivals(solution) if problem.is_hypothesis_test else sure[:1]
    beliefs = share * sure[1:, None] + (1 - share) * far[:, None]
    return solution._value_and_gamma(solution._rows(beliefs))[0].reshape(problem.M, -1)
