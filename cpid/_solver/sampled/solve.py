"""Fit in ever longer stages until a trial says that `rtol` is in reach, and then bound R* once.

The paths that give the bracket are drawn last, and their number is fixed beforehand. So nothing
that they show has steered the fit or ended the work, which would bias the bounds.
"""

import math

import numpy as np

from cpid._model.kernels.network import Network, going_on
from cpid._model.model import Model
from cpid._model.network import lifted
from cpid._model.problem import Problem
from cpid._model.rule import NO_HORIZON
from cpid._solver import constants
from cpid._solver.bracket import negligible
from cpid._solver.budget import Budget
from cpid._solver.sampled.bounds import STANDARD_ERRORS, Draw, Means, measure
from cpid._solver.sampled.fit import Fit
from cpid._solver.sampled.solution import SampledSolution
from cpid._solver.sampled.thresholds import settled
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
    budget.status = "fitting the cost of going on"
    fit = Fit(model, horizon, seed, budget)
    at_once, one_step = float(model.h(model.start)), float(model.start @ model.running)
    if horizon == 0 or at_once <= one_step:
        # Going on is not allowed, or one step costs as much as stopping. The rule knows both.
        return at_once, at_once, settled(model, fit.network, horizon)
    fitted, trial = _best_stage(fit, rtol, budget)
    budget.status = "bounding R* on fresh paths"
    net, draw = settled(model, fitted, horizon), _final_draw(trial, rtol, seed, budget.left)
    lower, upper = measure(model, net, horizon, draw, budget).bracket(float(trial.mean[1]))
    if not upper < at_once:
        # Stopping at once is surer than the fitted rule, so it gives the bound and the rule.
        going = going_on(fitted, model.start[None], NO_HORIZON if horizon is None else horizon)[0]
        lift = max(0.0, float(1.000001 * at_once - going))
        upper, net = at_once, settled(model, lifted(fitted, lift), horizon)
    # R* is at least one step's cost, which also stands in for a NaN.
    upper = max(one_step, upper)
    return min(max(one_step, lower), upper), upper, net


def _best_stage(fit: Fit, rtol: float, budget: Budget) -> tuple[Network, Means]:
    """The network that promises the narrowest bracket, and its trial."""
    kept, batches = (1 - constants.FITTING_SHARE) * max(budget.left, 0), constants.TRIAL_BATCHES
    stage = min(constants.FIRST_STAGE * max(1, fit.model.size / 20), max(budget.left - kept, 0))
    tried, needed = [], math.inf
    while True:
        fit.train(stage)
        net, share = fit.network, 1e9 * constants.TRIAL_SHARE * stage / batches
        draw = Draw(fit.seed, TRYING, batches, int(np.clip(share / fit.a_path, 4, 256)), share / 2)
        tried.append((net, measure(fit.model, net, fit.horizon, draw, budget)))
        net, trial = min(tried, key=lambda pair: _foreseen(pair[1], 1e9 * kept / pair[1].a_path))
        budget.status = f"fitting the cost of going on; the bounds are {_gap(trial):.2%} apart"
        longer = min(
            constants.STAGE_GROWTH * stage, (budget.left - kept) / (1 + constants.TRIAL_SHARE)
        )
        before, needed = needed, 1e-9 * _paths_needed(trial, rtol) * trial.a_path
        stalled = constants.WORTH_A_STAGE * before < needed < 0.8 * budget.left
        # A stage begins by unsettling the fit, so one no longer than the last would do harm.
        if longer <= stage or needed < longer or stalled:
            return net, trial
        stage = longer


def _gap(trial: Means) -> float:
    return float(1 - trial.mean[0] / trial.mean[1]) if trial.mean[1] > 0 else 0.0


def _noise(trial: Means) -> float:
    """The share of R* that the margins would take with a single path."""
    paths = trial.draw.batches * trial.draw.each
    spread = np.maximum(trial.spread, trial.error * math.sqrt(paths)).sum()
    return float(1.1 * STANDARD_ERRORS * spread / max(trial.mean[1], 1e-6 * spread, 1e-300))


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
