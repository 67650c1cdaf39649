"""What `solve` returns: R*, V and the rule (sigma, d*)."""

import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cpid._archive import write_archive
from cpid._errors import InputError
from cpid._model.kernels.rule import Rules, decide_all
from cpid._model.problem import Problem
from cpid._model.validation import whole_number
from cpid._text import write_bytes
from cpid._types import Floats, Ints

if TYPE_CHECKING:
    from cpid._evidence.detector import Detector

_TRAINED = "a trained rule has no proof; `backtest` measures it on recorded rows"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(ABC):
    """The answer to a problem. Get one from `cpid.solve`, `cpid.train` or `cpid.load_solution`."""

    method: ClassVar[str]
    """It is "mesh"; "sampled" (a confidence bracket); or "thresholds" (from `train`)."""
    problem: Problem
    rtol: float
    horizon: int | None
    risk_lower: float
    """No rule has a smaller Bayes risk."""
    risk_upper: float
    """Some rule has a Bayes risk no larger."""
    converged: bool
    """Whether (risk_upper - risk_lower) / risk_upper is at most `rtol`."""
    certified: bool
    """Whether the bounds are proofs; if not, they rest on a sample or an assumption."""
    training: str | None = None
    """Of a rule from `cpid.train`: what was chosen and found, in plain words."""

    def __post_init__(self) -> None:
        # The bounds of a trained rule are those of idealised scores, and prove nothing of rows.
        if self.problem._scoring:
            vars(self)["certified"] = False

    @property
    def _detector(self) -> "Detector | None":
        """The trained model that turns rows into evidence, if there is one."""
        return getattr(self.problem._scoring, "detector", None)

    @property
    def tuned(self) -> bool:
        """Whether the rule was fitted by simulation, so that `risk_upper` is not proven for it."""
        return self.method != "mesh"

    @property
    def risk(self) -> float:
        """The best estimate of R*: the middle of the bracket, whose two sides err about equally."""
        return (self.risk_lower + self.risk_upper) / 2

    def value(self, pi: ArrayLike) -> Any:
        """V, the mean cost still to come if one acts for the best.

        A mesh gives a concave upper bound. The sampled method gives an estimate, which is best at
        beliefs that paths reach. Where the rule stops, V is the cost of stopping.

        Args:
            pi: A belief, or an array of them.

        Returns:
            A cost for each belief.

        Examples:
            >>> round(solution.value([0.01, 0.99, 0]), 6)
            0.4
        """
        beliefs = self.problem._beliefs(pi)
        return _plain(self._value_and_gamma(self._rows(beliefs))[0].reshape(beliefs.shape[:-1]))

    def value_lower(self, pi: ArrayLike) -> Any:
        """A lower bound on V.

        The sampled method's is `risk_lower` at the start, and is loose elsewhere.

        Args:
            pi: A belief, or an array of them.

        Returns:
            A cost for each belief.

        Examples:
            >>> solution.value_lower([0.5, 0.3, 0.2]) <= solution.value([0.5, 0.3, 0.2])
            True
        """
        beliefs = self.problem._beliefs(pi)
        return _plain(self._value_lower(self._rows(beliefs)).reshape(beliefs.shape[:-1]))

    def decide(self, pi: ArrayLike, steps_left: int | None = None) -> Any:
        """Apply the rule.

        Args:
            pi: A belief, or an array of them.
            steps_left: With a horizon, how many steps remain before it. Default: all.

        Returns:
            For each belief, 0 to wait, or j to stop and announce alternative j. A tie goes to the
            lowest j.

        Examples:
            >>> solution.decide([[0.9, 0.05, 0.05], [0.01, 0, 0.99]]).tolist()
            [0, 2]
        """
        beliefs = self.problem._beliefs(pi)
        return _plain(self._decide(self._rows(beliefs), steps_left).reshape(beliefs.shape[:-1]))

    def _decide(self, rows: Floats, steps_left: int | None) -> Ints:
        decisions = np.empty(len(rows), np.int16)
        decide_all(self._rule, self._stage(steps_left), rows, decisions)
        return decisions

    @property
    def thresholds(self) -> tuple[float, ...]:
        """For each j, the posterior pi_j from which the rule stops and announces j for certain.

        They are the whole rule when M = 1, and in a test of two hypotheses. Otherwise the rule
        may stop sooner, depending on where the rest of the belief lies.
        """
        return self._thresholds()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a rule file, for `cpid.load_solution` and `cpid monitor`.

        Args:
            path: The file. One that exists is replaced.

        Examples:
            >>> solution.save("rule.cpid")
        """
        write_bytes(path, self._to_bytes())

    def _to_bytes(self) -> bytes:
        names = "method", "rtol", "horizon", "risk_lower", "risk_upper", "converged", "certified"
        header = {name: getattr(self, name) for name in names}
        own, arrays = self._parts()
        header |= {"problem": self.problem.to_dict(), "rule": own, "training": self.training}
        return write_archive(header, arrays)

    def verify(self) -> bool:
        """Check the bracket again in plain NumPy, sharing no kernel with the solver.

        Returns:
            True if the inequalities behind both bounds hold. Otherwise False, with a warning that
            says which one fails, or that a solution which is not `certified` has no proof.

        Examples:
            >>> solution.verify()
            True
        """
        if flaw := _TRAINED if self.problem._scoring else self._flaw():
            warnings.warn(f"the bracket is not verified: {flaw}", stacklevel=2)
        return not flaw

    def _stage(self, steps_left: int | None) -> int:
        if steps_left is None:
            return self._last_stage
        if self.horizon is None:
            raise InputError("steps_left: this solution has no horizon")
        return min(whole_number(steps_left, "steps_left", 0, self.horizon), self._last_stage)

    def _rows(self, beliefs: Floats) -> Floats:
        return np.ascontiguousarray(beliefs.reshape(-1, self.problem._model.size))

    def __repr__(self) -> str:
        if self.problem._scoring:
            return self.training or "Solution(of a trained model's scores, at stated costs)"
        notes = [
            f"{'converged' if self.converged else 'NOT converged'} at rtol={self.rtol:g}",
            "certified" if self.certified else "not certified",
            *([] if self.horizon is None else [f"horizon={self.horizon}"]),
            *(["a confidence bracket from sampled paths"] if self.tuned else []),
        ]
        bracket = f"[{self.risk_lower:.7g}, {self.risk_upper:.7g}]"
        return f"Solution(risk={self.risk:.7g} in {bracket}, {', '.join(notes)})"

    # Each method provides the rest.

    @property
    @abstractmethod
    def _rule(self) -> Rules: ...

    @property
    @abstractmethod
    def _memory(self) -> int:
        """About the bytes that it holds."""

    @property
    @abstractmethod
    def _last_stage(self) -> int:
        """The stage that serves for this many steps left, and for any more."""

    @abstractmethod
    def _value_and_gamma(self, rows: Floats) -> tuple[Floats, Ints]: ...

    @abstractmethod
    def _value_lower(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def _thresholds(self) -> tuple[float, ...]: ...

    @abstractmethod
    def _flaw(self) -> str | None:
        """Why `verify` fails, if it does."""

    @abstractmethod
    def _parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Its own share of a rule file: JSON, and arrays by name."""


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else array.item()
