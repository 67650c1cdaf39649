"""The paper's results, and the symmetries of R*, on random problems."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cpid
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from tests import naive
from tests.cases import REFERENCE, normal, problem, spiked
from tests.helpers import assert_in_bracket, beliefs, overlap, problems, solved

RTOL = 0.02


@given(problems())
def test_v_is_concave_between_0_and_h_and_the_regions_are_convex(problem):
    solution = cpid.solve(problem, RTOL)
    one, other = beliefs(problem, 2000).reshape(2, 1000, -1)
    v, middle = solution.value(one), (one + other) / 2
    assert (
        (solution.value_lower(one) >= 0).all()
        and (solution.value_lower(one) <= v).all()
        and (v <= problem.h(one)).all()
    )
    assert (solution.value(middle) >= (v + solution.value(other)) / 2 - 1e-9).all()
    decisions = solution.decide(one)
    assert ((decisions > 0) == (v == problem.h(one))).all()
    same = (decisions > 0) & (decisions == solution.decide(other))
    assert (solution.decide(middle[same]) == decisions[same]).all()
    for j in range(1, problem.M + 1):
        assert solution.decide(np.eye(problem.M + 1)[j]) == 1 + np.flatnonzero(problem.a[j] == 0)[0]


@given(problems())
def test_the_bounds_satisfy_the_inequalities_that_prove_them(problem):
    solution, points = cpid.solve(problem, RTOL), beliefs(problem, 100)
    assert (problem.apply_M(solution.value, points) <= solution.value(points) + 1e-9).all()
    assert solution.verify()


@given(problems())
def test_the_posterior_of_no_change_decays_at_least_geometrically(problem):
    sampler = Sampler(problem._model, 0)
    paths = sampler.paths(0, 4000)
    for n in range(1, 15):
        advance_all(sampler.source, paths, 4000, n)
        unchanged = paths.pi[0, :4000]
        error = 4 * max(unchanged.std() / 4000**0.5, 1e-3)
        assert unchanged.mean() <= (1 - problem.p) ** n + error
        assert unchanged.mean() == pytest.approx((1 - problem.p0) * (1 - problem.p) ** n, abs=error)


@given(problems())
def test_proposition_1_agrees_with_the_realised_cost(problem):
    solution = cpid.solve(problem, RTOL)
    outcome = cpid.simulate(solution, 20_000)
    assert_in_bracket(solution, outcome)
    for name in ("risk", "false_alarm_rate", "misidentification_rate"):
        errors = getattr(outcome, f"{name}_se") + getattr(outcome, f"reduced_{name}_se")
        assert getattr(outcome, f"reduced_{name}") == pytest.approx(
            getattr(outcome, name), abs=4 * errors + 2e-4
        )


@given(problems())
def test_brackets_at_different_tolerances_overlap(problem):
    solutions = [cpid.solve(problem, rtol) for rtol in (0.3, 0.03, 10.0 ** (problem.M - 5))]
    assert all(itertools.starmap(overlap, itertools.combinations(solutions, 2)))


@given(problems(), st.randoms(use_true_random=False))
def test_relabelling_changes_nothing(problem, random):
    order, f = np.array(random.sample(range(problem.M), problem.M)), naive.laws(problem)
    f = f[random.sample(range(len(f)), len(f))][:, [0, *order + 1]]
    relabelled = problem.replace(
        regimes=[{"family": "categorical", "probs": law} for law in f.T],
        nu=problem.nu[order],
        false_alarm=problem.false_alarm[order],
        misidentification=problem.misidentification[np.ix_(order, order)],
    )
    assert overlap(cpid.solve(problem, 0.01), cpid.solve(relabelled, 0.01))


def _priced(problem, c, a):
    return cpid.solve(problem.replace(c=c, false_alarm=a[0], misidentification=a[1:]), RTOL)


@given(problems(), st.sampled_from([1e-9, 0.3, 1e9]))
def test_the_risk_scales_with_the_costs_and_is_concave_in_them(problem, scale):
    one, scaled = (
        _priced(problem, problem.c, problem.a),
        _priced(problem, scale * problem.c, scale * problem.a),
    )
    # Where stopping at once is best, the two sides are equal but for the rounding of these sums.
    up = 1 + 1e-14
    assert scaled.risk_lower <= up * scale * one.risk_upper
    assert scale * one.risk_lower <= up * scaled.risk_upper
    a = problem.a * np.random.default_rng(0).uniform(0.2, 3, problem.a.shape)
    other, middle = (
        _priced(problem, 1, a),
        _priced(problem, (1 + problem.c) / 2, (a + problem.a) / 2),
    )
    assert up * middle.risk_upper >= (one.risk_lower + other.risk_lower) / 2


@given(problems(), st.integers(0, 5))
def test_short_horizons_agree_with_brute_force(problem, horizon):
    solution = cpid.solve(problem, RTOL, horizon)
    exact = naive.truncated_value(problem, problem.start, horizon)
    assert (solution.risk_lower, solution.risk_upper) == pytest.approx(
        (exact, exact), rel=1e-11, abs=1e-13
    )
    assert solution.converged is True and solution.verify()
    for pi in beliefs(problem, 3):
        exact = naive.truncated_value(problem, pi, horizon)
        assert solution.value_lower(pi) <= exact + 1e-12
        assert exact - 1e-12 <= solution.value(pi) <= exact + 1e-3 * problem.a.max()


@given(problems(2))
def test_the_mesh_brackets_brute_force_too(problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cpid._solver.constants.LONGEST_HISTORY", 0)
        solution = cpid.solve(problem, horizon=5)
        assert solution.verify()
    assert (
        solution.risk_lower
        <= naive.truncated_value(problem, problem.start, 5) + 1e-13
        <= solution.risk_upper + 2e-13
    )


@pytest.mark.parametrize(
    ("problem", "horizon", "rtol"),
    [
        (REFERENCE["fig2b"][0], 4, 1e-3),
        (REFERENCE["fig2b"][0], 40, 1e-3),
        (problem(regimes=map(normal, (0, 1, -1))), 10, 0.01),
        (spiked(5), 12, 0.3),
    ],
)
def test_truncated_regions_are_nested_and_their_rule_has_the_risk(problem, horizon, rtol):
    solution, points = (
        cpid.solve(problem, rtol, horizon, method="mesh", max_work=1),
        beliefs(problem, 3000),
    )
    assert solution.verify()
    regions = np.array([solution.decide(points, n) for n in range(horizon + 1)])
    assert regions[0].all() and not regions[-1].all()
    assert ((regions[1:] == regions[:-1]) | (regions[1:] == 0)).all()
    assert (solution.decide(points) == regions[-1]).all()
    assert_in_bracket(solution, cpid.simulate(solution, 30_000))


@pytest.mark.parametrize("horizon", [3, 12, 300, 10**9])
def test_the_papers_bound_on_truncation(horizon):
    endless = solved("fig2a")
    truncated, bound = (
        cpid.solve(endless.problem, horizon=horizon),
        endless.problem.truncation_bound(horizon),
    )
    assert bound == pytest.approx((10**2 / 1 + 10 / 0.05) / horizon)
    assert endless.risk_lower <= truncated.risk_upper
    assert truncated.risk_lower <= endless.risk_upper + bound
    assert overlap(endless, truncated) == (horizon > 12)
    assert truncated.verify()


def test_one_step_with_continuous_laws_has_a_closed_form():
    given = cpid.Problem.hypothesis_test([normal(0), normal(2)], c=1, misidentification=1e5)
    solution = cpid.solve(given, horizon=1)
    assert solution.converged
    assert solution.risk_lower <= 1 + 1e5 * stats.norm.cdf(-1) <= solution.risk_upper


def test_a_very_long_horizon_is_no_horizon_but_for_its_last_steps():
    endless = solved("rare_1e-4")
    truncated = cpid.solve(endless.problem, 0.01, 10**8)
    assert overlap(endless, truncated) and truncated.verify()
    # One more step can save p pi_0 a_0 = 0.05 at most, and costs 0.5.
    assert [truncated.decide([0.5, 0.5, 0], n) for n in (0, 1, 10**8)] == [1, 1, 0]
