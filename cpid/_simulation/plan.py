"""What to simulate, checked. It loads no kernel, so specs can be validated quickly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._model.bins import intervals
from cpid._model.families import Law
from cpid._model.families.categorical import Categorical
from cpid._model.model import Model
from cpid._model.problem import Problem
from cpid._model.regimes import HiddenRegime, Regime, inner_chain, read_regime, states_of
from cpid._model.space import Space, coded, with_symbols
from cpid._model.validation import number, suggestion, whole_number
from cpid._solver.method import MOST_SEED

if TYPE_CHECKING:
    from cpid._solver.solution import Solution

DEFAULT_PATHS = 100_000
MOST_PATHS = 10**10
# With a standard error to reach and no `paths`, give up after this many.
_PATIENCE = 10**8
_MOST_KEPT = 10**7
_WHOLE = {
    "paths": (1, MOST_PATHS),
    "seed": (0, MOST_SEED),
    "max_steps": (1, 2**53),
    "change_time": (0, 2**53),
}
_BETWEEN = {
    "standard_error": (0, np.inf),
    "reduced_standard_error": (0, np.inf),
    "run_length": (1, 10**7 + 1),
    "false_alarm_rate": (0, 1),
}
_WHOLE_TRUTH = "for other states, give the truth as a whole problem"
QUANTILES = (0.5, 0.9, 0.99)
"""Of the delay."""

OPTIMAL = "optimal"
# These weigh each alternative against f_0, which plays no part if the change is sure to have come.
AGAINST_F0 = {"shiryaev_roberts": np.inf, "cusum": 1e6, "min_cusum": 1e6, "matrix_cusum": 1e6}
# The usual rules, each with the limit of its threshold.
USUAL_RULES = {"posterior": 1, "shiryaev": 1} | AGAINST_F0

Aim = float | Literal["optimal"] | None


class Plan(NamedTuple):
    """The arguments of `simulate` and `compare_rules`."""

    paths: int | None = None
    seed: int = 0
    standard_error: float | None = None
    reduced_standard_error: float | None = None
    truth: Space | Model | None = None
    """Other laws for the same states, or another model."""
    max_steps: int | None = None
    change_time: int | None = None
    run_length: Aim = None
    false_alarm_rate: Aim = None
    per_path: bool = False

    def checked(self, place: str = "") -> "Plan":
        """With each number read. In errors, `place` comes before the key."""
        read: dict[str, Any] = {}
        for key, value in self._asdict().items():
            if key in _WHOLE and (value is not None or key == "seed"):
                read[key] = whole_number(value, place + key, *_WHOLE[key])
            elif key in _BETWEEN and value is not None:
                low, high = _BETWEEN[key]
                equal = isinstance(value, str) and value == OPTIMAL and "error" not in key
                read[key] = value if equal else number(value, place + key, above=low, below=high)
        plan = self._replace(**read)
        if plan.reduced_standard_error and not plan.as_assumed:
            raise InputError(
                f"{place}reduced_standard_error: there is no reduced estimate under another truth, "
                "or with a change_time"
            )
        if plan.run_length and plan.false_alarm_rate:
            raise InputError(f"{place}run_length: give either this or false_alarm_rate, not both")
        if plan.per_path and (plan.paths or 0) > _MOST_KEPT:
            raise InputError(f"{place}paths: with per_path, the limit is {_MOST_KEPT:,}")
        return plan

    @property
    def as_assumed(self) -> bool:
        """Whether the posterior is the true conditional law."""
        return self.truth is None and self.change_time is None

    @property
    def most_paths(self) -> int:
        patience = _MOST_KEPT if self.per_path else _PATIENCE
        aims = self.standard_error or self.reduced_standard_error
        return self.paths or (patience if aims else DEFAULT_PATHS)

    def cap(self, solution: "Solution") -> int:
        """By default, a hundred times as long as the wait for the change and the mean delay."""
        model = solution.problem._model
        wait = max(model.wait_ahead, getattr(self.truth, "wait_ahead", 0))
        usual = 100 * (wait + solution.risk_upper / model.least_c) + (self.change_time or 0)
        return self.max_steps or int(min(10_000 + usual, 2**53))


def true_problem(problem: Problem, truth: Any, place: str = "truth") -> Problem:
    """The problem that a truth describes: itself, or `problem` with some keys or laws changed."""
    if truth is None or isinstance(truth, Problem):
        return truth or problem
    if isinstance(truth, list | tuple):
        pairs = zip(truth, _counterparts(problem, truth, place), strict=True)
        tables = [_written(*pair, f"{place}[{i}]") for i, pair in enumerate(pairs)]
        truth = {"hypotheses" if problem.is_hypothesis_test else "regimes": tables}
    if not isinstance(truth, Mapping):
        raise InputError(f"{place}: must be a Problem, a table of its keys, or a list of laws")
    try:
        return Problem.from_dict(problem.to_dict() | dict(truth))
    except InputError as error:
        raise InputError(f"{place}.{error}") from None


def _written(given: Any, assumed: Regime, place: str) -> Any:
    laws = _true_states(given, assumed, place)
    return replace(assumed, states=laws) if isinstance(assumed, HiddenRegime) else laws[0]


def _counterparts(problem: Problem, truth: Sequence[Any], place: str) -> Sequence[Regime]:
    if len(truth) != len(regimes := problem.regimes[problem.is_hypothesis_test :]):
        raise InputError(f"{place}: must list {len(regimes)} laws, one for each of the problem's")
    return regimes


def read_truth(problem: Problem, truth: Any, place: str = "truth") -> Space | Model | None:
    """Check what paths are to follow, when the rule was made for `problem`.

    Equal truths give the same object, so plans that hold them are equal too.
    """
    if truth is None:
        return None
    skipped = problem.is_hypothesis_test
    if isinstance(truth, list | tuple):
        pairs = enumerate(zip(truth, _counterparts(problem, truth, place), strict=True))
        given = tuple(law for i, pair in pairs for law in _true_states(*pair, f"{place}[{i}]"))
        return _true_space(problem._space, given, problem._space._given, skipped, place)
    true = true_problem(problem, truth, place)
    if true.M != problem.M:
        raise InputError(f"{place}: has {true.M} alternatives, and the problem {problem.M}")
    if skipped and true.p0 < 1:
        raise InputError(f"{place}: a hypothesis test has no change to wait for")
    free = {"c": 1, "false_alarm": 1, "misidentification": 1}
    return _true_model(problem._space, problem._model.regime.tobytes(), true.replace(**free), place)


@lru_cache(maxsize=64)
def _true_model(assumed: Space, regimes: bytes, true: Problem, place: str) -> Model:
    model, skipped = true._model, true.is_hypothesis_test
    given, own = true._space._given[skipped:], with_symbols(assumed._given, place)
    if model.regime.tobytes() != regimes:
        own = [own[k] for k in np.frombuffer(regimes, int).searchsorted(model.regime)]
    return replace(model, space=_true_space(assumed, given, tuple(own), skipped, place))


@lru_cache(maxsize=64)
def _true_space(
    assumed: Space, laws: Sequence[Law], replaced: Sequence[Law], skipped: bool, place: str
) -> Space:
    """`replaced` has a law for each of `laws`, after a placeholder that may be `skipped`."""
    if not any(isinstance(law, Categorical) and law.symbols for law in laws):
        pairs = zip(laws, with_symbols(replaced, place)[skipped:], strict=True)
        laws = [_with_symbols_of(law, model, assumed) for law, model in pairs]
    # In the problem's own codes, so that both sets of laws mean the same by an observation.
    laws = [coded(law, assumed.symbols) for law in with_symbols(laws, place)]
    true = Space(laws[:skipped] + laws, place)
    if (
        true.dimension != assumed.dimension
        or (assumed.discrete and not true.discrete)
        or true.symbols
    ):
        raise InputError(
            f"{place}: its observations are not of the kind that the problem's laws weigh"
        )
    for i, law in enumerate(true.laws[skipped:] if assumed.discrete else ()):
        values = law.listing().values
        known = sum(each.masses(values) for each in assumed.laws) > 0
        unnamed = assumed.symbols and not isinstance(law, Categorical)
        if unnamed and values[-1] >= len(assumed.symbols or ()):
            raise InputError(f"{place}[{i}]: its observations are counts, but the symbols are text")
        if isinstance(assumed.laws[0], Categorical) and not law.masses(values[known]).any():
            raise InputError(
                f"{place}[{i}]: it gives none of the problem's symbols; list `symbols`"
            )
    if true.discrete:
        _ = true.alphabet  # Both of these refuse a law whose probabilities do not sum to 1.
    elif true.dimension == 1 and not all(law.score() for law in true.laws):
        intervals(true, 64)
    return true


def _true_states(given: Any, assumed: Regime, place: str) -> tuple[Law, ...]:
    """A law for each state of a regime. One law serves for them all."""
    true, count = read_regime(given, place), len(states_of(assumed))
    if not isinstance(true, HiddenRegime):
        return (true,) * count
    if len(true.states) != count:
        raise InputError(
            f"{place}.states: must list {count} laws, as the problem's regime does; {_WHOLE_TRUTH}"
        )
    written = true.chain.model_dump(exclude={"name"}, exclude_none=True)
    same = all(map(np.array_equal, inner_chain(true), inner_chain(assumed)))
    if (written and not same) or (set(true.p) != {None} and true.p != getattr(assumed, "p", ())):
        raise InputError(
            f"{place}: only the states' laws can differ from the problem's; {_WHOLE_TRUTH}"
        )
    return true.states


def _with_symbols_of(law: Law, model: Law, assumed: Space) -> Law:
    """A true law that lists no symbols has those of the law that it replaces, in that order."""
    if not (isinstance(law, Categorical) and isinstance(model, Categorical) and model.symbols):
        return law
    count, symbols = len(law.probs), model.symbols
    if count != len(symbols):
        if symbols == tuple(range(len(symbols))):
            symbols = tuple(range(count))
        elif assumed.symbols and count <= len(assumed.symbols):
            symbols = assumed.symbols[:count]
        else:
            raise InputError(
                f"truth: a law has {count} probs for symbols {list(symbols)}; list its `symbols`"
            )
    return law.model_copy(update={"symbols": symbols})


def read_rules(rules: Any, place: str = "rules") -> dict[str, Any]:
    """By name: a usual rule's threshold, None or "tuned" if it has none, or a user's own rule."""
    if isinstance(rules, str) or hasattr(rules, "step"):
        rules = [rules]
    try:
        pairs = list(rules.items() if isinstance(rules, Mapping) else map(_named, rules))
    except TypeError:
        raise InputError(f"{place}: must list rules by name") from None
    own = [name for name, rule in pairs if rule is not None]
    if twice := [name for name in own if own.count(name) > 1]:
        raise InputError(f"{place}: two are called {twice[0]}; give a mapping from names to rules")
    return {name: _read_rule(name, rule, place) for name, rule in pairs}


def _named(rule: Any) -> tuple[str, Any]:
    if isinstance(rule, str) or not hasattr(rule, "step"):
        return str(rule), None
    return (rule if isinstance(rule, type) else type(rule)).__name__, rule


def _read_rule(name: Any, rule: Any, place: str) -> Any:
    if rule is None or np.isscalar(rule) or (name in USUAL_RULES and not hasattr(rule, "step")):
        if name not in USUAL_RULES:
            raise InputError(f"{place}: unknown rule {name!r}{suggestion(name, USUAL_RULES)}")
        tuned = rule is None or (isinstance(rule, str) and rule == "tuned")
        return None if tuned else number(rule, f"{place}.{name}", above=0, below=USUAL_RULES[name])
    if not isinstance(name, str) or name in ("", OPTIMAL):
        raise InputError(f"{place}: a rule of your own cannot be called {name!r}")
    if not all(callable(getattr(rule, method, None)) for method in ("start", "step")):
        raise InputError(
            f"{place}.{name}: must be a threshold, or a rule with the methods start(paths) and "
            f"step(state, x), not a {type(rule).__name__}"
        )
    try:
        return rule() if isinstance(rule, type) else rule
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"{place}.{name}: {rule.__name__}() raised {reason}") from error
