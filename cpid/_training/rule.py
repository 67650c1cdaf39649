"""State the problem that the chosen scorers make, solve it, and fit their weights to its rule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpid._model.problem import Problem
from cpid._model.scoring.table import Scoring
from cpid._monitor.monitor import Monitor
from cpid._progress import Ticker
from cpid._solver.budget import MAX_MEMORY, Budget
from cpid._solver.solution import Solution
from cpid._solver.solve import check_method, solve_quietly
from cpid._training.choice import Choice, choose
from cpid._training.task import Task
from cpid._training.trial import (
    SIMULATED_ALARMS,
    Candidate,
    Promise,
    allowed_alarms,
    plausible_alarms,
)
from cpid._types import Floats

# The prior expects this many changes in a run length, so that most alarms are true ones.
_CHANGES = 20
_LEAST_P, _LARGEST_P = 1e-3, 0.05
# The statistic overshoots its level, so this share of a run length gives about that run length.
_LEVEL = 0.4
_STRENGTHS = (0.2, 4.0)
# With several alternatives the rule stops up to this much more often than its stand-in.
_CAUTION = 1.5
_MOST_ROUNDS = 30
_ODDS = np.exp(np.arange(-12, 25, 0.05))


class Trained(NamedTuple):
    solution: Solution
    """Of the problem without its `scoring`, so that a monitor takes scores."""
    scoring: Scoring
    choices: list[Choice]
    false_alarms: int
    """In the held-out healthy rows."""


def solve_settings(problem: Problem) -> dict[str, Any]:
    """The ``[solve]`` table. The risk is flat near the best rule, so a rough bracket will do."""
    size = problem._model.size
    if size == 2:
        return {"rtol": 1e-3}
    return {"rtol": 0.05, "method": "sampled", "max_work": round(6 + size / 4)}


def train_rule(task: Task, ticker: Ticker) -> Trained:
    m, p = len(task.names) - 1, min(max(_CHANGES / task.run_length, _LEAST_P), _LARGEST_P)
    level = _LEVEL * task.run_length * m
    promise = Promise(task.run_length, task.misidentification_rate, 2 * m / level)
    choices = choose(task, promise, level, ticker)
    scoring = _scoring(task, choices, p, promise)
    problem = _problem(task, choices, scoring, p, odds=level * p / m)
    settings = solve_settings(problem)
    budget = Budget(MAX_MEMORY, settings.get("max_work", 10))
    budget.ticker, method = ticker, check_method(settings.get("method", "mesh"), 0)
    solution = solve_quietly(problem, settings["rtol"], None, budget, method)

    levels = _levels(solution)[scoring.order.argsort()]
    edges = np.cumsum([sum(choice.main.scorer.lengths) for choice in choices])
    # Each alternative has an even share of the false alarms, and divides it among its scorers.
    shared = sum(len(choice.main.scorer.alternatives) for choice in choices)
    promise = promise._replace(drift=max(promise.drift, 2 * shared / float(np.median(levels))))
    # The rule is not quite its stand-in, so it has the last word.
    caution = 1.0 if m == 1 or _can_simulate(task, choices) else _CAUTION
    for _ in range(_MOST_ROUNDS):
        for k, own in enumerate(np.split(levels / caution, edges[:-1])):
            run_length = task.run_length * shared / len(choices[k].main.scorer.alternatives)
            choices[k] = choices[k].settled(promise._replace(run_length=run_length), own)
        scoring = _scoring(task, choices, p, promise, scoring.strengths)
        trained = Trained(solution, scoring, choices, 0)
        trained = trained._replace(false_alarms=_alarms(trained, [c.healthy for c in choices]))
        if (excess := _excess(task, trained)) <= 1:
            break
        caution *= min(max(excess, 1.1), 3)
    return trained


def _alarms(trained: Trained, evidence: Sequence[Floats]) -> int:
    scores = trained.scoring.of_evidence(np.hstack(evidence))
    return len(Monitor(trained.solution, restart=True).run(scores))


def _can_simulate(task: Task, choices: list[Choice]) -> bool:
    """Whether every model passed its tests, and was simulated for long enough to count alarms."""
    trusted = all(choice.main.simulated is not None for choice in choices)
    return trusted and task.simulated_rows / task.run_length >= SIMULATED_ALARMS / 2


def _excess(task: Task, trained: Trained) -> float:
    """The rule's false alarms, as a multiple of the most that would keep the promise."""
    mains, expected = [c.main for c in trained.choices], len(task.healthy.x) / task.run_length
    trusted = any(main.simulated is not None for main in mains)
    allowed = plausible_alarms(expected) if trusted else allowed_alarms(expected)
    excess = (trained.false_alarms + 1) / (allowed + 1)
    if _can_simulate(task, trained.choices):
        evidence = [main.scorer.weigh(main.simulated) for main in mains]
        allowed = allowed_alarms(len(evidence[0]) / task.run_length)
        excess = max(excess, _alarms(trained, evidence) / allowed)
    return excess


def with_scoring(trained: Trained, columns: Sequence[str] | None, account: str) -> Solution:
    problem = trained.solution.problem.replace(scoring=trained.scoring, columns=columns)
    return replace(trained.solution, problem=problem, training=account)


def _scoring(
    task: Task,
    choices: list[Choice],
    p: float,
    promise: Promise,
    strengths: Sequence[float] | None = None,
) -> Scoring:
    def scoring(strengths: Sequence[float]) -> Scoring:
        return Scoring(
            dimension=len(task.columns),
            symbols=task.symbols,
            parts=tuple(choice.part for choice in choices),
            strengths=tuple(strengths),
            offset=math.log1p(-p) - promise.drift,
            missing=-promise.drift,
            run_length=task.run_length,
            centre=task.centre.tolist(),
            unit=task.unit.tolist(),
        )

    if strengths is not None:
        return scoring(strengths)
    found = np.concatenate([_strengths(choice.main) for choice in choices]).clip(*_STRENGTHS)
    # The risk of a change that can hardly be seen would swamp that of all the others.
    found = found.clip(np.median(found) / 3)
    return scoring(found[scoring(found.tolist()).order].round(3).tolist())


def _strengths(candidate: Candidate) -> Floats:
    """A normal shift of d gives a mean evidence of d^2 / 2. Match that of each state's own rows."""
    scorer, episodes = candidate.scorer, candidate.episodes
    evidence = episodes._replace(log_ratios=scorer.weigh(episodes.log_ratios))
    return np.asarray(np.sqrt(2 * evidence.means(scorer.lengths).clip(0)))


def _problem(task: Task, choices: list[Choice], scoring: Scoring, p: float, odds: float) -> Problem:
    """With costs under which the rule stops at about these odds of a change."""
    chains: list[list[int]] = [[] for _ in task.names]
    for scorer in (choice.main.scorer for choice in choices):
        for j, length in zip(scorer.alternatives, scorer.lengths, strict=True):
            chains[j].append(length)
    shared = {"family": "scores", "count": len(scoring.strengths)}
    laws = iter([{"shifted": k + 1, "strength": d} for k, d in enumerate(scoring.strengths)])
    regimes = [{"name": task.names[0]} | shared]
    for name, lengths in zip(task.names[1:], chains[1:], strict=True):
        states = [next(laws) for _ in range(sum(lengths))]
        regimes.append({"name": name} | shared | _chain(states, lengths))
    # One more row is worth waiting for as long as it would clear this share of false alarms.
    cleared = -np.expm1(-(np.square(scoring.strengths) / 2 + p) / 1.5)
    return Problem(
        regimes=regimes,
        p=p,
        c=1,
        false_alarm=float(f"{odds / np.exp(np.log(cleared).mean()):.3g}"),
        misidentification=max(choice.main.certainty for choice in choices),
    )


def _chain(states: list[dict[str, Any]], lengths: list[int]) -> dict[str, Any]:
    """A change enters one of the runs of states, and moves along it to its last."""
    if len(states) == 1:
        return states[0]
    ends, places = np.cumsum(lengths), np.arange(len(states))
    start = np.isin(places, ends - lengths) / len(lengths)
    transitions = np.eye(len(states))[places + ~np.isin(places, ends - 1)]
    return {"states": states, "start": start.tolist(), "transitions": transitions.tolist()}


def _levels(solution: Solution) -> Floats:
    """For each state, the Shiryaev-Roberts statistic at which the rule stops on it alone."""
    problem, levels = solution.problem, []
    model = problem._model
    entering = model.transitions[0]
    for state in range(1, model.size):
        beliefs = np.zeros((len(_ODDS), model.size))
        beliefs[:, 0], beliefs[:, state] = 1 / (1 + _ODDS), _ODDS / (1 + _ODDS)
        odds = _ODDS[np.argmax(solution.decide(beliefs) > 0)]
        levels.append(odds / entering[model.regime == model.regime[state]].max())
    return np.array(levels)
