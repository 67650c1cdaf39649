"""What `solve` returns: R*, V and the rule (sigma, d*)."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpid._errors import InputError
from cpid._model.kernels.rule import Rules, decide_all
from cpid._model.problem import Problem
from cpid._model.rule import constraints
from cpid._model.validation import whole_number
from cpid._solver.mesh.cells import Mesh
from cpid._solver.planes.envelope import lowest
from cpid._solver.proof import Proof
from cpid._solver.verify import Check, Unproven, require
from cpid._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The answer to a problem. Get one from `cpid.solve`."""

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
    tuned: bool
    """Whether the rule was chosen by simulation, so that `risk_upper` is not proven for it."""
    _rule: Rules
    _planes: Floats
    _mesh: Mesh
    _values: Floats
    _proofs: tuple[Proof, ...]
    """Of `_values`, of the lower bound and of the upper."""

    @property
    def risk(self) -> float:
        """The best estimate of R*: the middle of the bracket, whose two sides err about equally."""
        return (self.risk_lower + self.risk_upper) / 2

    def value(self, pi: ArrayLike) -> Any:
        """V at one belief or an array of them: a concave upper bound, equal to h on Gamma."""
        beliefs = self.problem._beliefs(pi)
        return _plain(self._value_and_gamma(self._rows(beliefs))[0].reshape(beliefs.shape[:-1]))

    def _value_and_gamma(self, rows: Floats) -> tuple[Floats, Ints]:
        v, gamma = np.array(self.problem._model.h(rows)), self._decide(rows, None)
        # A rule made from the planes stops just where none of them lies below h.
        going = np.flatnonzero(self.tuned | (gamma == 0))
        v[going] = np.minimum(v[going], lowest(self._planes, rows.take(going, axis=0)))
        return v, gamma

    def value_lower(self, pi: ArrayLike) -> Any:
        """A lower bound on V at one belief or an array of them."""
        beliefs = self.problem._beliefs(pi)
        there = self._mesh.mean(self._mesh.locate(self._rows(beliefs)), self._values)
        return _plain(there[:, self.problem._model.size].reshape(beliefs.shape[:-1]))

    def decide(self, pi: ArrayLike, steps_left: int | None = None) -> Any:
        """0 to continue, or j to stop and announce j (the lowest in a tie), for each belief.

        With a horizon N this is Gamma_N, or Gamma_n if `steps_left` is n.
        """
        beliefs = self.problem._beliefs(pi)
        return _plain(self._decide(self._rows(beliefs), steps_left).reshape(beliefs.shape[:-1]))

    def _decide(self, rows: Floats, steps_left: int | None) -> Ints:
        decisions = np.empty(len(rows), np.int8)
        decide_all(self._rule, self._stage(steps_left), rows, decisions)
        return decisions

    @property
    def thresholds(self) -> tuple[float, ...]:
        """For each j, the posterior pi_j from which the rule stops and announces j for certain.

        They are the whole rule when M = 1, and in a test of two hypotheses. Otherwise the rule
        may stop sooner, depending on where the rest of the belief lies.
        """
        model, levels = self.problem._model, []
        possible = (model.regime > 0) | (model.wait_ahead > 0)
        for j in range(self.problem.M):
            g = constraints(self._rule, self._stage(None), j)
            own, against = g[:, model.regime == j + 1].min(1, keepdims=True), -g[:, possible]
            with np.errstate(all="ignore"):
                crossings = np.where(against > 0, against / (own + against), 0)
            levels.append(float(crossings.max(initial=0)))
        return tuple(levels)

    def verify(self) -> bool:
        """Check the bracket again in plain NumPy, sharing no kernel with the solver.

        Returns:
            True if the inequalities behind both bounds hold. Otherwise False, with a warning that
            says which one fails, or that a solution which is not `certified` has no proof.
        """
        if flaw := self._flaw():
            warnings.warn(f"the bracket is not verified: {flaw}", stacklevel=2)
        return not flaw

    def _flaw(self) -> str | None:
        if not self.certified:
            return "there is no proof to check, as the bounds rest on a sample or an assumption"
        check, size = Check(self.problem, self.horizon), self.problem._model.size
        try:
            lower, upper = check.bracket(self._proofs)
            require(self.risk_lower, lower, f"risk_lower is above {lower:.9g}, which is proven")
            require(upper, self.risk_upper, f"risk_upper is below {upper:.9g}, which is proven")
            proven: Any = check.bounds(self._proofs[0]).at_nodes
            claimed = self._values[: len(proven), size]
            require(claimed, proven, "value_lower is above what is proven")
            if self.horizon is None:
                self._check_rule(check.bounds(self._proofs[2]).planes)
        except Unproven as failure:
            return str(failure)
        except (IndexError, ValueError):
            return "the proof does not fit the problem"
        return None

    def _check_rule(self, proven: Floats) -> None:
        """At the start and at some nodes, V and the rule must be those of the proven planes."""
        model, nodes = self.problem._model, self._mesh.nodes
        for pi in (model.start, *nodes[:: 1 + len(nodes) // 200]):
            value, h = model.V(self._planes, pi), model.h(pi)
            require(model.V(proven, pi), value * (1 + 1e-9), "value is below what is proven")
            # Rounding decides a belief that is on the boundary of Gamma.
            if not self.tuned and not 0 < h - value <= 1e-6 * h:
                bounds = (constraints(self._rule, 0, j) @ pi for j in range(self.problem.M))
                stops = any((g >= -1e-9 * h).all() for g in bounds)
                if stops != bool(model.Gamma(self._planes, pi)):
                    raise Unproven("the rule does not stop where value equals h")

    def _stage(self, steps_left: int | None) -> int:
        last = self._rule.spans.shape[1] - 1
        if steps_left is None:
            return int(last)
        if self.horizon is None:
            raise InputError("steps_left: this solution has no horizon")
        return int(min(whole_number(steps_left, "steps_left", 0, self.horizon), last))

    def _rows(self, beliefs: Floats) -> Floats:
        return np.ascontiguousarray(beliefs.reshape(-1, self.problem._model.size))

    def __repr__(self) -> str:
        notes = [
            f"{'converged' if self.converged else 'NOT converged'} at rtol={self.rtol:g}",
            "certified" if self.certified else "not certified",
            *([] if self.horizon is None else [f"horizon={self.horizon}"]),
            *(["rule tuned by simulation"] if self.tuned else []),
        ]
        bracket = f"[{self.risk_lower:.7g}, {self.risk_upper:.7g}]"
        return f"Solution(risk={self.risk:.7g} in {bracket}, {', '.join(notes)})"


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else array.item()
