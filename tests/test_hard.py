"""Problems unlike the paper's examples: each must converge, and its rule must have the risk."""

import pickle

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._solver.budget import Budget
from cpid._solver.mesh.refine import Refinement
from tests.cases import ENDS, FLAT, HIGH, LOW, REFERENCE, categorical, coin, normal, problem, spiked
from tests.helpers import assert_in_bracket, beliefs, overlap, solved


def plane(*mean):
    return {"family": "multivariate_normal", "mean": mean, "cov": [[1, 0.6], [0.6, 1]]}


class Wedge(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return q**0.5


HARD = {
    "costs of 1e6": problem(1e6, 1e6),
    "costly diagnosis only": problem(30, 1e6),
    "costly delay": problem(1, 1, c=1e6),
    "skewed nu": problem(nu=[1e-6, 1 - 1e-6]),
    "nearly equal": problem(regimes=[FLAT, LOW, categorical(0.401, 0.299, 0.2, 0.1)]),
    "equal alternatives": problem(regimes=[FLAT, LOW, LOW]),
    "one equal to f0": problem(regimes=[FLAT, FLAT, LOW]),
    "all equal": problem(regimes=[FLAT] * 3),
    "weak": cpid.Problem.hypothesis_test([coin(0.51), coin(0.49)], c=1, misidentification=1e4),
    "strong": problem(regimes=map(normal, (0, 5, -5))),
    "disjoint from f0": problem(
        regimes=[categorical(1, 0, 0), categorical(0, 0.5, 0.5), categorical(0, 0.2, 0.8)]
    ),
    "a regime that says nothing of the others": problem(
        regimes=[
            categorical(*f) for f in ([0.3, 0.3, 0.4], [0.5, 0.5, 0], [0.5, 0, 0.5], [1, 0, 0])
        ],
        p0=1,
    ),
    "free false alarms": problem(0, p0=0.5),
    "free diagnosis": problem(misidentification=0),
    "a change at once": problem(p=0.999999),
    "three hypotheses": cpid.Problem.hypothesis_test([LOW, HIGH, ENDS], c=1, misidentification=100),
    "counts": problem(regimes=[stats.binom(100, 0.5), stats.binom(100, 0.55), stats.poisson(45)]),
    "huge counts": problem(50, 0, [stats.poisson(1e6), stats.poisson(1.001e6)]),
    "a variance": problem(50, 0, [normal(1e9, 1e-3), normal(1e9, 2e-3)]),
    "lifetimes": problem(50, 0, [stats.expon(), stats.gamma(0.4, scale=2)]),
    "mixed supports": problem(50, 0, [normal(1), stats.beta(0.5, 0.5)]),
    "scipy, discrete": problem(50, 0, [stats.geom(0.2), stats.nbinom(3, 0.3)]),
}
UNCERTIFIED = {
    "scipy, continuous": problem(50, 0, [stats.t(3), stats.t(3, 1)]),
    "shifted supports": problem(50, 0, [stats.uniform(0, 1), stats.uniform(0.2, 1)]),
    "the user's own law": problem(50, 0, [stats.uniform(), Wedge(a=0, b=1)()]),
    "two variables": problem(50, 0, [plane(0, 0), plane(1, 0)]),
}


@pytest.mark.parametrize("name", HARD | UNCERTIFIED)
def test_it_converges_and_the_simulation_agrees(name):
    solution = cpid.solve((HARD | UNCERTIFIED)[name])
    assert solution.converged and solution.certified == (name in HARD)
    # The larger meshes are left to the acceptance run below.
    assert name in UNCERTIFIED or len(solution._mesh) > 3000 or solution.verify()
    outcome = cpid.simulate(solution, 20_000)
    if name in ("costs of 1e6", "costly diagnosis only", "skewed nu"):
        # Their costliest events are too rare to be drawn, so the plain standard error misses them.
        assert (
            solution.risk_lower - 4 * outcome.reduced_risk_se
            <= outcome.reduced_risk
            <= solution.risk_upper + 4 * outcome.reduced_risk_se
        )
    else:
        assert_in_bracket(solution, outcome)


@pytest.mark.acceptance
@pytest.mark.parametrize("name", [*HARD, *REFERENCE])
def test_every_certified_bracket_is_verified(name):
    assert (cpid.solve(HARD[name]) if name in HARD else solved(name)).verify()


@pytest.mark.parametrize(
    ("given", "risk"),
    [
        (problem(0, 0), 0),
        (problem(0, p0=0), 0),
        (problem(regimes=[categorical(*row) for row in np.eye(3)], p0=0), 0),
        (problem(p0=0.9, c=100), 14),
        (problem(1, 1e6, p0=0), 1),
    ],
)
def test_exact_answers(given, risk):
    solution = cpid.solve(given)
    assert (solution.risk_lower, solution.risk_upper) == pytest.approx(
        (risk, risk), rel=1e-12, abs=0
    )
    assert solution.converged and solution.verify()


@pytest.mark.acceptance
def test_many_alternatives_that_cost_nothing_are_named_at_once():
    solution = cpid.solve(problem(0, 0, [coin(k / 7) for k in range(1, 7)]))
    assert solution.converged and solution.risk_upper == 0
    assert solution.decide(solution.problem.start) == 1


def test_a_bracket_that_sampling_keeps_wide_gets_a_larger_sample_not_a_finer_mesh():
    laws = [
        {"family": "multivariate_normal", "mean": mean, "cov": [[x, both], [both, y]]}
        for mean, x, both, y in (
            ([0, 0], 1.4, 0.01, 0.28),
            ([0, 3.8], 1.5, 0.01, 0.24),
            ([15.2, 0], 7.6, 2.2, 1.15),
        )
    ]
    solution = cpid.solve(problem(1000, 1000, laws, p0=0, p=1e-3), 0.015)
    assert solution.converged
    assert len(solution._mesh) < 1000


@pytest.mark.parametrize("p", [0.01, 1e-6])
def test_no_information_leaves_a_fixed_time_to_stop(p):
    n = np.arange(int(3 / p))
    exact = (n - (1 - (1 - p) ** n) / p + (1 - p) ** n / p).min()
    solution = cpid.solve(cpid.Problem(regimes=[FLAT, FLAT], p=p, c=1, false_alarm=1 / p))
    assert solution.converged and solution.risk_lower <= exact <= solution.risk_upper


def test_two_variables_match_their_sufficient_statistic():
    assert overlap(
        cpid.solve(UNCERTIFIED["two variables"]),
        cpid.solve(problem(50, 0, [normal(0), normal(1.25)])),
    )


def test_regimes_forty_sigma_apart():
    solution = cpid.solve(problem(regimes=map(normal, (0, 40, -40)), p0=0))
    assert solution.converged and solution.risk_upper < 1e-12
    assert cpid.simulate(solution, 1000).risk == 0


def test_work_does_not_grow_as_the_change_gets_rarer():
    def work(p):
        budget = Budget()
        assert (
            Refinement(problem(1e6, 1e6, p0=0, p=p)._model, 1e-3, None, budget).run().width <= 1e-3
        )
        return budget.work

    assert work(1e-6) < 10 * work(1e-2)


@pytest.mark.parametrize("budget", [{"max_work": 1e-3}, {"max_memory": 1e-4}, {"max_work": 0.02}])
def test_a_spent_budget_leaves_a_valid_bracket_and_says_so(budget):
    given, lower, upper = REFERENCE["fig2b"]
    with pytest.warns(cpid.ConvergenceWarning, match="raise max_work"):
        solution = cpid.solve(given, 1e-5, method="mesh", **budget)
    assert not solution.converged and "NOT converged" in repr(solution)
    assert solution.risk_lower <= lower and upper <= solution.risk_upper and solution.verify()
    assert_in_bracket(solution, cpid.simulate(solution, 20_000))


def test_a_solution_can_be_pickled_and_refuses_bad_beliefs():
    solution = solved("fig2a")
    points = beliefs(solution.problem).reshape(10, 30, 3)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(solution)).value(points), solution.value(points)
    )
    assert solution.decide(points).shape == (10, 30)
    for bad in ([0.5, 0.5], [0.5, 0.5, 0.5], [np.nan, 0, 1], "abc"):
        with pytest.raises(cpid.InputError, match="pi: "):
            solution.decide(bad)


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("cpid._progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("cpid._progress._SECONDS_BETWEEN_LINES", 0)
    cpid.solve(REFERENCE["fig2a"][0], progress=False)
    assert capsys.readouterr() == ("", "")
    cpid.solve(REFERENCE["fig2a"][0])
    assert "the bracket is" in capsys.readouterr().err
    cpid.solve(spiked(5), 0.05, method="sampled")
    shown = capsys.readouterr().err
    assert "fitting the cost of going on" in shown and "on fresh paths" in shown
