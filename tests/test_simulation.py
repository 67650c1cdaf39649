import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import cpid
from cpid._jit import kernel
from cpid._model.lattice import lattice
from cpid._model.rule import stack
from cpid._paths.kernels.batch import LANES, advance_all
from cpid._paths.sampler import Sampler
from cpid._simulation.kernels.screen import look_up, near_stopping
from cpid._simulation.optimal import OptimalRules
from cpid._simulation.plan import Plan
from cpid._simulation.sample import sample_path
from cpid._simulation.screen import make_screen
from cpid._simulation.simulate import simulate_together
from tests import naive
from tests.cases import FLAT, HIGH, LOW, PAPER, REFERENCE, categorical, coin, normal, problem
from tests.helpers import beliefs, problems, solved


def _draws(law, count=200_000):
    sampler = Sampler(problem(1, 0, [law, law])._model, 0)
    paths = sampler.paths(0, count, keep_x=True)
    with sampler.feeding(paths) as source:
        advance_all(source, paths, count, 1)
    return paths.x


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.expon(scale=3),
        stats.gamma(0.3),
        stats.gamma(7, scale=2),
        stats.beta(0.5, 3),
        stats.laplace(2),
    ],
)
def test_continuous_draws_follow_the_true_law(law):
    x = _draws(law)[:, 0]
    assert stats.kstest(x, law.cdf).pvalue > 1e-3
    assert stats.binomtest(int((x > law.isf(2e-4)).sum()), len(x), 2e-4).pvalue > 1e-3


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.binom(500, 0.1),
        stats.geom(0.3),
        # These are too wide for a table.
        stats.geom(2e-7),
        stats.dlaplace(1e-6),
        stats.zipf(1.7),
    ],
)
def test_discrete_draws_follow_the_true_law(law):
    if law.dist.name == "zipf":  # SciPy is too slow at its quantiles.
        cuts = np.array([1, 3, 100, 2**20])
    else:
        cuts = np.unique(law.ppf([1e-4, 0.01, 0.2, 0.4, 0.6, 0.8, 0.99, 0.9999]))
    counts = np.bincount(cuts.searchsorted(_draws(law)[:, 0]), minlength=len(cuts) + 1)
    assert counts[-1] > 0
    assert (
        stats.chisquare(counts, counts.sum() * np.diff(law.cdf(cuts), prepend=0, append=1)).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("probs", [(0, 0.3, 0, 0.7, 0), (1e-3, 0.999), np.arange(40) / 780])
def test_categorical_draws_follow_the_law_and_never_a_zero(probs):
    counts = np.bincount(_draws(categorical(*probs))[:, 0].astype(int), minlength=len(probs))
    possible = np.array(probs) > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], counts.sum() * np.array(probs)[possible]).pvalue > 1e-3


def test_draws_of_several_variables():
    law = stats.multivariate_normal([1, -1, 0], [[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.5]])
    x = _draws(law)
    np.testing.assert_allclose(x.mean(0), law.mean, atol=0.015)
    np.testing.assert_allclose(np.cov(x.T), law.cov, atol=0.025)


def test_theta_and_mu_follow_their_priors():
    paths = Sampler(problem(p0=0.3, p=0.4, nu=[0.2, 0.8])._model, 0).paths(0, 200_000)
    theta, mu = paths.theta[:200_000], paths.after[:200_000]
    counts = np.bincount(2 * np.minimum(theta, 3) + mu - 1)
    assert (
        stats.chisquare(
            counts, len(mu) * np.outer([0.3, 0.28, 0.168, 0.252], [0.2, 0.8]).ravel()
        ).pvalue
        > 1e-3
    )


def test_the_risk_matches_a_plain_simulation():
    solution, rng = solved("fig3b"), np.random.default_rng(0)
    costs, outcome = (
        [naive.realised_cost(solution, rng) for _ in range(3000)],
        cpid.simulate(solution),
    )
    assert outcome.risk == pytest.approx(np.mean(costs), abs=4 * stats.sem(costs))
    assert outcome.risk_se * outcome.paths**0.5 == pytest.approx(np.std(costs), rel=0.1)
    assert outcome.risk == pytest.approx(
        outcome.delay + (outcome.confusion * solution.problem.a).sum()
    )
    assert outcome.false_alarm_rate == pytest.approx(outcome.confusion[0].sum())
    assert outcome.misidentification_rate == pytest.approx(
        outcome.confusion[1, 1] + outcome.confusion[2, 0]
    )


@pytest.mark.parametrize(
    "names", [PAPER, ["shiryaev"], ["fig5"], ["cheap_delay"], ["hypothesis_test"]]
)
def test_batches_stop_exactly_where_the_rule_says(names):
    solutions = [solved(name) for name in names]
    rules, sampler = (
        OptimalRules(solutions, [10**6] * len(names)),
        Sampler(solutions[0].problem._model, 3),
    )
    together = rules.tally(sampler, 0, 200)
    alone = [rules.tally(sampler, number, 1) for number in range(200)]
    for r, solution in enumerate(solutions):
        paths = [sample_path(solution, 3, number).beliefs for number in range(200)]
        lengths = [tally[r].estimates()["run_length"] for tally in alone]
        assert lengths == [len(path) - 1 for path in paths]
        decisions = [1 + tally[r].confusion.sum(0).argmax() for tally in alone]
        assert decisions == [solution.decide(path[-1]) for path in paths]
        np.testing.assert_allclose(together[r].sums, sum(tally[r].sums for tally in alone))


@given(problems(2))
def test_the_screen_never_contradicts_the_rule(problem):
    solutions = [cpid.solve(problem.replace(c=c * problem.c), 0.02) for c in (0.3, 1, 4)]
    screen = make_screen(stack([solution._rule for solution in solutions]))
    # Beliefs all over, very near the faces, and on a lattice, where decisions tie.
    rng, size = np.random.default_rng(0), problem.M + 1
    drawn = [rng.dirichlet(np.full(size, spread), 1500) for spread in (0.05, 1)]
    points = np.vstack([lattice(problem.M, 40), *drawn])[:3008]
    near, maybe, ones, twos = _verdicts(screen, np.ascontiguousarray(points.T))
    for r, solution in enumerate(solutions):
        decisions = solution.decide(points)
        assert (near & (maybe >> r))[decisions > 0].all()
        assert (decisions[ones >> r & 1 > 0] == 1).all()
        assert (decisions[twos >> r & 1 > 0] == 2).all()


@kernel
def _verdicts(screen, pi):
    found = np.zeros((4, pi.shape[1]), np.int64)
    for n in range(pi.shape[1]):
        found[0, n] = near_stopping(screen, pi, n // len(LANES), LANES) >> n % len(LANES) & 1
        found[1, n], found[2, n], found[3, n] = look_up(screen, pi, n)
    return found


def test_the_screen_settles_most_stops():
    solution = solved("fig3b")
    points = beliefs(solution.problem, 3008)
    _, maybe, ones, twos = _verdicts(make_screen(solution._rule), np.ascontiguousarray(points.T))
    assert (ones | twos).sum() > 0.99 * maybe.sum() > 0


def test_sharing_paths_changes_no_number():
    solutions = [cpid.solve(problem(5 + k), 0.05, 9 if k == 3 else None) for k in range(70)] + [
        solved("poisson")
    ]
    together = simulate_together(solutions, Plan(3000, 5))
    for k in (0, 3, 69, 70):
        np.testing.assert_equal(vars(together[k]), vars(cpid.simulate(solutions[k], 3000, 5)))
    assert cpid.simulate(solutions[0], 3000, 6).risk != together[0].risk


@pytest.mark.parametrize(
    ("keys", "plan"),
    [
        ({"p0": 0.3}, {}),
        ({"p0": 1}, {}),
        ({}, {"change_time": 7}),
        ({}, {"standard_error": 0.1}),
    ],
)
def test_sharing_paths_across_priors_changes_no_number(keys, plan):
    changes = [{"nu": [w, 1 - w]} for w in (0.9, 0.5, 0.01, 0.3)] + [{"c": [1, 3]}]
    solutions = [cpid.solve(problem(20.5, 7.1, **keys).replace(**c), 0.03) for c in changes]
    together = simulate_together(solutions, Plan(20_000, 5, **plan))
    for solution, outcome in zip(solutions, together, strict=True):
        (alone,) = simulate_together([solution], Plan(20_000, 5, **plan))
        np.testing.assert_equal(vars(outcome), vars(alone))
        if "change_time" not in plan:
            _assert_reduced_in_bracket(solution, outcome)
            assert abs(outcome.risk - solution.risk) < 4 * outcome.risk_se + 0.03 * solution.risk


@pytest.mark.parametrize(
    ("name", "nu", "horizon"),
    [("fig2b", [0.8, 0.2], None), ("fig2b", [0.1, 0.9], 12), ("fig5", [0.6, 0.1, 0.3], None)],
)
def test_a_rule_stops_on_weighted_beliefs_where_it_does_on_its_own(name, nu, horizon):
    solution = cpid.solve(REFERENCE[name][0].replace(nu=nu), 0.03, horizon)
    outcome, model = cpid.simulate(solution, 150, 3, per_path=True), solution.problem._model
    paths = [sample_path(solution, 3, number) for number in range(150)]
    expected = [(path.theta, path.mu, len(path.beliefs) - 1) for path in paths]
    assert list(map(tuple, outcome.per_path.values[:, :3])) == expected
    last = np.array([path.beliefs[-1] for path in paths])
    assert outcome.per_path.decision.tolist() == (1 + (last @ model.stopping).argmin(1)).tolist()
    assert outcome.reduced_false_alarm_rate == pytest.approx(last[:, 0].mean())


def test_standard_errors_are_honest():
    solution, (_, lower, upper) = solved("fig2a"), REFERENCE["fig2a"]
    outcomes = [cpid.simulate(solution, 4000, seed) for seed in range(200)]
    for name in ("risk", "reduced_risk"):
        values, errors = (
            np.array([getattr(outcome, key) for outcome in outcomes])
            for key in (name, f"{name}_se")
        )
        assert values.std() == pytest.approx(np.sqrt((errors**2).mean()), rel=0.2)
        assert (
            lower - 4 * stats.sem(values) <= values.mean() <= upper + 4 * stats.sem(values) + 2e-4
        )


def _assert_reduced_in_bracket(solution, outcome):
    slack = 4 * outcome.reduced_risk_se + 1e-12
    assert solution.risk_lower - slack < outcome.reduced_risk < solution.risk_upper + slack


@pytest.mark.parametrize("laws", [[coin(0.01), coin(0.99)], [normal(0), normal(3)]])
def test_the_reduced_error_allows_for_a_change_that_no_path_had(laws):
    solution = cpid.solve(problem(1e4, 0, laws, p0=0, p=1e-5), horizon=40)
    outcomes = [cpid.simulate(solution, 1000, seed) for seed in range(8)]
    assert any(outcome.false_alarm_rate == 1 for outcome in outcomes)
    for outcome in outcomes:
        _assert_reduced_in_bracket(solution, outcome)


@pytest.mark.parametrize(("cost", "horizon"), [(1e3, 25), (1e3, 30), (1e4, 40)])
def test_the_reduced_error_allows_for_a_decision_that_the_horizon_seldom_forces(cost, horizon):
    solution = cpid.solve(problem(0, cost, p0=1), horizon=horizon)
    for seed in range(8):
        _assert_reduced_in_bracket(solution, cpid.simulate(solution, 2000, seed))


def test_an_estimate_that_the_bounds_refute_is_warned_of():
    # One path in thousands is still in doubt at the horizon, and it costs more than all the others.
    solution = cpid.solve(problem(1e9, 1e9, p0=1), horizon=60)
    with pytest.warns(cpid.ConvergenceWarning, match="miss a rare, costly event"):
        assert cpid.simulate(solution, 100).reduced_risk < solution.risk_lower / 2


@pytest.mark.parametrize("name", ["fig2b", "poisson", "normal_up_down"])
def test_the_reduced_estimate_has_a_hundredth_of_the_variance(name):
    outcome = cpid.simulate(solved(name))
    assert outcome.reduced_risk_se < outcome.risk_se / 10


def test_a_false_alarm_rate_of_one_in_a_million_is_measured():
    solution = cpid.solve(cpid.Problem.shiryaev(normal(0), normal(1), p=0.01, c=5e-7))
    outcome = cpid.simulate(solution, 20_000)
    # By the integral equation, the rate tends to 0.559 times one minus the threshold.
    assert outcome.reduced_false_alarm_rate == pytest.approx(
        0.559 * (1 - solution.thresholds[0]), rel=0.02
    )
    assert 5e-7 < outcome.reduced_false_alarm_rate < 2e-6


def test_a_standard_error_can_be_asked_for():
    outcome = cpid.simulate(solved("fig2b"), standard_error=0.1)
    assert 0.08 < outcome.risk_se <= 0.1
    assert cpid.simulate(solved("fig2b"), reduced_standard_error=3e-4).reduced_risk_se <= 3e-4
    with pytest.warns(cpid.ConvergenceWarning, match="allow more paths"):
        assert cpid.simulate(solved("fig2b"), 5000, standard_error=1e-3).paths == 5000


def test_capped_paths_are_reported_and_counted():
    with pytest.warns(cpid.ConvergenceWarning, match="reached max_steps"):
        outcome = cpid.simulate(solved("fig2b"), 1000, max_steps=10)
    assert 500 < outcome.capped < 1000 == outcome.paths
    assert outcome.confusion.sum() == pytest.approx(1)


def test_a_wrong_model_costs_more():
    solution = solved("fig3a")
    right, same = cpid.simulate(solution), cpid.simulate(solution, truth=[FLAT, LOW, HIGH])
    swapped = cpid.simulate(solution, truth=[FLAT, HIGH, LOW])
    assert same.risk == right.risk < swapped.risk - 1
    assert np.isnan(swapped.reduced_risk)
    assert np.isfinite(
        cpid.simulate(solved("zero_probabilities"), 2000, truth=[categorical(*[0.2] * 5)] * 3).risk
    )
    with pytest.raises(cpid.InputError, match="truth: its observations"):
        cpid.simulate(solution, truth=[normal(0)] * 3)


def test_an_error_in_a_scipy_law_reaches_the_caller(monkeypatch):
    solution = cpid.solve(problem(20, 0, [stats.laplace(), stats.laplace(1)]), 0.05)
    monkeypatch.setattr(Sampler, "_fill", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cpid.simulate(solution, 10)
