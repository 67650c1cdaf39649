"""A helix's signals are more telling than the observation for one bound, and less for the other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._model.bins import bins
from cpid._model.helix import helix
from tests.cases import REFERENCE, normal, problem
from tests.helpers import assert_in_bracket, overlap

LAWS = {
    "up and down": [normal(0), normal(1), normal(-1)],
    "weak": [normal(0), normal(0.02), normal(-0.02)],
    "strong": [normal(0), normal(9), normal(-30)],
    "a curve that turns": [normal(0), normal(0, 2), normal(1, 0.5)],
    "a curve that doubles back": [normal(0), normal(0, 2), normal(0, 0.5)],
    "a straight line": [normal(0), normal(1), normal(1)],
    "a curve that ends": [stats.expon(scale=scale) for scale in (1, 2, 0.4)],
    "other supports": [stats.expon(), stats.expon(0.5), stats.norm(1)],
    "poles": [stats.beta(*shape) for shape in ((1, 1), (0.5, 2), (3, 0.4))],
    "four states": [normal(mean) for mean in (0, 1, -1, 2)],
    "six states": [normal(mean, 1 + mean / 9) for mean in (0, 1, -1, 2, -2, 3)],
}


def _least_cost(laws, costs):
    """Of a decision on one signal, for each table of costs. More information makes it smaller."""
    return np.einsum("si,tid->tsd", laws, costs).min(2).sum(1)


@pytest.mark.parametrize("count", [32, 200])
@pytest.mark.parametrize("name", LAWS)
def test_the_signals_keep_each_law_and_bracket_the_bins(name, count):
    space = problem(regimes=LAWS[name])._space
    every, (wound, rest) = bins(space, 1024), helix(space, 1024, count)
    richer = np.vstack([wound.direction * wound.mass[:, None], rest.richer])
    poorer = np.vstack([wound.poorer, rest.poorer])
    assert richer.min() >= 0 and poorer.min() >= 0
    np.testing.assert_allclose(richer.sum(0), every.richer.sum(0), rtol=1e-12)
    np.testing.assert_allclose(poorer.sum(0), every.poorer.sum(0), rtol=1e-12)
    rng = np.random.default_rng(0)
    costs = rng.normal(size=(200, len(space.laws), 3))
    # Centred costs make the choice a close one, even where the laws are almost the same.
    costs -= costs.mean(1, keepdims=True)
    assert (_least_cost(richer, costs) <= _least_cost(every.richer, costs) + 1e-12).all()
    assert (_least_cost(poorer, costs) >= _least_cost(every.poorer, costs) - 1e-12).all()


@pytest.mark.parametrize("name", ["up and down", "weak", "a curve that ends", "four states"])
def test_it_takes_nearly_all_the_probability(name):
    wound, _ = helix(problem(regimes=LAWS[name])._space, 2048, 100)
    assert wound.poorer.sum(0).min() > 0.99 and len(wound.mass) < 120


@pytest.mark.parametrize("name", ["up and down", "a curve that ends"])
def test_it_gives_the_bracket_that_a_mesh_of_signals_does(name, monkeypatch):
    given = problem(regimes=LAWS[name])
    solution = cpid.solve(given, 3e-3)
    assert solution._proofs[0].signals.helix and solution.converged and solution.verify()
    assert_in_bracket(solution, cpid.simulate(solution, 20_000))
    monkeypatch.setattr("cpid._solver.constants.HELIX_STATES", ())
    without = cpid.solve(given, 3e-3)
    assert not without._proofs[0].signals.helix and overlap(solution, without)


@pytest.mark.parametrize("name", ["a straight line", "a curve that turns", "other supports"])
def test_awkward_curves_are_solved_within_a_small_budget(name):
    solution = cpid.solve(problem(regimes=LAWS[name]), 3e-3, max_work=2)
    assert solution.converged and bool(solution._proofs[0].signals.helix) == ("line" in name)


def test_a_rule_file_names_its_helix_and_another_proves_nothing(tmp_path):
    cpid.solve(REFERENCE["normal_up_down"][0], 0.01).save(tmp_path / "rule.cpid")
    solution = cpid.load_solution(tmp_path / "rule.cpid")
    assert solution.verify()
    proof = solution._proofs[0]
    for length in (0, proof.signals.helix // 2, -5, 10**12):
        other = proof._replace(signals=proof.signals._replace(helix=length))
        with pytest.warns(UserWarning, match="not verified"):
            assert not replace(solution, _proofs=(other,) * 3).verify()
