"""What to simulate, checked. It loads no kernel, so specs can be validated quickly."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._model.bins import intervals
from cpid._model.families import Law
from cpid._model.families.categorical import Categorical
from cpid._model.problem import Problem
from cpid._model.regimes import HiddenRegime, Regime, inner_chain, read_regime, states_of
from cpid._model.space import Space, coded, with_symbols
from cpid._model.validation import number, suggestion

if TYPE_CHECKING:
    from cpid._solver.solution import Solution

DEFAULT_PATHS = 100_000
MOST_PATHS = 10**10
# With a standard error to reach and no `paths`, give up after this many.
_PATIENCE = 10**8

OPTIMAL = "optimal"
# The usual rules, each with the limit of its threshold.
USUAL_RULES = {"posterior": 1, "shiryaev": 1, "shiryaev_roberts": 1e150, "cusum": 345}
# These weigh each alternative against f_0, which plays no part if the change is sure to have come.
AGAINST_F0 = ("shiryaev_roberts", "cusum")


class Plan(NamedTuple):
    """`simulate`'s arguments, checked."""

    paths: int | None = None
    seed: int = 0
    standard_error: float | None = None
    reduced_standard_error: float | None = None
    truth: Space | None = None
    max_steps: int | None = None

    @property
    def most_paths(self) -> int:
        aims = self.standard_error or self.reduced_standard_error
        return self.paths or (_PATIENCE if aims else DEFAULT_PATHS)

    def cap(self, solution: "Solution") -> int:
        """By default, a hundred times as long as the wait for the change and the mean delay."""
        problem = solution.problem
        usual = problem._model.wait_ahead + solution.risk_upper / problem.c
        return self.max_steps or int(min(10_000 + 100 * usual, 2**53))


def read_truth(problem: Problem, truth: Sequence[Any] | None, place: str = "truth") -> Space | None:
    """Check laws under which to simulate a rule that was made for others."""
    if truth is None:
        return None
    wanted = problem.M + 1 - problem.is_hypothesis_test
    if not isinstance(truth, list | tuple) or len(truth) != wanted:
        raise InputError(f"{place}: must list {wanted} laws, one for each of the problem's")
    assumed, skipped = problem._space, problem.is_hypothesis_test
    pairs = enumerate(zip(truth, problem.regimes[skipped:], strict=True))
    given = [law for i, pair in pairs for law in _true_states(*pair, f"{place}[{i}]")]
    if not any(isinstance(law, Categorical) and law.symbols for law in given):
        own = with_symbols(assumed._given, place)[skipped:]
        given = [
            _with_symbols_of(law, model, assumed) for law, model in zip(given, own, strict=True)
        ]
    # In the problem's own codes, so that both sets of laws mean the same by an observation.
    laws = [coded(law, assumed.symbols) for law in with_symbols(given, place)]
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
        raise InputError(f"{place}.states: must list {count} laws, as the problem's regime does")
    written = true.chain.model_dump(exclude={"name"}, exclude_none=True)
    same = all(map(np.array_equal, inner_chain(true), inner_chain(assumed)))
    if (written and not same) or (set(true.p) != {None} and true.p != getattr(assumed, "p", ())):
        raise InputError(f"{place}: only the states' laws can differ from the problem's")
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


def read_rules(rules: Any, place: str = "rules") -> dict[str, float | None]:
    """Check rules' names, and their thresholds where given; "tuned" also stands for none."""
    if isinstance(rules, str):
        rules = [rules]
    try:
        given = dict(rules) if isinstance(rules, Mapping) else dict.fromkeys(rules)
    except TypeError:
        raise InputError(f"{place}: must list rules by name") from None
    for name, threshold in given.items():
        if name not in USUAL_RULES:
            raise InputError(f"{place}: unknown rule {name!r}{suggestion(name, USUAL_RULES)}")
        limits = {"above": 0, "below": USUAL_RULES[name]}
        tuned = threshold is None or threshold == "tuned"
        given[name] = None if tuned else number(threshold, f"{place}.{name}", **limits)
    return given
