"""Fit in ever longer stages until a trial says that `rtol` is in reach, and then bound R* once.

The paths that give the bracket are drawn last, and their number is fixed beforehand. So nothing
that they show has steered the fit or ended the work, which would bias the bounds.
"""

import math

import numpy as np

from cpid._model.kernels.network import Network
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._solver import constants
from cpid._solver.bracket import negligible
from cpid._solver.budget import Budget
from cpid._solver.sampled.bounds import STANDARD_ERRORS, Draw, Means, measure
from cpid._solver.sampled.fit import Fit
from cpid._solver.sampled.solution import SampledSolution
from cpid._solver.sampled.walker import BOUNDING, TRYING


def solve_sampled(
    problem: Problem, rtol: float, horizon: int | None, seed: int, budget: Budget
) -> SampledSolution:
    lower, upper, net = _bracket(problem._model, rtol, horizon, seed, budget)
    return SampledSolution(
        problem=problem,
        rtol=rtol,
        horizon=horizon,
        risk_lower=lower,
        risk_upper=upper,
        converged=upper - lower <= rtol * upper or upper <= negligible(problem._model),
        certified=False,
        _network=net,
    )


def _bracket(
    model: Model, rtol: float, horizon: int | None, seed: int, budget: Budget
) -> tuple[float, float, Network]:
    budget.status, at_once = "fitting the cost of going on", float(model.h(model.start))
    fit, whole = Fit(model, horizon, seed, budget), max(budget.left, 0.0)
    if horizon == 0 or at_once <= model.start @ model.running:
        # Going on is not allowed, or one step costs as much as stopping. The rule knows both.
        return at_once, at_once, fit.network
    kept = (1 - constants.FITTING_SHARE) * whole
    stage, best = min(constants.FIRST_STAGE * max(1, model.size / 20), whole - kept), None
    while True:
        fit.train(stage)
        net = fit.network
        each = int(np.clip(0.1e9 * stage / fit.a_path / constants.TRIAL_BATCHES, 4, 256))
        draw = Draw(
            seed, TRYING, constants.TRIAL_BATCHES, each, 0.05e9 * stage / constants.TRIAL_BATCHES
        )
        trial = measure(model, net, horizon, draw, budget)
        width = _foreseen(trial, 1e9 * kept / trial.a_path)
        if best is None or width < best[0]:
            best = width, net, trial
        budget.status = f"the bounds' means are {_gap(trial):.2g} apart"
        stage = min(constants.STAGE_GROWTH * stage, (budget.left - kept) / 1.15)
        needed = _paths_needed(best[2], rtol) * best[2].a_path * 1e-9
        if needed < min(stage, budget.left) or (stage < 0.1 * whole and budget.left < 1.5 * kept):
            break
        if stage <= 0:
            break
    _, net, trial = best
    budget.status = "bounding R* on fresh paths"
    draw = _final_draw(trial, rtol, seed, budget.left)
    lower, upper = measure(model, net, horizon, draw, budget).bracket(float(trial.mean[1]))
    # With so few steps to go on, stopping at once and a single step bound R* too.
    upper = min(upper, at_once)
    return min(max(lower, float(model.start @ model.running)), upper), upper, net


def _gap(trial: Means) -> float:
    return float(1 - trial.mean[0] / trial.mean[1]) if trial.mean[1] > 0 else 0.0


def _noise(trial: Means) -> float:
    """The share of R* that the margins would take with a single path."""
    paths = trial.draw.batches * trial.draw.each
    spread = np.maximum(trial.spread, trial.error * math.sqrt(paths)).sum()
    return float(1.1 * STANDARD_ERRORS * spread / max(trial.mean[1], 1e-300))


def _foreseen(trial: Means, paths: float) -> float:
    """The bracket's width with this many paths."""
    paths = max(paths, 1)
    return _gap(trial) + math.hypot(_noise(trial) / paths**0.5, 2.2 * STANDARD_ERRORS / paths)


def _paths_needed(trial: Means, rtol: float) -> float:
    """Enough to meet `rtol`, though the trial's figures are themselves rough."""
    room = constants.SAMPLED_AIM * rtol - constants.GAP_ALLOWANCE * _gap(trial)
    if room <= 0:
        return math.inf
    return (_noise(trial) / room) ** 2 + 2.2 * STANDARD_ERRORS / room


def _final_draw(trial: Means, rtol: float, seed: int, work: float) -> Draw:
    affordable = 0.85e9 * max(work, 0) / trial.a_path
    # Where `rtol` is out of reach, margins far inside the gap are not worth their work.
    enough = _paths_needed(trial, max(rtol, 2 * _gap(trial)) if _gap(trial) > rtol else rtol)
    paths = min(max(enough, constants.USUAL_PATHS), affordable)
    each = max(2, math.ceil(paths / constants.BATCHES))
    return Draw(seed, BOUNDING, constants.BATCHES, each, 0.15 * each * trial.a_path)
