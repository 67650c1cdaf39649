"""What to simulate, checked. It loads no kernel, so specs can be validated quickly."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cpid._errors import InputError
from cpid._model.families import to_regime
from cpid._model.problem import Problem
from cpid._model.space import Space
from cpid._model.validation import number, suggestion

if TYPE_CHECKING:
    from cpid._solver.solution import Solution

DEFAULT_PATHS = 100_000
MOST_PATHS = 10**10
MOST_SEED = 2**63 - 1
# With a standard error to reach and no `paths`, give up after this many.
_PATIENCE = 10**8

OPTIMAL = "optimal"
# The usual rules, each with the limit of its threshold.
USUAL_RULES = {"posterior": 1, "shiryaev": 1, "shiryaev_roberts": 1e150, "cusum": 345}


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
        usual = (problem.p0 < 1) / problem.p + solution.risk_upper / problem.c
        return self.max_steps or int(min(10_000 + 100 * usual, 2**53))


def read_truth(problem: Problem, truth: Sequence[Any] | None, place: str = "truth") -> Space | None:
    """Check laws under which to simulate a rule that was made for others."""
    if truth is None:
        return None
    wanted = problem.M + 1 - problem.is_hypothesis_test
    if not isinstance(truth, list | tuple) or len(truth) != wanted:
        raise InputError(f"{place}: must list {wanted} laws, one for each of the problem's")
    regimes = [to_regime(law, f"{place}[{i}]") for i, law in enumerate(truth)]
    true, assumed = Space(regimes[: problem.is_hypothesis_test] + regimes, place), problem._space
    unnamed = assumed.symbols is not None and true.symbols is None
    if (
        true.dimension != assumed.dimension
        or (assumed.discrete and not true.discrete)
        or (true.symbols is not None and assumed.symbols is None)
        or (unnamed and true.alphabet[0].max() >= len(assumed.symbols or ()))
    ):
        raise InputError(
            f"{place}: its observations are not of the kind that the problem's laws weigh"
        )
    return true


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
