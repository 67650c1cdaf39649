"""The solver, the simulation and the monitor on models with several states in a regime."""

import numpy as np
import pytest

import cpid
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from tests.cases import FLAT, HIDDEN, HIGH, LOW, REFERENCE, categorical, problem
from tests.helpers import assert_in_bracket

# A part wears, and only then can fail. The fault comes and goes in strength.
WEARING = problem(
    30,
    0,
    [
        {
            "states": [FLAT | {"p": 0}, HIGH | {"p": 0.1}],
            "start": [1, 0],
            "transitions": [[0.9, 0.1], ["1/18", "17/18"]],
        },
        {
            "states": [LOW, categorical(0.7, 0.1, 0.1, 0.1)],
            "start": [1, 0],
            "transitions": [[0.8, 0.2], [0.3, 0.7]],
        },
    ],
    p0=0,
)


def test_states_that_are_copies_change_nothing():
    given, lower, upper = REFERENCE["fig3b"]
    twice = {"states": [FLAT, FLAT], "transitions": [[0.9, 0.1], [0.4, 0.6]]}
    copies = given.replace(regimes=[twice, LOW, HIGH])
    solution = cpid.solve(copies, 0.01)
    assert solution.risk_lower <= upper and lower <= solution.risk_upper and solution.verify()
    assert_in_bracket(solution, cpid.simulate(solution, 20_000))


@pytest.mark.parametrize("horizon", [None, 3, 25])
def test_the_bounds_are_verified_and_hold_the_rules_risk(horizon):
    solution = cpid.solve(WEARING, 0.02, horizon)
    assert solution.verify()
    outcome = cpid.simulate(solution, 40_000)
    assert_in_bracket(solution, outcome)
    assert outcome.reduced_false_alarm_rate == pytest.approx(outcome.false_alarm_rate, abs=0.01)


def test_paths_follow_the_chain_and_the_monitor_follows_the_page():
    model, count = WEARING._model, 50_000
    sampler, monitor = Sampler(model, 0), cpid.Monitor(cpid.solve(WEARING, 0.05))
    paths, pi, prior = sampler.paths(0, count, keep_x=True), model.start, model.start
    for step in range(1, 25):
        advance_all(sampler.source, paths, count, step)
        prior = prior @ model.transitions
        states = np.where(paths.jump <= step, paths.after, paths.before)[:count]
        np.testing.assert_allclose(np.bincount(states, minlength=4) / count, prior, atol=0.01)
        assert ((paths.theta[:count] <= step) == (states > 1)).all()
        pi = model.update(pi, model.space.alphabet[1][int(paths.x[0, 0])])[0]
        monitor.update(paths.x[0, 0])
        np.testing.assert_allclose(paths.pi[:, 0], pi, rtol=1e-12)
        np.testing.assert_allclose(monitor.posterior, [pi[:2].sum(), pi[2:].sum()], rtol=1e-12)
    monitor.reset()
    assert monitor.update([3] * 12 + [0] * 9).change_step == 24 + 13


def test_the_usual_rules_do_no_better():
    found = cpid.compare_rules(cpid.solve(WEARING, 0.02), paths=3000)
    assert (found.risk > found.risk[0] - 2 * found.risk_se[0]).all()
    assert (found.run_length[:, 0] > found.run_length[:, 1]).all()


@pytest.mark.acceptance
def test_a_change_time_that_is_not_geometric_matches_an_independent_bracket():
    solution = cpid.solve(HIDDEN["wear_out"][0], 0.01, method="mesh")
    assert solution.risk_lower <= 19.7822 and solution.risk_upper >= 19.721 and solution.verify()
