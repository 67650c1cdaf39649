"""The solver, the simulation and the monitor on models with several states in a regime."""

import numpy as np
import pytest

import cpid
from cpid._model.families import to_regime
from cpid._model.model import Model
from cpid._model.space import Space
from cpid._paths.kernels import advance_all
from cpid._paths.sampler import Sampler
from tests.cases import FLAT, HIGH, LOW, REFERENCE, problem
from tests.helpers import assert_in_bracket


def with_states(given, regime, laws, start, transitions):
    """The problem's costs, with this hidden chain in place of the paper's."""
    regime, space = np.array(regime), Space([to_regime(law, "law") for law in laws])
    chain = np.array(start, float), np.array(transitions, float)
    model = Model(*chain, np.where(regime > 0, given.c, 0.0), given.a[regime], regime, space)
    vars(changed := given.replace()).update(_model=model, _space=space)
    return changed


# A part wears, and only then can fail. The fault comes and goes in strength.
WEARING = with_states(
    problem(30, 0, [FLAT, LOW]),
    [0, 0, 1, 1],
    [FLAT, HIGH, LOW, {"family": "categorical", "probs": [0.7, 0.1, 0.1, 0.1]}],
    [1, 0, 0, 0],
    [[0.9, 0.1, 0, 0], [0.05, 0.85, 0.1, 0], [0, 0, 0.8, 0.2], [0, 0, 0.3, 0.7]],
)


def test_states_that_are_copies_change_nothing():
    given, lower, upper = REFERENCE["fig3b"]
    start = [0.49, 0.49, 0.01, 0.01]
    rows = [[0.9, 0.05, 0.025, 0.025], [0.35, 0.6, 0.025, 0.025], [0, 0, 1, 0], [0, 0, 0, 1]]
    copies = with_states(given, [0, 0, 1, 2], [FLAT, FLAT, LOW, HIGH], start, rows)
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
    rows = np.diag([0.9, 0.9, 0.9, 1, 1]) + np.diag([0.1, 0.1, 0, 0], 1)
    rows[2, 3:] = 0.05
    laws = [FLAT, FLAT, FLAT, LOW, HIGH]
    solution = cpid.solve(with_states(problem(), [0, 0, 0, 1, 2], laws, np.eye(5)[0], rows), 0.01)
    assert solution.risk_lower <= 19.7822 and solution.risk_upper >= 19.721 and solution.verify()
