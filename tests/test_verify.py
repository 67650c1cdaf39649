"""The second check accepts what the solver proves, and nothing more."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._jit import _Kernel
from cpid._model.model import Model
from tests.cases import REFERENCE, normal, problem, spiked, table
from tests.helpers import invoke, saved, solved

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ConvergenceWarning")

ROUTES = {
    "mesh": (REFERENCE["fig2b"][0], 1e-2, None),
    "bins": (problem(regimes=map(normal, (0, 1, -1))), 0.05, None),
    "listed histories": (REFERENCE["fig2b"][0], 1e-2, 4),
    "horizon": (REFERENCE["zero_probabilities"][0], 0.02, 20),
    "long horizon": (REFERENCE["fig2a"][0], 0.02, 10**9),
    "many states": (spiked(8), 0.02, None),
    "many states and stages": (spiked(5), 0.02, 12),
}


@cache
def _solved(route):
    return cpid.solve(*ROUTES[route], method="mesh", max_work=0.2)


def assert_rejected(solution, reason):
    with pytest.warns(UserWarning, match=reason):
        assert solution.verify() is False


def routes(*names):
    """Those with many states compile the mesh's kernels again, which takes half a minute."""
    slow = pytest.mark.acceptance
    return [pytest.param(name, marks=slow) if "many" in name else name for name in names]


@pytest.mark.parametrize("route", routes(*ROUTES))
def test_it_proves_the_bracket_with_no_kernel_and_no_narrower_one(route, monkeypatch):
    solution = pickle.loads(pickle.dumps(_solved(route)))
    monkeypatch.setattr(_Kernel, "__call__", lambda *_: pytest.fail("a kernel was called"))
    assert solution.verify() is True
    width = max(solution.risk_upper - solution.risk_lower, 1e-8)
    assert_rejected(replace(solution, risk_lower=solution.risk_lower + width / 2), "risk_lower")
    assert_rejected(replace(solution, risk_upper=solution.risk_upper - width / 2), "risk_upper")


@pytest.mark.parametrize("route", routes("mesh", "bins", "horizon", "many states"))
@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_a_proof_for_other_costs_is_rejected(route, factor):
    solution = _solved(route)
    assert_rejected(replace(solution, problem=solution.problem.replace(c=factor)), "not verified")


def test_a_proof_for_other_laws_is_rejected():
    solution = _solved("bins")
    for other in (problem(regimes=map(normal, (0, 1.1, -1))), problem(), spiked(3)):
        assert_rejected(replace(solution, problem=other), "not verified")


@pytest.mark.parametrize(
    ("column", "factor", "reason"),
    [
        (3, 1.02, "v is above M v"),
        (0, 0.98, "a plane"),
        (1, 0.98, "a plane"),
        (3, np.nan, "finite"),
    ],
)
def test_one_wrong_value_at_one_node_is_found(column, factor, reason):
    solution = _solved("mesh")
    proof = solution._proofs[0]
    going = np.flatnonzero(solution.decide(proof.cells.nodes) == 0)
    for node in going[:: len(going) // 5]:
        values = proof.endless.copy()
        values[node, column] *= factor
        assert_rejected(replace(solution, _proofs=(proof._replace(endless=values),) * 3), reason)


def test_a_wrong_mesh_value_or_rule_is_found():
    solution = _solved("mesh")
    proof = solution._proofs[0]
    nodes = proof.cells.nodes.copy()
    nodes[50] = nodes[51]
    moved = proof._replace(cells=proof.cells._replace(nodes=nodes))
    assert_rejected(replace(solution, _proofs=(moved,) * 3), "not the mean of its corners")
    assert_rejected(replace(solution, _values=solution._values * 1.001), "value_lower")
    assert_rejected(replace(solution, _planes=solution._planes * 0.999), "value is below")
    assert_rejected(replace(solution, _planes_rule=solved("fig2a")._rule), "the rule")


def test_it_runs_the_page_that_states_the_equations(monkeypatch):
    solution, T = _solved("mesh"), Model.T
    monkeypatch.setattr(Model, "T", lambda *arguments: 0.99 * T(*arguments))
    assert_rejected(solution, "v is above M v")


def test_it_says_when_there_is_no_proof(tmp_path):
    assert_rejected(cpid.solve(problem(20, 0, [stats.t(3), stats.t(3, 1)]), 0.05), "no proof")
    laws = [{"family": "scipy", "distribution": "laplace", "loc": loc} for loc in (0, 1)]
    spec = saved(tmp_path / "spec.toml", {"problem": table(20, 0, laws)})
    assert "no proof to check" in invoke("solve", spec, "--verify", "--rtol", 0.05).stdout


def test_the_command_verifies(tmp_path):
    spec = saved(tmp_path / "spec.toml", {"problem": table(10, 3)})
    assert "both bounds are verified" in invoke("solve", spec, "--verify").stdout
    assert json.loads(invoke("solve", spec, "--verify", "--json").stdout)["verified"] is True
