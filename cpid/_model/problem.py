"""The problem of section 2 of the paper, as users state it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from cpid._errors import InputError
from cpid._model.bins import bins
from cpid._model.keys import read_costs, read_names, read_prior, read_regimes, read_table
from cpid._model.model import InnerChain, Model, Outcomes, Prior
from cpid._model.regimes import MOST_ALTERNATIVES as MOST_ALTERNATIVES
from cpid._model.regimes import HiddenRegime, Regime, inner_chain
from cpid._model.scoring.table import Scoring, read_scoring
from cpid._model.space import Space
from cpid._model.validation import whole_number
from cpid._types import Floats


class Problem:
    """A stream changes from law f_0 to one of f_1, ..., f_M: when to stop, and which to name?

    Args:
        regimes: f_0, ..., f_M, as tables such as ``{"family": "normal", "mean": 0, "sd": 1}``
            or as frozen `scipy.stats` distributions. A table with `states` is a hidden Markov
            chain of such laws; see docs/spec.md.
        p: The chance of the change at each step, given that it has not yet come.
        c: The cost of each step of delay: one number, or M, one for each alternative.
        false_alarm: a_0j, the cost of announcing j before the change: one number, or M.
        misidentification: a_ij, the cost of announcing j when i is true: one number for all
            i != j, or M rows of M. Not needed when M = 1.
        p0: The chance that the change came before the first observation. Default 0.
        nu: The chances of the M alternatives. Default equal.
        hypotheses: f_1, ..., f_M, in place of `regimes`; see `hypothesis_test`.
        columns: The names of the observed variables, by which a monitor finds them in a table.
        scoring: From `cpid.train`: how a monitor turns raw rows into this problem's observations.

    A belief `pi` is a vector of M + 1 probabilities: no change yet, then each alternative.
    Where regimes have several states it has an entry for each state, in the order written.

    Examples:
        >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.5, 0.8, 0.2)]
        >>> cpid.Problem(regimes=coins, p=0.1, c=1, false_alarm=10, misidentification=3).names
        ('f0', 'f1', 'f2')
    """

    p0: float
    p: float
    nu: Floats
    c: Any
    """As it was given: a number, or an array with one for each alternative."""
    a: Floats
    """The terminal costs: a row for each regime in force, a column for each decision."""
    regimes: tuple[Regime, ...]
    names: tuple[str, ...]
    M: int
    start: Floats
    """The belief before any observation."""
    is_hypothesis_test: bool
    """Whether it was given by `hypotheses`, so that f_0 and p are mere placeholders."""
    columns: tuple[str, ...] | None
    _healthy_rows: Any = None
    """Those that `fit` saw, for `calibrate` to check its rule on. No copy or file keeps them."""
    _scoring: Scoring | None
    _c: Floats
    """One for each alternative."""
    _space: Space
    _prior: Prior
    _inner: list[InnerChain]

    def __init__(
        self,
        *,
        regimes: Sequence[Any] | None = None,
        p: float | str | None = None,
        c: ArrayLike,
        false_alarm: ArrayLike | None = None,
        misidentification: ArrayLike | None = None,
        p0: float | str | None = None,
        nu: ArrayLike | None = None,
        hypotheses: Sequence[Any] | None = None,
        columns: Sequence[str] | None = None,
        scoring: Mapping[str, Any] | None = None,
    ) -> None:
        keys = {"regimes": regimes, "hypotheses": hypotheses, "p0": p0, "p": p, "nu": nu, "c": c}
        costs = {"false_alarm": false_alarm, "misidentification": misidentification}
        self._read(keys | costs | {"columns": columns, "scoring": scoring})

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """Build a problem from the `[problem]` table of a spec.

        Args:
            table: The keys that `Problem` takes.

        Returns:
            The problem.

        Examples:
            >>> cpid.Problem.from_dict(problem.to_dict()) == problem
            True
        """
        problem = cls.__new__(cls)
        problem._read(table)
        return problem

    @classmethod
    def shiryaev(cls, before: Any, after: Any, *, p: float, c: float, p0: float = 0) -> Self:
        """Detection alone: one alternative, and the risk P(false alarm) + c E(delay).

        Args:
            before: The law before the change.
            after: The law after it.
            p: The chance of the change at each step.
            c: The cost of each step of delay, where a false alarm costs 1.
            p0: The chance that the change came before the first observation.

        Returns:
            The problem.

        Examples:
            >>> from scipy.stats import norm
            >>> cpid.Problem.shiryaev(norm(0), norm(1), p=0.01, c=0.01).M
            1
        """
        return cls(regimes=[before, after], p=p, p0=p0, c=c, false_alarm=1)

    @classmethod
    def hypothesis_test(
        cls,
        hypotheses: Sequence[Any],
        *,
        c: ArrayLike,
        misidentification: ArrayLike,
        nu: ArrayLike | None = None,
    ) -> Self:
        """Identification alone: there is no change, and one of several laws holds throughout.

        Args:
            hypotheses: The laws.
            c: The cost of each observation: one number, or one for each law.
            misidentification: The cost of naming the wrong law, as for `Problem`.
            nu: The laws' chances. Default equal.

        Returns:
            The problem.

        Examples:
            >>> from scipy.stats import norm
            >>> cpid.Problem.hypothesis_test([norm(0), norm(1)], c=1, misidentification=50).start
            array([0. , 0.5, 0.5])
        """
        return cls(hypotheses=hypotheses, c=c, misidentification=misidentification, nu=nu)

    def _read(self, keys: Mapping[str, Any]) -> None:
        table = read_table(keys)
        is_test, (regimes, space) = table.hypotheses is not None, read_regimes(table)
        names, prior = read_names(table, regimes), read_prior(table, regimes)
        (p0, _, nu), m = prior, len(regimes) - 1
        c, a = read_costs(table, prior)
        inner = [inner_chain(regime) for regime in regimes]
        weights = zip([1 - p0, *(p0 * nu)], inner, strict=True)
        start = np.concatenate([w * own.start for w, own in weights])
        arrays = {"nu": nu, "a": a, "_c": c, "start": start}
        for array in arrays.values():
            array.flags.writeable = False
        scoring = None if table.scoring is None else read_scoring(table.scoring)
        if scoring and (space.discrete or len(scoring.strengths) != space.dimension):
            raise InputError(
                f"scoring: the regimes must be laws of {len(scoring.strengths)} scores"
            )
        columns, width = table.columns, (scoring or space).dimension
        if columns is not None and not len(columns) == len(set(columns)) == width:
            raise InputError(f"columns: must list {width} different name(s)")
        vars(self).update(columns=columns, _scoring=scoring)
        vars(self).update(arrays, p0=p0, regimes=regimes, names=names, M=m)
        vars(self).update(c=c if np.ndim(table.c) else float(c[0]))
        # Where every state has its own chance of the change, `p` plays no part.
        vars(self).update(p=table.p or 0.5, _prior=prior, _inner=inner)
        vars(self).update(
            is_hypothesis_test=is_test, _space=space, _given_nu=table.nu, _given_p=table.p
        )

    @cached_property
    def _model(self) -> Model:
        return Model.of_regimes(self._prior, self._inner, self._c, self.a, self._space)

    @property
    def _observed(self) -> Scoring | Space:
        """What tells the `dimension` and `symbols` of the rows that a monitor takes."""
        return self._scoring or self._space

    @cached_property
    def _entries(self) -> Floats:
        """For each regime, the belief that is sure of it and has its states as it starts."""
        own = self._model.regime == np.arange(self.M + 1)[:, None]
        return np.asarray(own * np.concatenate([chain.start for chain in self._inner]))

    @property
    def false_alarm(self) -> Floats:
        return self.a[0]

    @property
    def misidentification(self) -> Floats:
        return self.a[1:]

    def to_dict(self) -> dict[str, Any]:
        """Write the problem as plain data.

        Returns:
            The `[problem]` table of a spec, which `from_dict` reads.

        Examples:
            >>> problem.to_dict()["false_alarm"]
            [40.0, 40.0]
        """
        laws = [regime.to_dict() for regime in self.regimes]
        table: dict[str, Any] = {} if self.is_hypothesis_test else {"p0": self.p0, "p": self.p}
        if isinstance(self.regimes[0], HiddenRegime) and not vars(self)["_given_p"]:
            del table["p"]
        # As given: normalising twice could change the last bit.
        if nu := vars(self)["_given_nu"]:
            table["nu"] = list(nu)
        table["c"] = np.array(self.c).tolist()
        if not self.is_hypothesis_test:
            table["false_alarm"] = self.false_alarm.tolist()
        table["misidentification"] = self.misidentification.tolist()
        if self.columns:
            table["columns"] = list(self.columns)
        table |= {"hypotheses": laws[1:]} if self.is_hypothesis_test else {"regimes": laws}
        return table | ({"scoring": self._scoring.to_dict()} if self._scoring else {})

    def replace(self, **changes: Any) -> Self:
        """Change some keys.

        Args:
            **changes: Any that `Problem` takes.

        Returns:
            A new problem; this one stays as it is.

        Examples:
            >>> problem.replace(c=5).c
            5.0
        """
        return self.from_dict(self.to_dict() | changes)

    def D(self, pi: ArrayLike, x: Any) -> Floats:
        """The paper's D: the joint density of the next regime and the next observation.

        Args:
            pi: A belief, or an array of them.
            x: One observation.

        Returns:
            An entry for each entry of the belief.

        Examples:
            >>> problem.D([1, 0, 0], 0).round(4).tolist()
            [0.391, 0.0005, 0.0005]
        """
        return self._model.predict(self._beliefs(pi)) * np.exp(self._log_likelihood(x))

    def update(self, pi: ArrayLike, x: Any) -> Floats:
        """Bayes' rule for one step, which is the paper's equation (4).

        Args:
            pi: A belief, or an array of them.
            x: One observation.

        Returns:
            The belief after seeing `x`.

        Examples:
            >>> problem.update(problem.start, 3.0).round(2)
            array([0.64, 0.  , 0.36])
        """
        beliefs = self._beliefs(pi)
        predicted = self._model.predict(beliefs)
        logs = np.where(predicted > 0, self._log_likelihood(x), -np.inf)
        top = (logs + np.log(predicted.clip(1e-300))).max(-1, keepdims=True)
        if not np.isfinite(top).all():
            raise InputError(f"the observation {x!r} is impossible under this belief")
        return self._model.update(beliefs, np.exp(logs - top))[0]

    def h(self, pi: ArrayLike) -> Any:
        """The mean cost of stopping now, with the best decision.

        Args:
            pi: A belief, or an array of them.

        Returns:
            A cost for each belief.

        Examples:
            >>> round(problem.h([0.2, 0.7, 0.1]), 6)
            9.0
        """
        cost = self._model.h(self._beliefs(pi))
        return cost if cost.ndim else float(cost)

    def apply_T(self, f: Callable[[Floats], Floats], pi: ArrayLike) -> Any:
        """The paper's (T f)(pi), equation (3): the mean of f at the next belief.

        It is a plain sum, exact for finite alphabets and over fine bins otherwise.

        Args:
            f: A function from an array of beliefs to a number for each.
            pi: A belief, or an array of them.

        Returns:
            A number for each belief.

        Examples:
            >>> round(float(problem.apply_T(lambda pi: pi[:, 0], [1, 0, 0])), 6)
            0.98
        """
        return self._model.T(f, self._beliefs(pi), self._outcomes())

    def apply_M(self, f: Callable[[Floats], Floats], pi: ArrayLike) -> Any:
        """The paper's (M f)(pi) = min(h(pi), c (1 - pi_0) + (T f)(pi)), whose fixed point is V.

        With a c for each alternative, c (1 - pi_0) becomes the sum of c_j pi_j.

        Args:
            f: A function from an array of beliefs to a number for each.
            pi: A belief, or an array of them.

        Returns:
            A number for each belief.

        Examples:
            >>> round(float(problem.apply_M(problem.h, [0, 0.5, 0.5])), 1)
            1.2
        """
        return self._model.M(f, self._beliefs(pi), self._outcomes())

    def _outcomes(self) -> Outcomes:
        f = bins(self._space, 1024).poorer
        return Outcomes(f[f.any(1)])

    def truncation_bound(self, horizon: int) -> float:
        """The paper's bound on what a horizon N adds to the risk: (|h|^2 / c + |h| / p) / N.

        Where alternatives differ in c, it takes the least.

        Args:
            horizon: N, the step by which the rule must stop.

        Returns:
            The bound, which is usually far from tight.

        Examples:
            >>> round(problem.truncation_bound(1000), 2)
            3.6
        """
        from scipy.optimize import linprog

        steps, scale = whole_number(horizon, "horizon", 1, 10**15), self.a.max() or 1.0
        # |h| is the value of a matrix game. Any mixed decision bounds it from above.
        costs, ones = self.a / scale, np.ones((self.M + 1, 1))
        mixed = (
            linprog(
                np.eye(self.M + 1)[-1],
                np.hstack([costs, -ones]),
                0 * ones,
                [[1] * self.M + [0]],
                [1],
            )
            .x[:-1]
            .clip(0)
        )
        largest = float((self.a @ mixed).max() / mixed.sum())
        return (largest**2 / self._model.least_c + largest / self._model.hidden.hazard) / steps

    def _log_likelihood(self, x: Any) -> Floats:
        if self._scoring:
            raise InputError(
                "x: this problem observes the scores of a trained rule, not readings; "
                "give readings to a Monitor"
            )
        try:
            encoded = self._space.encode(x)
            usable = len(encoded) == 1 and np.isfinite(encoded).all()
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(f"x: must be one observation, not {x!r}")
        return np.asarray(self._space.log_likelihood(encoded)[0])

    def _beliefs(self, pi: ArrayLike, *, by_regime: bool = False) -> Floats:
        """Check beliefs that a user gave. A hypothesis test's may leave out pi_0."""
        try:
            beliefs = np.asarray(pi, float)
        except (TypeError, ValueError):
            raise InputError("pi: must be numbers") from None
        size = self.M + 1 if by_regime else len(self.start)
        if self.is_hypothesis_test and beliefs.shape[-1:] == (size - 1,):
            beliefs = np.insert(beliefs, 0, 0.0, axis=-1)
        if beliefs.shape[-1:] != (size,):
            raise InputError(f"pi: a belief has {size} entries; the shape is {beliefs.shape}")
        if not (
            (beliefs >= -1e-9).all() and (np.abs(np.einsum("...i->...", beliefs) - 1) <= 1e-6).all()
        ):
            raise InputError("pi: a belief's entries must be at least 0 and sum to 1")
        return beliefs.clip(0)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...)")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),)

    def _key(self) -> tuple[Any, ...]:
        arrays = self.nu.tobytes(), self._c.tobytes(), self.a.tobytes()
        return self.p0, self.p, *arrays, self.regimes, self._scoring

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        long = "regimes", "hypotheses", "scoring"
        keys = [f"{k}={v}" for k, v in self.to_dict().items() if k not in long]
        laws = [f"  {name}: {law!r}" for name, law in zip(self.names, self.regimes, strict=True)]
        return "\n".join([f"Problem({', '.join(keys)})", *laws[self.is_hypothesis_test :]])
