"""A cost of delay for each alternative, in the model and in both solvers."""

import dataclasses
import pickle

import numpy as np
import pytest

import cpid
from tests import naive
from tests.cases import FLAT, HIGH, LOW, problem
from tests.helpers import overlap

UNEVEN = problem(c=[1, 5])


def test_the_costs_are_kept_as_given_and_priced_by_the_true_alternative():
    assert UNEVEN.c.tolist() == UNEVEN.to_dict()["c"] == [1, 5]
    assert pickle.loads(pickle.dumps(UNEVEN)) == UNEVEN != problem(c=[5, 1])
    assert problem(c=np.array([2, 2])) == problem(c=2)
    assert UNEVEN.apply_M(lambda pi: np.zeros(len(pi)), [0.5, 0.2, 0.3]) == pytest.approx(1.7)
    assert UNEVEN.truncation_bound(100) == problem(c=1).truncation_bound(100)
    hidden = problem(regimes=[FLAT, {"states": [LOW, FLAT]}, HIGH], c=[1, 5])
    assert hidden._model.running.tolist() == [0, 1, 1, 5]


@pytest.mark.parametrize(
    ("c", "message"),
    [([1, 2, 3], "c: must be one number, or 2"), ([1, 0], r"c\[1\]: must be greater than 0")],
)
def test_bad_costs_are_refused(c, message):
    with pytest.raises(cpid.InputError, match=message):
        problem(c=c)


def test_a_short_horizon_gives_the_value_of_every_history():
    given = problem(c=[0.2, 3], p0=0.6)
    solution = cpid.solve(given, horizon=4)
    assert solution.risk == pytest.approx(naive.truncated_value(given, given.start, 4), rel=1e-10)
    assert solution.verify()


@pytest.mark.parametrize("horizon", [None, 30, 10**6])
def test_the_mesh_proves_its_bracket_and_the_labels_do_not_matter(horizon):
    solution = cpid.solve(UNEVEN, 5e-3, horizon)
    swapped = cpid.solve(problem(regimes=[FLAT, HIGH, LOW], c=[5, 1]), 5e-3, horizon)
    assert solution.converged and solution.verify() and overlap(solution, swapped)
    with pytest.warns(UserWarning, match="not verified"):
        assert not dataclasses.replace(solution, problem=problem(c=[5, 1])).verify()


def test_the_rule_has_its_risk_on_plain_paths():
    solution, rng = cpid.solve(UNEVEN, 0.01), np.random.default_rng(0)
    costs = [naive.realised_cost(solution, rng) for _ in range(500)]
    assert abs(np.mean(costs) - solution.risk) < 4 * np.std(costs) / len(costs) ** 0.5


def test_the_sampled_method_agrees_with_the_mesh():
    solution = cpid.solve(UNEVEN, 0.03, method="sampled")
    assert solution.converged and overlap(solution, cpid.solve(UNEVEN))
