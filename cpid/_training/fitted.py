"""The two steps of training: fit the evidence once, then set a decision on it for each promise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpid._backtest.replay import Replay, joined, replay_inputs
from cpid._errors import InputError
from cpid._evidence.detector import Detector
from cpid._evidence.gaussian import Gaussian
from cpid._evidence.normal import Normal
from cpid._evidence.protocol import Evidence
from cpid._evidence.thresholds import Thresholds
from cpid._fitting.tables import Labelled
from cpid._monitor.plan import Plan
from cpid._progress import Ticker
from cpid._solver.solution import Solution
from cpid._solver.trained import TrainedRule, near_costs, solve_scores
from cpid._spans import read_span
from cpid._training.account import account
from cpid._training.candidate import Candidate, log_thresholds_of
from cpid._training.choice import Tried, choose_faults
from cpid._training.findings import Findings, examine
from cpid._training.given import make_task
from cpid._training.healthy.choice import stated_candidates, without_terms
from cpid._training.joint import join
from cpid._training.options import Deciding, Modelling, unfit_run_length
from cpid._training.recordings import Task
from cpid._training.suspects import suspect_values
from cpid._types import Floats

# The prior expects this many changes in a run length, so that most alarms are true ones.
_CHANGES, _LEAST_P, _LARGEST_P = 20, 1e-3, 0.05
_STRENGTHS = (0.2, 4.0)


@dataclass(frozen=True, eq=False)
class Fitted:
    task: Task
    model: Evidence
    parts: list[Candidate]
    tried: list[Tried]
    by: str | None
    doubts: list[str]
    """About the data."""
    _models: dict[float, Evidence] = field(default_factory=dict)

    def rule(self, deciding: Deciding) -> Solution:
        return self.examined(deciding)[0]

    def examined(self, deciding: Deciding) -> tuple[Solution, Findings]:
        """The rule, and what the held-out rows show of it."""
        detector = self._detector(
            self._in_rows(deciding.run_length), deciding.misidentification_rate
        )
        rule: Solution = TrainedRule(detector, None)
        if deciding.costs:
            rule = solve_scores(detector, near_costs(detector) | deciding.costs)
        findings = examine(self.task, self.parts, self.evidence, rule, deciding, self.tried)
        vars(rule)["training"] = account(findings)
        return rule, findings

    def held_out(self, rule: Solution) -> list[Replay]:
        """For each table, what the rule does on evidence from fits that did not see it."""
        plan, tables = Plan(rule), dict[int, list[Replay]]()
        task = self.task
        for (k, _), name, own, truth in zip(
            task.origins, task.sources, self.evidence, task.truth, strict=True
        ):
            replay = replay_inputs(plan, plan.inputs(own), name, task.names, truth, hold=True)
            tables.setdefault(k, []).append(replay)
        return [joined(own[0].name, own) for own in tables.values()]

    @cached_property
    def evidence(self) -> list[Floats]:
        """For each recording, that of all the states on its held-out rows."""
        return [np.hstack(own) for own in zip(*(part.evidence for part in self.parts), strict=True)]

    def _in_rows(self, run_length: Any) -> float:
        span = read_span(run_length, "run_length")
        if not span.timed:
            return span.amount
        if not (spacing := self.task.spacing):
            raise InputError(
                f"run_length: {run_length} needs rows with dates; give a number of rows"
            )
        if reason := unfit_run_length(span.amount / spacing):
            raise InputError(f"run_length: with a row every {spacing:g} s, {run_length} {reason}")
        return span.amount / spacing

    def _detector(self, run_length: float, limit: float) -> Detector:
        decided, groups = [], 0
        for part, log_thresholds in zip(
            self.parts, log_thresholds_of(self.parts, run_length), strict=True
        ):
            own = part.decide(log_thresholds, limit)[0]
            decided.append(own._replace(group=own.group + groups))
            groups += len(own.group)
        return Detector(
            model=self._model_for(run_length * groups),
            thresholds=Thresholds(*map(np.concatenate, zip(*decided, strict=True))),
            run_length=run_length,
            p=float(np.clip(_CHANGES / run_length, _LEAST_P, _LARGEST_P)),
            **self._shared,
        )

    def _model_for(self, rows: float) -> Evidence:
        """Run lengths within a factor of ten share one, and so share its evidence in a sweep."""
        rounded = 4 * 10 ** math.ceil(math.log10(rows / 4))
        if rounded not in self._models:
            stated = self.task.shifts or self.task.factors
            self._models[rounded] = self.model._for_run_length(rounded) if stated else self.model
        return self._models[rounded]

    @cached_property
    def _shared(self) -> dict[str, Any]:
        """What the rules of every promise have in common."""
        task, starts = self.task, dict(self._starts())
        watches = [
            [-1 if part.column is None else part.column] * len(part.regimes)
            if part.rivals
            else task.watched
            for part in self.parts
        ]
        strengths = np.concatenate([_strengths(part) for part in self.parts]).clip(*_STRENGTHS)
        return {
            "names": task.names,
            "regimes": np.concatenate([part.regimes for part in self.parts]),
            "watches": np.concatenate(watches),
            "columns": task.columns if task.named else None,
            "symbols": task.symbols and list(task.symbols),
            "centre": task.centre,
            "unit": task.unit,
            "zone": task.zone,
            "by": self.by,
            "streams": list(starts),
            "starts": np.reshape(list(starts.values()), (len(starts), len(self.model.start()))),
            # The risk of a change that can hardly be seen would swamp that of all the others.
            "strengths": strengths.clip(np.median(strengths) / 3).round(3),
            "rival": self._rival(),
        }

    def _starts(self) -> Iterator[tuple[str, Floats]]:
        """A stream of a fleet carries on from its first healthy rows."""
        for (_, stream), (rows, regime) in zip(
            self.task.origins, self.task.recordings, strict=True
        ):
            lead = int(np.argmax(np.append(regime, 1) > 0))
            if stream is not None and lead > self.model.warm_up:
                self.model.score(
                    rows.take(slice(lead)), memory := np.array(self.model.start(), float)
                )
                yield stream, memory

    def _rival(self) -> Evidence | None:
        task, labelled = self.task, len(self.task.names) == 1 + self.task.faults
        counts = self.model._impossible(task.centre[None]) is not None
        if task.symbols or counts or (task.faults and not labelled) or not self.parts[-1].rivals:
            return None
        if labelled:
            return Gaussian()._fitted(task.recordings, task.faults)
        changes = [(shift, 1) for shift in task.shifts] + [(0, k) for k in task.factors]
        return Normal(
            task.centre,
            task.unit,
            np.array([(k, *c) for k in task.watched for c in changes], float),
        )


def fit_evidence(tables: Sequence[Labelled], options: Modelling, progress: bool = False) -> Fitted:
    doubts: list[str] = []
    task = make_task(tables, options, doubts.append)
    with Ticker(progress) as ticker:
        stated = stated_candidates(task, ticker) if task.shifts or task.factors else []
        # Labelled and unknown faults are looked for in what cycles and given columns leave.
        residual = (task.faults or not stated) and not task.symbols
        plain, wrap = without_terms(task) if residual else (task, lambda model: model)
        choice = choose_faults(task, plain, options.model, ticker)
    faults, unknown = choice.candidate, options.unknown
    if faults and choice.of_readings and plain is not task:
        faults = replace(faults, notes=["It sees the rows less their cycles and given columns."])
    if stated or (faults and not choice.of_readings):
        if faults and choice.of_readings:
            faults = replace(faults, model=wrap(faults.model))
        model, parts = join(task, faults, stated, unknown=unknown, charted=choice.of_readings)
    else:
        model, parts = join(plain, faults, [], unknown=unknown, charted=True)
        model = wrap(model)
    return Fitted(task, model, parts, choice.tried, options.by, [*doubts, *suspect_values(task)])


def _strengths(part: Candidate) -> Floats:
    """A normal shift of d gives a mean evidence of d^2 / 2. Match that of each regime's trials."""
    means = []
    for state, regime in {regime: (k, regime) for k, regime in enumerate(part.regimes)}.values():
        own = [
            np.nan_to_num(t.evidence[:50, state]).mean() for t in part.trials if t.regime == regime
        ]
        means.append(part.weight * np.mean(own) if own else 1.0)
    return np.asarray(np.sqrt(2 * np.clip(means, 0, None)))
