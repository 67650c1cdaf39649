"""Other rules beside the optimal one, and paths that do not follow the model."""

import math
from collections import namedtuple

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.compare import compare_on_paths
from cpid._simulation.plan import USUAL_RULES, Plan, read_truth
from cpid._simulation.sample import sample_path
from cpid._simulation.slices import corners
from tests.cases import FLAT, HIGH, LOW, categorical, normal, normals, problem
from tests.helpers import solved

BURSTY = {"family": "poisson", "states": {"rate": [2, 8]}, "stay": 0.9}
HIDDEN = cpid.Problem(regimes=[BURSTY, stats.poisson(10)], p=0.01, c=1, false_alarm=100)


def _observations(given, paths, steps):
    """By path and step: what `compare_rules` draws with seed 0."""
    sampler, found = Sampler(given._model, 0), []
    batch = sampler.paths(0, paths, keep_x=True)
    with sampler.feeding(batch) as source:
        for step in range(1, steps + 1):
            advance_all(source, batch, paths, step)
            found.append(batch.x[:, 0].copy())
    return np.transpose(found)


def _plain_rule(given, name, threshold, observations):
    """The step and the decision of a usual rule, as docs/comparisons.md defines it."""
    model, pi, m = given._model, given.start, given.M
    w, r = np.zeros((m, m + 1)), np.full(m, -np.inf)
    for step, x in enumerate(observations, 1):
        # A regime that cannot hold yet is taken as it begins.
        ahead = model.predict(pi) + 1e-300 * given._entries.sum(0)
        shares = ahead / model.by_regime(ahead)[model.regime]
        logs = np.log(model.by_regime(shares * np.exp(given._log_likelihood(x))))
        ratios, pi = logs[1:, None] - logs, given.update(pi, x)
        w, r = np.maximum(w, 0) + ratios, np.logaddexp(0, r) + ratios[:, 0]
        own = np.where(np.eye(m, m + 1, 1), np.inf, w).min(1) if "matrix" in name else w[:, 0]
        posteriors = model.by_regime(pi)[1:]
        others = {"posterior": posteriors.max(), "shiryaev": posteriors.sum()}
        if (others | {"shiryaev_roberts": np.exp(min(r.max(), 99))}).get(
            name, own.max()
        ) >= threshold:
            by_itself = name in ("min_cusum", "matrix_cusum")
            return step, 1 + (own.argmax() if by_itself else (pi @ model.stopping).argmin())
    raise AssertionError("it did not stop")


_THRESHOLDS = dict.fromkeys(USUAL_RULES, 2.5) | {"posterior": 0.8, "shiryaev": 0.9}


@pytest.mark.parametrize(
    ("regimes", "thresholds"),
    [
        ([normal(0), normal(1), normal(2)], _THRESHOLDS | {"shiryaev_roberts": 40}),
        ([normals(0, 1, stay=0.8), normals(1, 3, advance=0.3), normal(-1)], _THRESHOLDS),
        # These statistics are far beyond the largest float, unless they are scaled.
        ([normal(0), normal(9), normal(14)], {"min_cusum": 900, "matrix_cusum": 400}),
    ],
)
def test_the_usual_rules_stop_and_decide_as_they_are_defined(regimes, thresholds):
    given = problem([10, 50], [[0, 40], [3, 0]], regimes, p=0.15, p0=0, nu=[0.3, 0.7])
    solution = cpid.solve(given, 0.3, method="mesh")
    found = cpid.compare_rules(solution, thresholds, 40, per_path=True, max_steps=150)
    rows = _observations(given, 40, 150)
    for name, threshold in thresholds.items():
        mine = found.sel(rule=name)
        stops = list(zip(mine.stop_step.values, mine.decision.values, strict=True))
        assert stops == [_plain_rule(given, name, threshold, row) for row in rows], name


def test_tuning_finds_a_threshold_that_is_far_up():
    given = problem(100, 2000, [normal(0), normal(1), normal(2)], p=0.02, p0=0)
    solution = cpid.solve(given, 0.05)
    fixed = {"cusum": 30, "shiryaev_roberts": math.exp(30), "shiryaev": 1 - 1e-12}
    tuned, plain = (
        cpid.compare_rules(solution, r, 4000, max_steps=2000) for r in ([*fixed], fixed)
    )
    assert (tuned.risk <= plain.risk + 2 * plain.risk_se).all() and tuned.risk.max() < 55


def test_with_hidden_states_a_tuned_cusum_is_near_the_optimum():
    found = cpid.compare_rules(cpid.solve(HIDDEN, 0.02), ["cusum", "shiryaev_roberts"], 10_000)
    assert (found.risk - found.risk[0] < 0.8 + 3 * found.risk_paired_se).all()


def test_a_threshold_is_set_for_a_run_length():
    solution = cpid.solve(cpid.Problem.shiryaev(normal(0), normal(1), p=0.01, c=0.01), 0.01)
    found = cpid.compare_rules(solution, ["cusum", "shiryaev"], 5000, run_length=335.4)
    # Page's chart with k = 0.5 and h = 4 has run lengths of 335.4 and 8.38.
    assert found.threshold[1] == pytest.approx(4, abs=0.03)
    np.testing.assert_allclose(found.run_length[1], [335.4, 8.38], rtol=0.05)
    assert found.run_length[2, 0] == pytest.approx(335.4, rel=0.05)
    with pytest.raises(cpid.InputError, match="no threshold of cusum gives 50; the longest is 20"):
        cpid.compare_rules(cpid.solve(solution.problem, 0.05, 20), ["cusum"], 100, run_length=50)


def test_false_alarms_can_be_made_equal_to_the_optimal_rules():
    solution = solved("fig3a")
    found = cpid.compare_rules(solution, ["matrix_cusum"], 20_000, false_alarm_rate="optimal")
    assert abs(found.false_alarm_rate.diff("rule")) < 4 * found.false_alarm_rate_paired_se[1]
    lengths = cpid.compare_rules(solution, ["posterior"], 20_000, run_length="optimal").run_length
    np.testing.assert_allclose(lengths[1, 0], lengths[0, 0], rtol=0.04)


def test_a_memo_changes_no_result():
    memo, solution, rules = {}, solved("fig2b"), {"cusum": None, "min_cusum": None}
    truth = read_truth(solution.problem, {"p": 0.01})
    for keys in ({}, {"truth": truth}, {"false_alarm_rate": 0.1}, {"change_time": 900, "seed": 1}):
        arguments = solution, rules, Plan(300, **keys), Ticker(False)
        np.testing.assert_equal(compare_on_paths(*arguments, memo), compare_on_paths(*arguments))


State = namedtuple("State", "sums steps")


class TwoCusums:
    def start(self, paths):
        return {"all": State(np.zeros((paths, 2)), 0)}

    def step(self, state, x):
        sums = np.maximum(state["all"].sums, 0) + np.column_stack([x, -x]) - 0.5
        decisions = np.where(sums.max(1) >= 3, 1 + sums.argmax(1), 0)
        return {"all": State(sums, state["all"].steps + 1)}, decisions


def test_a_rule_of_ones_own_gives_what_the_built_in_one_does():
    solution = cpid.solve(problem(50, 20, [normal(0), normal(1), normal(-1)]), 0.05)
    found = cpid.compare_rules(solution, {"mine": TwoCusums(), "min_cusum": 3}, 2000, per_path=True)
    mine, theirs = (found.drop_vars("threshold").isel(rule=k, drop=True) for k in (1, 2))
    for name in mine:
        np.testing.assert_allclose(mine[name], theirs[name], err_msg=name)
    np.testing.assert_allclose(found.cost.mean("path"), found.risk)
    differences = found.cost[1] - found.cost[0]
    assert found.risk_paired_se[1] == pytest.approx(stats.sem(differences))


class Faulty:
    def __init__(self, step, start=np.zeros):
        self.step, self.start = step, start


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (Faulty(lambda s, x: 1 / 0), "its `step` raised ZeroDivisionError"),
        (Faulty(lambda s, x: s), "at step 1 it gave a ndarray"),
        (Faulty(lambda s, x: (s, 1)), r"decisions of shape \(\) for 50 paths"),
        (Faulty(lambda s, x: (s, s + 3)), "from 0 to 2 for each path; .* the decision 3"),
        (Faulty(lambda s, x: (s, s + np.nan)), "the decision nan"),
        (Faulty(lambda s, x: (s, s + 0.5)), "the decision 0.5"),
        (Faulty(lambda s, x: (s, s.astype(str))), "decisions of type"),
        (Faulty(lambda s, x: (np.zeros(3), x > 2)), "first axis is the 50 paths"),
        (Faulty, "Faulty\\(\\) raised|must be a threshold"),
        ([4], "must be a threshold, or a rule"),
    ],
)
def test_a_rule_that_fails_is_named(rule, message):
    with pytest.raises(cpid.InputError, match=f"rules.mine: .*({message})"):
        cpid.compare_rules(solved("fig2b"), {"mine": rule}, 50)


def test_a_rule_of_ones_own_sees_symbols_and_meets_the_horizon():
    laws = [categorical(*q) | {"symbols": ["ok", "bad"]} for q in ((0.9, 0.1), (0.5, 0.5))]
    solution = cpid.solve(problem(20, 0, laws, p0=0), 0.05, 3)
    rule = Faulty(lambda state, x: (state, x == "bad"))
    found = cpid.compare_rules(solution, [rule], 4000).sel(rule="Faulty")
    assert found.capped == 0
    np.testing.assert_allclose(found.run_length, [2.71, 1.75], rtol=0.03)


def test_each_path_is_kept_with_the_cost_of_its_true_alternative():
    solution = cpid.solve(problem(20, 5, c=[1, 4]), 0.01)
    outcome = cpid.simulate(solution, 20_000, per_path=True)
    rows = outcome.per_path
    assert rows.columns.tolist() == ["change_step", "regime", "stop_step", "decision", "cost"]
    late = rows.stop_step - rows.change_step
    paid = solution.problem.a[rows.regime * (late >= 0), rows.decision - 1]
    np.testing.assert_allclose(rows.cost, paid + late.clip(0) * np.where(rows.regime == 1, 1, 4))
    assert rows.cost.mean() == pytest.approx(outcome.risk)
    assert outcome.risk == pytest.approx(solution.risk, abs=4 * outcome.risk_se)
    assert outcome.conditional_delay == pytest.approx(late[late >= 0].mean())
    assert outcome.conditional_delay_se == pytest.approx(late[late >= 0].sem())
    exact = np.quantile(late[late >= 0], [0.5, 0.9, 0.99], method="inverted_cdf")
    np.testing.assert_array_equal(outcome.delay_quantiles, exact)


def test_quantiles_of_long_delays_are_close():
    rule = Faulty(lambda state, x: (state, x > 3.1))
    solution = cpid.solve(problem(50, 0, [normal(-3), normal(0)]), 0.05)
    found = cpid.compare_rules(solution, [rule], 300, per_path=True, max_steps=5000).isel(rule=1)
    late = (found.stop_step - found.change_step).values
    exact = np.quantile(late[late >= 0], found["quantile"], method="inverted_cdf")
    np.testing.assert_allclose(found.delay_quantiles, exact, rtol=0.008)
    assert exact[0] > 300


@pytest.mark.parametrize("given", [problem(nu=[0.2, 0.8]), HIDDEN])
@pytest.mark.parametrize("step", [0, 1, 30])
def test_the_change_can_be_fixed(given, step):
    sampler = Sampler(given._model, 0, change_time=step)
    batch, means = sampler.paths(0, 20_000, keep_x=True), []
    for n in range(1, 33):
        advance_all(sampler.source, batch, 20_000, n)
        means.append(batch.x.mean())
    before, after = (5, 10) if given is HIDDEN else (1.5, 1.8)
    expected = np.where(np.arange(1, 33) < step, before, after)
    np.testing.assert_allclose(means, expected, rtol=0.025)
    rows = cpid.simulate(cpid.solve(given, 0.02), 500, change_time=step, per_path=True).per_path
    assert (rows.change_step == step).all() and (rows.regime > 0).all()


def test_the_truth_may_have_other_states_and_priors():
    solution = solved("fig3a")
    healthy = {"states": [FLAT, LOW, HIGH], "stay": 0.7}
    true = problem(1, 1, [healthy, LOW, HIGH], p=0.002, p0=0, nu=[0.1, 0.9], c=9)
    outcome = cpid.simulate(solution, 20_000, truth=true, per_path=True)
    rows = outcome.per_path
    assert rows.change_step.mean() == pytest.approx(500, rel=0.03)
    assert rows.regime.mean() == pytest.approx(1.9, abs=0.01)
    assert outcome.false_alarm_rate == (rows.stop_step < rows.change_step).mean() > 0.8
    paid = (outcome.confusion * solution.problem.a).sum()
    assert outcome.risk == pytest.approx(outcome.delay + paid)
    assert (
        cpid.simulate(solution, 999, truth=solution.problem).risk
        == cpid.simulate(solution, 999).risk
    )
    assert read_truth(solution.problem, true) is read_truth(solution.problem, true.replace(c=2))
    with pytest.raises(cpid.InputError, match="truth: has 1 alternatives, and the problem 2"):
        cpid.simulate(solution, truth=HIDDEN)
    with pytest.raises(cpid.InputError, match=r"truth\.p: must be less than 1"):
        cpid.simulate(solution, truth={"p": 2})


def test_the_slice_with_hidden_states_is_where_paths_stop():
    wearing = FLAT | {"states": {"p": [0, 0, 0.2]}, "advance": 0.1}
    given = cpid.Problem(regimes=[wearing, LOW, HIGH], c=1, false_alarm=50, misidentification=20)
    solution = cpid.solve(given, 0.05)
    stops = np.array([sample_path(solution, 1, number).beliefs[-2:] for number in range(150)])
    drawn = solution.decide(given._model.by_regime(stops) @ corners(solution)) > 0
    assert drawn[:, 0].mean() < 0.15 and drawn[:, 1].mean() > 0.85


def test_the_usual_rules_run_on_the_same_paths_and_do_no_better():
    solution = solved("fig2b")
    found = cpid.compare_rules(solution, paths=30_000, seed=2)
    assert found.risk.sel(rule="optimal") == cpid.simulate(solution, 30_000, 2).risk
    assert (found.risk[1:] > found.risk[0] - found.risk_se[0]).all() and (
        found.risk < 1.1 * found.risk[0]
    ).all()
    assert (found.run_length.sel(regime="f0") > 2 * found.run_length.sel(regime="f1")).all()
    tuned = found.sel(rule="cusum")
    for change in (-0.7, 0.7):
        assert (
            cpid.compare_rules(solution, {"cusum": tuned.threshold + change}, 30_000, 2).risk[1]
            > tuned.risk
        )
    with pytest.raises(cpid.InputError, match="did you mean 'cusum'"):
        cpid.compare_rules(solution, ["cumsum"])


def test_the_usual_rules_announce_what_costs_least():
    # Naming 2 wrongly costs a thousand times more, so a rule in doubt must name 1.
    solution = cpid.solve(problem([10, 1e4], [[0, 1e4], [10, 0]]), 0.05)
    thresholds = {"posterior": 0.6, "shiryaev": 0.6, "shiryaev_roberts": 20, "cusum": 1.5}
    found = cpid.compare_rules(solution, thresholds, 3000)
    assert (found.risk <= found.delay + 10 + 4 * found.risk_se).all() and found.risk.max() < 30


def test_a_hypothesis_test_has_no_rule_that_needs_a_law_before_the_change():
    laws, risks = [normal(0), normal(0, 2)], []
    for hypotheses in (laws, laws[::-1]):
        given = cpid.Problem.hypothesis_test(hypotheses, c=1, misidentification=100)
        found = cpid.compare_rules(solution := cpid.solve(given, 0.01), paths=3000)
        assert found.rule.values.tolist() == ["optimal", "posterior", "shiryaev"]
        risks.append(found.risk.values)
    assert (np.abs(risks[0] - risks[1]) < 6 * found.risk_se).all()
    with pytest.raises(cpid.InputError, match="cusum weighs the alternatives against"):
        cpid.compare_rules(solution, ["cusum"])
    in_a_sweep = compare_on_paths(solution, {"cusum": 3}, Plan(100), Ticker(False))
    assert np.isnan(in_a_sweep["risk"]).tolist() == [False, True]


def test_paired_errors_match_the_spread_over_seeds():
    runs = [cpid.compare_rules(solved("fig2b"), {"cusum": 3.0}, 1000, seed) for seed in range(40)]
    for name in ("risk", "false_alarm_rate", "delay"):
        spread = np.std([run[name][1] - run[name][0] for run in runs], ddof=1)
        stated = np.mean([run[f"{name}_paired_se"][1] for run in runs])
        # Forty runs know their own spread to 11%.
        assert 0.7 < stated / spread < 1.4
    assert runs[0].delay_paired_se[0] == 0
