"""The sampled method: its brackets hold R*, its rule has that risk, and all else can use it."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._cluster.evaluate import evaluate
from cpid._model.kernels.network import going_on
from cpid._model.rule import NO_HORIZON
from cpid._model.space import Space
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from cpid._simulation.sample import sample_path
from cpid._simulation.slices import corners
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.method import Method
from cpid._solver.sampled import bounds, solve
from cpid._solver.sampled.fit import Fit
from cpid._solver.solve import solve_quietly
from cpid._spec.spec import Spec
from tests.cases import (
    FLAT,
    HIDDEN,
    HIGH,
    LOW,
    MANY,
    REFERENCE,
    categorical,
    dirichlet,
    normal,
    normals,
    problem,
    random_small,
    sensors,
    spiked,
)
from tests.helpers import assert_in_bracket, beliefs, invoke, overlap, sampled, solved

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ConvergenceWarning")
KNOWN = REFERENCE | MANY | HIDDEN


def slow(case):
    return pytest.param(case, marks=pytest.mark.acceptance)


def quick(given, horizon=None, work=0.3, **more):
    return cpid.solve(given, 0.03, horizon, method="sampled", max_work=work, **more)


@pytest.mark.parametrize(
    "name", ["wear_out", "gradual", "fig2b", slow("m20_symbols"), slow("rare_1e-3")]
)
def test_the_bracket_holds_the_known_risk_and_the_rules_own(name):
    solution, (_, lower, upper) = sampled(name), KNOWN[name]
    assert solution.converged and solution.risk_lower <= upper and lower <= solution.risk_upper
    assert (solution.method, solution.tuned, solution.certified) == ("sampled", True, False)
    assert "confidence bracket" in repr(solution)
    assert_in_bracket(solution, cpid.simulate(solution, 10_000))


@pytest.mark.parametrize("seed", [10, 46, *map(slow, (1, 9, 36, 58))])
def test_it_agrees_with_the_mesh(seed):
    given, horizon = random_small(seed)
    assert overlap(quick(given, horizon), cpid.solve(given, 3e-3, horizon, method="mesh"))


def test_a_horizon_is_kept_and_priced():
    solution, proven = sampled("fig2b", 30), cpid.solve(REFERENCE["fig2b"][0], horizon=30)
    assert (
        solution.converged and overlap(solution, proven) and not overlap(solution, solved("fig2b"))
    )
    points = beliefs(solution.problem)
    assert solution.decide(points, 0).all() and not solution.decide(points, 1).all()
    assert_in_bracket(solution, cpid.simulate(solution, 5000))
    at_once = quick(solution.problem, 0)
    assert at_once.risk_lower == at_once.risk_upper == solution.problem.h(solution.problem.start)


@pytest.mark.parametrize("longest", [200, 0.2])
def test_an_untrained_network_and_paths_cut_short_only_widen_the_bracket(longest, monkeypatch):
    monkeypatch.setattr(constants, "LONGEST_BOUNDED", longest)
    given, lower, upper = REFERENCE["fig2b"]
    net = Fit(given._model, None, 0, Budget()).network
    means = bounds.measure(given._model, net, None, bounds.Draw(0, 1, 16, 200, 0), Budget())
    assert means.mean[0] < 0.97 * lower and 1.01 * upper < means.mean[1]
    assert (means.cut > 0) == (longest < 1)


def test_the_bracket_is_measured_once_on_paths_that_nothing_else_saw(monkeypatch):
    streams, results, make, measure = [], [], Sampler.__init__, solve.measure

    def spy(self, *given, stream, **more):
        streams.append(stream)
        make(self, *given, stream=stream, **more)

    monkeypatch.setattr(Sampler, "__init__", spy)
    monkeypatch.setattr(solve, "measure", lambda *a: results.append(measure(*a)) or results[-1])
    solution = quick(problem())
    assert streams[-1] not in streams[:-1] and min(streams) > 2
    (low, high), errors = results[-1].mean, results[-1].error
    assert solution.risk_lower < low - 4 * errors[0] and high + 4 * errors[1] < solution.risk_upper


def test_a_rule_that_is_no_better_than_stopping_at_once_gives_way_to_that(tmp_path):
    healthy = {"states": [categorical(0.24, 0.07, 0.69), categorical(0.26, 0.68, 0.06)]}
    given = problem(5, 0, [healthy | {"stay": 0.9}, categorical(0.15, 0.38, 0.47)], p0=0, p=0.002)
    quick(given, work=0.1).save(tmp_path / "rule")
    solution = cpid.load_solution(tmp_path / "rule")
    assert solution.risk_upper == 5 and solution.decide(given.start) == 1


def test_from_its_threshold_an_alternative_is_always_announced():
    solution, rng = sampled("gradual"), np.random.default_rng(0)
    regime = solution.problem._model.regime
    for j, level in enumerate(solution.thresholds, 1):
        spread = rng.gamma(0.2, size=(5000, len(regime))) + 1e-30
        own, rest = (
            x / x.sum(1, keepdims=True) for x in (spread * (regime == j), spread * (regime != j))
        )
        for share in (level, (1 + level) / 2):
            assert (solution.decide(share * own + (1 - share) * rest) == j).all()
        assert (solution.decide((level - 0.02) * own + (1.02 - level) * rest) != j).any()


def test_the_ceiling_spares_the_network_and_hardly_changes_the_rule():
    solution = sampled("fig2b")
    net, points = solution._network, beliefs(solution.problem, 20_000)
    h, stops = solution.problem.h(points), solution.decide(points) > 0
    assert solution._rule.ceiling.item() == net.ceiling < 0.5
    np.testing.assert_array_equal(stops, h <= going_on(net, points, NO_HORIZON))
    assert (stops != (h <= going_on(net._replace(ceiling=2.0), points, NO_HORIZON))).mean() < 1e-3


def test_the_seed_alone_decides_the_result(monkeypatch):
    def rule(threads, seed):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        return quick(HIDDEN["gradual"][0], work=0.1, seed=seed)._to_bytes()

    assert rule(1, 5) == rule(3, 5) != rule(3, 6)


def test_auto_keeps_the_mesh_where_it_reaches_rtol():
    five = MANY["m5_symbols"][0]
    assert cpid.solve(HIDDEN["wear_out"][0], 0.1).method == "mesh"
    assert cpid.solve(five, 0.25).method == cpid.solve(five, 0.3, 3).method == "mesh"
    assert cpid.solve(five, 0.02).method == "sampled"


@pytest.mark.acceptance
def test_auto_turns_to_sampling_when_the_mesh_runs_out_of_memory():
    cramped = cpid.solve(spiked(4), 0.02, max_memory=1e-3, max_work=4)
    assert cramped.method == "sampled" and cramped.converged


@pytest.mark.acceptance
def test_copies_of_an_alternative_change_nothing():
    """Thirty alternatives that are two in disguise, so that their true risk is known."""
    kinds, (given, lower, upper) = np.arange(30) % 2, REFERENCE["fig3a"]
    costs = {"false_alarm": 10, "misidentification": 10.0 * (kinds[:, None] != kinds)}
    solution = cpid.solve(given.replace(regimes=[FLAT, *[LOW, HIGH] * 15], **costs), 0.03)
    assert solution.converged and solution.risk_lower <= upper and lower <= solution.risk_upper


def test_the_monitor_stops_where_the_simulation_does():
    solution = sampled("gradual")
    sampler = Sampler(solution.problem._model, 0)
    for number in range(5):
        path, paths = sample_path(solution, 0, number), sampler.paths(number, 1, keep_x=True)
        monitor, alarm = cpid.Monitor(solution), None
        while not alarm:
            advance_all(sampler.source, paths, 1, monitor.step + 1)
            alarm = monitor.update(paths.x[0, 0])
        assert (alarm.step, len(alarm.posterior)) == (len(path.beliefs) - 1, 3)


def test_values_and_thresholds_are_near_the_meshs():
    solution, proven = sampled("fig2b"), solved("fig2b")
    points = np.vstack([beliefs(proven.problem), np.eye(3), proven.problem.start])
    np.testing.assert_allclose(solution.value(points), proven.value(points), rtol=0.05, atol=0.2)
    assert (solution.decide(points) == proven.decide(points)).mean() > 0.97
    assert (solution.value_lower(points) <= proven.value(points)).all()
    assert solution.value_lower(points[-1]) == solution.risk_lower
    assert solution.thresholds == pytest.approx(proven.thresholds, abs=0.03)
    with pytest.warns(UserWarning, match="confidence bracket"):
        assert not solution.verify()


@pytest.mark.acceptance
def test_a_rule_that_has_been_used_can_go_to_another_process():
    solution = sampled("wear_out")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).thresholds)"
    expected, sent = str(solution.thresholds), pickle.dumps(solution)
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    assert done.stdout.decode().strip() == expected


def test_costly_densities_are_charged_to_the_budget(monkeypatch):
    """Counted apart from the solver's own accounts: each density takes a pass over a matrix."""
    dealt, weigh, given = [], Space.log_likelihood, sensors(40, p=0.1)
    given = given.replace(regimes=given.regimes[:4], false_alarm=100, misidentification=50)
    monkeypatch.setattr(Space, "log_likelihood", lambda *a: dealt.append(len(a[1])) or weigh(*a))
    solve_quietly(given, 1e-3, None, budget := Budget(max_work=0.6), Method("sampled"))
    assert 0 < sum(dealt) * 4 * 40**2 / 2 < 1e9 * budget.work < 1.3 * 0.6e9


@pytest.mark.acceptance
@pytest.mark.parametrize(
    "given",
    [
        problem(1e100, 1e100),
        problem(1e9, 1e9, c=1e-3),
        problem(0, 0),
        problem(1e4, 1e4, p0=0, p=1e-9),
        problem(regimes=[FLAT, FLAT, FLAT]),
        problem(regimes=[FLAT, LOW, LOW], c=1e-3),
        problem(regimes=map(normal, (0, 40, -40)), p0=0),
        problem(20, 0, [stats.t(3), stats.t(3, 1)]),
        problem(20, 0, [stats.expon(), stats.uniform(0, 2)]),
        problem(20, 0, [FLAT | {"states": {"p": [0, 0, 1]}, "advance": 1}, LOW], p0=0),
        REFERENCE["hypothesis_test"][0],
        REFERENCE["zero_probabilities"][0],
        REFERENCE["cheap_delay"][0],
    ],
)
def test_odd_problems_keep_to_the_bracket_and_the_budget(given):
    solution = solve_quietly(given, 0.02, None, budget := Budget(max_work=1), Method("sampled"))
    proven = cpid.solve(given, 0.01, method="mesh", max_work=0.3)
    slack = 1e-9 * given.c
    assert solution.risk_lower - slack <= proven.risk_upper and budget.work < 2
    assert proven.risk_lower - slack <= solution.risk_upper


@pytest.mark.acceptance
@pytest.mark.parametrize("name", [*MANY, *HIDDEN])
def test_every_reference_case_to_two_percent(name):
    given, lower, upper = KNOWN[name]
    solution = cpid.solve(given, 0.02)
    assert solution.converged and solution.risk_lower <= upper and lower <= solution.risk_upper


@pytest.mark.acceptance
def test_a_hundred_alternatives_and_three_hundred_states():
    onsets = [normals(x / 3, 2 * x / 3, x, advance=0.3) for x in np.linspace(1, 30, 100)]
    for given in (dirichlet(100, 16), problem(regimes=[normal(0), *onsets])):
        solution = cpid.solve(given, 0.05)
        assert solution.converged and len(solution.thresholds) == 100
        assert_in_bracket(solution, cpid.simulate(solution, 4000))


@pytest.mark.acceptance
def test_calibrating_hidden_states():
    limits = {"false_alarm_rate": 0.02, "misidentification_rate": 0.02}
    found = cpid.calibrate(
        HIDDEN["wear_out"][0], **limits, rtol=0.05, method="sampled", max_work=0.4, paths=10_000
    )
    assert found.confirmed and found.outcome.reduced_false_alarm_rate > 0.015


def test_a_sweep_keeps_each_rule_and_repeats_it_on_resuming(tmp_path, monkeypatch):
    spec = {
        "problem": HIDDEN["wear_out"][0].to_dict(),
        "grid": {"f0_s2_p": [0.1, 0.3]},
        "solve": {"method": "sampled", "rtol": 0.05, "max_work": 0.2, "seed": 7},
        "simulate": {"paths": 1000},
        "output": {"resolution": 4},
    }
    checked, path = Spec.load(spec), tmp_path / "store"
    dataset = cpid.run_sweep(spec, path, workers=2, prefect=False)
    assert dataset.sampled.all() and not dataset.certified.any() and dataset.gamma.min() == 0
    assert dataset.risk[0] > dataset.risk[1] and "saved_rule" not in dataset.cpid.table()
    # What a resumed run would do for one configuration, here alone and in another process.
    again = evaluate(checked, [(1,)], pytest.fail)[1,]
    assert again["saved_rule"] == dataset.saved_rule.values[1]
    monkeypatch.setattr("cpid._solver.solve.solve_quietly", lambda *_: pytest.fail("it solved"))
    solution = dataset.cpid.solution(f0_s2_p=0.3)
    assert cpid.simulate(solution, 1000).risk == dataset.empirical_risk[1]
    assert dataset.cpid.value([0.5, 0.5, 0])[1] == solution.value([0.5, 0.5, 0] @ corners(solution))
    assert f"{solution.risk:.6g}" in invoke("solve", path, "-s", "f0_s2_p=0.3").stdout
