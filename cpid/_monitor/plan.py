"""What the streams of a monitor share: how a rule gets from rows to the inputs of its belief."""

import hashlib
import json
from functools import cached_property
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._evidence.protocol import Evidence, Rows
from cpid._monitor.belief import Belief, Verdict
from cpid._monitor.solved import SolvedBelief
from cpid._monitor.trained import TrainedBelief
from cpid._solver.solution import Solution
from cpid._solver.trained import by_thresholds
from cpid._types import Bools, Floats

# A column has moved if it is this far towards the edge of its healthy range, or this share as far
# as the one that has moved most.
_MOVED, _BESIDE = 0.6, 0.5


class Plan:
    def __init__(self, solution: Solution) -> None:
        if not isinstance(solution, Solution):
            raise InputError(
                f"solution: must come from cpid.solve, not be a {type(solution).__name__}"
            )
        self.solution, self.detector = solution, solution._detector
        self.blank: Belief
        """The belief before any row."""
        if by_thresholds(solution):
            assert self.detector
            self.blank, self._scoring = TrainedBelief(self.detector), None
            described: Any = self.detector
            observed: Any = self.detector
        else:
            self.blank, self._scoring = SolvedBelief(solution), solution.problem._scoring
            described, observed = solution.problem, solution.problem._observed
        self.names: tuple[str, ...] = tuple(described.names)
        self.columns: list[str] | None = described.columns and list(described.columns)
        self.dimension: int = observed.dimension
        self.symbols: tuple[Any, ...] | None = observed.symbols and tuple(observed.symbols)
        self.model: Evidence | None = getattr(observed, "model", None)
        """None for stated laws, whose evidence the kernel finds."""
        self.titles = self.columns or [f"column {k + 1}" for k in range(self.dimension)]

    def refuse_restless(self, *, restart: bool, hold: bool) -> None:
        if (restart or hold) and isinstance(self.blank, SolvedBelief):
            if self.blank.at_once:
                raise InputError(
                    f"{'hold' if hold else 'restart'}: this rule stops before any observation, so "
                    "it would never rest"
                )
            if hold and self.solution.problem.is_hypothesis_test:
                raise InputError("hold: a hypothesis test has no healthy regime to recover to")

    def start(self, stream: str | None) -> Floats:
        """The model's memory."""
        if self.detector:
            return self.detector.start(stream)
        return self.model.start() if self.model else np.zeros(0)

    def inputs(self, evidence: Any) -> Floats:
        evidence = np.ascontiguousarray(evidence, float)
        return self._scoring.scores(evidence) if self._scoring else evidence

    def usable(self, rows: Rows) -> tuple[Rows, Bools]:
        """The rows with NaN for any value that a trained model cannot take, and which those are.

        A symbol that training never saw is merely no evidence either way.
        """
        x, bad = rows.x, np.zeros(len(rows.x), bool)
        if self.model and (infinite := np.isinf(x)).any():
            x, bad = np.where(infinite, np.nan, x), bad | (infinite.any(1) & (not self.symbols))
        if self.model and (own := self.model._impossible(x)) is not None and own.any():
            x, bad = np.where(own[:, None], np.nan, x), bad | own
        return rows._replace(x=x), bad

    def blame(self, alarm: Verdict, memory: Floats) -> tuple[str, ...]:
        """The columns that moved, most to blame first."""
        moved = self.model._moved(memory) if self.model else None
        if moved is None and alarm.columns:
            return tuple(self.titles[k] for k in alarm.columns)
        moved = np.nan_to_num(self._usual_moves(alarm.regime) if moved is None else moved)
        order = np.argsort(-moved, kind="stable").tolist()
        edge = min(_MOVED, _BESIDE * moved.max()) or 1
        kept = [k for k in order if moved[k] >= edge or k in alarm.columns] or order[:1]
        if (
            alarm.columns
            and self.detector
            and np.count_nonzero(self.detector.regimes == alarm.regime) == 1
        ):
            kept = [alarm.columns[0], *kept]  # The regime is a change of that very column.
        return tuple(self.titles[k] for k in dict.fromkeys(kept))

    def _usual_moves(self, regime: int) -> Floats:
        """Where nothing follows the columns: how far the regime moves each, beside the farthest."""
        if self.dimension == 1:
            return np.ones(1)
        if self.detector:
            own = self.detector.watches[self.detector.regimes == regime]
            return np.isin(range(self.dimension), own).astype(float)
        if hasattr(self._scoring, "moves"):
            moves = self._scoring.moves(regime)  # type: ignore[union-attr]
        else:
            problem = self.solution.problem
            laws: Any = [problem._space.laws[problem._entries[j].argmax()] for j in (0, regime)]
            sd = [np.sqrt(np.diag(law.cov)) for law in laws]
            shift = np.subtract(laws[1].mean, laws[0].mean) / sd[0]
            moves = np.hypot(shift, 2 * np.log(sd[1] / sd[0]))
        return np.asarray(2 * moves / (moves.max() or 1))

    @cached_property
    def fingerprint(self) -> str:
        if isinstance(self.blank, TrainedBelief):
            return self.blank.detector.fingerprint
        problem = self.solution.problem
        table = problem.to_dict() | {"horizon": self.solution.horizon}
        table.pop("columns", None)
        table["nu"] = problem.nu.round(12).tolist()
        if self.detector:
            table["scoring"] = self.detector.fingerprint
        text = json.dumps(table, sort_keys=True, default=lambda law: law.dist.name)
        return hashlib.sha256(text.encode()).hexdigest()[:16]
