"""What held-out rows show of a trained rule, as plain data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cpid._backtest.score import MISSED
from cpid._data.account import counted
from cpid._evidence.thresholds import Thresholds
from cpid._monitor.plan import Plan
from cpid._solver.solution import Solution
from cpid._solver.trained import by_thresholds
from cpid._training.candidate import Candidate, Outcomes
from cpid._training.choice import Tried
from cpid._training.given import UNKNOWN
from cpid._training.options import Deciding
from cpid._training.recordings import Task
from cpid._training.run_length import CONFIDENCE, least_run_length
from cpid._types import Floats

# Trials may overlap, so errors are judged from this many groups of neighbouring ones.
_GROUPS, _FEWEST_FOR_A_MARGIN = 8, 5


@dataclass(frozen=True)
class Model:
    column: str | None
    description: str
    weight: float
    simulated: bool
    """Whether its law passed its tests, so that the run length is set by simulating it."""
    notes: list[str]


@dataclass(frozen=True)
class Alternative:
    name: str
    trials: int
    named: dict[str, int]
    """Its trials, by the name that their first alarm gave."""
    delay: float | None
    """The mean, of those that were found."""
    margin: float | None


@dataclass(frozen=True, kw_only=True)
class Findings:
    problems: list[str]
    """A fault that cannot be found, or a limit that is not met."""
    doubts: list[str]
    recordings: int
    whole: bool
    """Whether whole recordings were held out."""
    streams: int
    columns: list[str]
    healthy_rows: int
    fault_rows: int
    models: list[Model]
    tried: list[Tried]
    warm_up: int
    unknown: bool
    run_length: float | None
    """None if the rule was solved for stated costs."""
    seconds_between_rows: float | None
    false_alarms: int
    held_out_rows: int
    least_run_length: float
    supported: bool
    alternatives: list[Alternative]
    wrong_names: float
    wrong_names_at_most: float
    misidentification_rate: float


def examine(
    task: Task,
    parts: Sequence[Candidate],
    evidence: Sequence[Floats],
    rule: Solution,
    deciding: Deciding,
    others: list[Tried],
) -> Findings:
    plan, detector = Plan(rule), rule._detector
    assert detector
    rows, alarms = 0, sum(part.unseen_alarms for part in parts)
    for k in range(len(evidence)):
        own = np.hstack([np.where(p.truth[k][:, None] == 0, p.evidence[k], np.nan) for p in parts])
        own = own[~np.isnan(own).all(1)]
        rows += len(own)
        alarms += sum(
            1 for _ in plan.blank.copy().follow(plan.inputs(own), restart=True, hold=False)
        )
    outcomes = Outcomes(*map(np.concatenate, zip(*_outcomes(plan, parts, evidence), strict=True)))
    run_length, least = (
        detector.run_length if by_thresholds(rule) else None,
        least_run_length(rows, alarms),
    )
    alternatives = [_alternative(task, j, outcomes) for j in range(1, len(task.names))]
    alternatives = [each for each in alternatives if each.name != UNKNOWN or parts[-1].rivals]
    wrong, most = _wrong_names(outcomes)
    healthy = sum(int(np.isfinite(x).any(1).sum()) for x in task.healthy)
    doubts = [doubt for part in parts for doubt in part.doubts]
    supported = bool(run_length and least >= run_length and not doubts)
    if run_length and healthy < run_length:
        doubts.append(
            f"{counted(healthy, 'healthy row')} are too few to support a run length of "
            f"{run_length:,.0f}: it rests on the model, and on a future like these rows"
        )
    problems = list(_problems(task, alternatives, wrong, deciding if run_length else None))
    if run_length and alarms and special.pdtrc(alarms - 1, rows / run_length) < 1e-3:
        problems.append(
            f"no threshold keeps the run length: the held-out rows raised {alarms:,} false alarms, "
            f"where {rows / run_length:.1f} are due"
        )
    return Findings(
        problems=problems,
        doubts=doubts,
        recordings=len(task.recordings),
        whole=task.whole,
        streams=len({stream for _, stream in task.origins} - {None}),
        columns=task.columns,
        healthy_rows=healthy,
        fault_rows=sum(int(np.count_nonzero(truth > 0)) for truth in task.truth),
        models=[_model(task, part) for part in parts],
        tried=others,
        warm_up=detector.warm_up,
        unknown=not parts[-1].rivals,
        run_length=run_length,
        seconds_between_rows=task.spacing,
        false_alarms=alarms,
        held_out_rows=rows,
        least_run_length=least,
        supported=supported,
        alternatives=alternatives,
        wrong_names=wrong,
        wrong_names_at_most=most,
        misidentification_rate=deciding.misidentification_rate,
    )


def _outcomes(
    plan: Plan, parts: Sequence[Candidate], evidence: Sequence[Floats]
) -> Iterator[Outcomes]:
    """A recorded change meets the whole rule. In other trials the other parts have no evidence."""
    assert plan.detector
    stop, thresholds = 0, by_thresholds(plan.solution)
    for part in parts:
        states = slice(stop, stop := stop + len(part.regimes))
        if thresholds and not any(trial.place for trial in part.trials):
            yield part.run_trials(Thresholds._make(own[states] for own in plan.detector.thresholds))
            continue
        rows = []
        for own, regime, place in part.trials:
            every = np.full((len(own), evidence[0].shape[1]), np.nan)
            every[:, states] = own
            inputs = plan.inputs(evidence[place[0]][place[1]] if place else every)
            row, alarm = next(
                plan.blank.copy().follow(inputs, restart=False, hold=False), (0, None)
            )
            rows.append((regime, alarm.regime if alarm else 0, row))
        yield Outcomes.of(rows)


def _model(task: Task, part: Candidate) -> Model:
    column = None if part.column is None or len(task.watched) == 1 else task.columns[part.column]
    simulated = part.simulated is not None
    return Model(
        column if part.rivals else UNKNOWN + " changes",
        part.model.describe(),
        part.weight,
        simulated,
        [*part.notes],
    )


def _alternative(task: Task, j: int, outcomes: Outcomes) -> Alternative:
    named, delays = outcomes.named[outcomes.regime == j], outcomes.delay[outcomes.regime == j]
    names, counts = [MISSED, *task.names[1:]], np.unique(named, return_counts=True)
    tally = {names[k]: int(count) for k, count in zip(*counts, strict=True)}
    return Alternative(task.names[j], len(named), tally, *_mean_and_margin(delays[named > 0]))


def _mean_and_margin(values: Floats) -> tuple[float | None, float | None]:
    if len(values) < _FEWEST_FOR_A_MARGIN:
        return float(values.mean()) if len(values) else None, None
    groups = [part.mean() for part in np.array_split(values, min(_GROUPS, len(values)))]
    reach = special.stdtrit(len(groups) - 1, (1 + CONFIDENCE) / 2)
    return float(values.mean()), float(reach * np.std(groups, ddof=1) / len(groups) ** 0.5)


def _wrong_names(outcomes: Outcomes) -> tuple[float, float]:
    """The share of trials with one, and the most that it is likely to be."""
    (rate, margin), wrong = _mean_and_margin(outcomes.wrong * 1.0), int(outcomes.wrong.sum())
    right = len(outcomes.wrong) - wrong
    exact = special.betaincinv(wrong + 1, right, (1 + CONFIDENCE) / 2) if right else 1.0
    return rate or 0.0, float(min(1.0, max((rate or 0) + (margin or 0), exact)))


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _problems(
    task: Task, found: Sequence[Alternative], wrong: float, promise: Deciding | None
) -> Iterator[str]:
    if faint := [own.name for own in found if 2 * own.named.get(MISSED, 0) > own.trials]:
        yield (
            f"{listed(faint)}: too much like {task.names[0]} to be found in most held-out trials"
            + " at this run length" * bool(promise)
        )
    if promise and wrong > (limit := promise.misidentification_rate):
        errors = {
            own.name: 1 - (own.named.get(own.name, 0) + own.named.get(MISSED, 0)) / own.trials
            for own in found
            if own.trials
        }
        worst = sorted((name for name in errors if errors[name] > limit), key=lambda n: -errors[n])
        yield (
            f"{wrong:.1%} of held-out changes were given a wrong name, where the limit is "
            f"{100 * limit:.3g}%; most often {listed(worst)}"
        )
