"""The solver's kernels against obvious versions, and its bounds when linear algebra fails."""

import time
from unittest.mock import patch

import numpy as np
import pytest

import cpid
from cpid._jit import kernel
from cpid._model.kernels.belief import ONE, predict
from cpid._model.lattice import lattice
from cpid._solver import constants
from cpid._solver.bellman import stationary
from cpid._solver.bellman.chain import Chain
from cpid._solver.bellman.groups import Groups
from cpid._solver.budget import Budget
from cpid._solver.kernels import linear
from cpid._solver.kernels.envelope import line_starts
from cpid._solver.kernels.krylov import VECTORS, WORK, advance, krylov
from cpid._solver.kernels.linear import System, solve_system
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.mesh.refine import Refinement, _first_rounds
from cpid._solver.mesh.signals import Quantiser
from cpid._solver.planes.envelope import lowest, which_lowest
from cpid._solver.planes.facets import facets
from cpid._threads import run_all, serial
from tests import naive
from tests.cases import REFERENCE, coin, normal, problem
from tests.helpers import beliefs, solved


def _chain(given, mesh):
    return Chain(given._model, mesh, Quantiser(given._space, 0.1, Budget()).signals, 0.0)


@pytest.fixture(scope="module", params=["shiryaev", "zero_probabilities", "fig5"])
def small(request):
    """A coarse mesh, its chain, and T on it as dense matrices built one successor at a time."""
    given = REFERENCE[request.param][0]
    # Symmetry would put successors on the faces between cells, where either cell is right.
    given = given.replace(nu=np.random.default_rng(0).dirichlet(np.full(given.M, 9)))
    mesh = Refinement(given._model, 0.5, None, Budget()).run().mesh
    chain = _chain(given, mesh)
    dense = np.zeros((given.M + 2, len(mesh), len(mesh)))
    for n, pi in enumerate(chain.nodes):
        for f in naive.laws(given):
            d = naive.joint(given, pi, f)
            place = mesh.locate((d / d.sum() if d.sum() else f / f.sum())[None])
            chances = np.append(f * np.r_[1 - given.p, np.ones(given.M)], d.sum())
            dense[:, n, chain.rank[mesh.tree.corners[place.cell[0]]]] += np.outer(
                chances, place.weight[0]
            )
    return mesh, chain, dense


def test_a_point_is_the_mean_of_its_corners():
    solution = solved("cheap_delay")
    points = np.random.default_rng(0).gamma(0.05, size=(2000, 3))
    points /= points.sum(1, keepdims=True)
    places = solution._mesh.locate(points)
    assert places.weight.min() >= 0
    # The rounding allowance relies on this holding for each coordinate, however small.
    np.testing.assert_allclose(
        solution._mesh.mean(places, solution._mesh.nodes), points, rtol=2.0**-52 * 64, atol=1e-290
    )


def test_t_matches_dense_matrices(small):
    _, chain, dense = small
    values = np.random.default_rng(0).random(chain.stay.shape)
    expected = np.einsum("lnm,ml->nl", dense, values[:, : len(dense)])
    expected[:, 0] += expected[:, 1:-1] @ chain.model.transitions[0, 1:]
    found = chain.go_on(values) - chain.costs.step
    np.testing.assert_allclose(found[:, : len(dense)], expected, atol=1e-13)
    np.testing.assert_allclose(chain.stay[:, : len(dense)], dense.diagonal(0, 1, 2).T, atol=1e-13)


def test_the_bounds_match_plain_value_iteration(small):
    mesh, chain, dense = small
    size, h = chain.model.size, chain.model.h(chain.nodes)
    found = stationary.Stationary(
        chain, np.zeros_like(chain.stay), stationary.Accuracy(1e-9, 1.0), Budget()
    )
    found.prove()
    v, alphas = h, chain.costs.stopping[:, :size]
    for _ in range(4000):
        v = np.minimum(h, chain.nodes @ chain.model.running + dense[size] @ v)
        after = np.einsum("inm,mi->ni", dense[:size], alphas)
        after[:, 0] += after[:, 1:] @ chain.model.transitions[0, 1:]
        after[:, 1:] += chain.model.running[1:]
        alphas = np.where(found.continues[:, None], after, alphas)
    assert (found.values[:, size] <= v).all()
    assert (found.values[:, :size] >= alphas).all()
    np.testing.assert_allclose(
        found.values[:, : size + 1], np.column_stack([alphas, v]), rtol=1e-5, atol=1e-7
    )

    # The cells' errors add up to the gap.
    start = mesh.locate(chain.model.start[None])
    ((visits, _),) = found.visits(mesh.spread(start, np.ones((1, 1)))[chain.order, 0])
    passes = (visits[:, None] * chain.moves.chance.reshape(len(visits), -1)).ravel()
    values = found.values[chain.rank]
    there = mesh.mean(start, values)[0]
    estimate = ErrorEstimate(
        mesh, values[:, :size], ((chain.successors, passes), (start, np.ones(1)))
    )
    assert estimate.total == pytest.approx(there[:size] @ chain.model.start - there[size], rel=0.1)


@pytest.mark.parametrize(("lane", "wrong"), [(-1, 1e-9), (0, -1e-9)])
def test_a_proof_checks_the_rows_that_stop(small, lane, wrong):
    _, chain, _ = small
    lane %= chain.model.size + 1
    found = stationary.Stationary(
        chain, np.zeros_like(chain.stay), stationary.Accuracy(1e-3, 1.0), Budget()
    )
    found.prove()
    # So slight that the equations of the other rows still hold.
    stops = ~found.continues & ~found._state.lower_continues
    found.values[stops, lane] += wrong
    found.prove()
    assert (wrong * (found.values - chain.costs.stopping)[stops, lane] <= 0).all()


def test_visits_are_counted_from_a_single_belief():
    # A right-hand side with three entries is where BiCGSTAB's usual start breaks down.
    given = REFERENCE["rare_1e-3"][0]
    mesh = solved("rare_1e-3")._mesh
    chain = _chain(given, mesh)
    found = stationary.Stationary(
        chain, np.zeros_like(chain.stay), stationary.Accuracy(1e-6, 80.0), Budget()
    )
    found.prove()
    start = mesh.locate(given.start[None])
    ((visits, _),) = found.visits(mesh.spread(start, np.ones((1, 1)))[chain.order, 0])
    # The steps taken before the change are as many as the wait for it, less a rare false alarm.
    assert visits @ chain.nodes[:, 0] == pytest.approx(1 / given.p, rel=0.03)


def test_bicgstab_solves_joint_and_separate_lanes():
    rng = np.random.default_rng(0)
    g, b = rng.dirichlet(np.ones(30), (4, 30)) * (1 - 1e-6), rng.random((30, 4)) * [1, 1, 1, 0]
    solver = krylov(np.empty((VECTORS, 30, 4)), np.full(4, 1e-12), 2, 200)
    x = solver.vectors[WORK]
    x[:] = b
    while advance(solver):
        x[:] = np.einsum("lnm,ml->nl", g, x) + 1e-6 * x[:, [1]] * [1, 0, 0, 0]
    assert solver.sweeps[0] < 200
    b[:, 0] += 1e-6 * np.linalg.solve(np.eye(30) - g[1], b[:, 1])
    np.testing.assert_allclose(
        x, np.linalg.solve(np.eye(30) - g, b.T[..., None])[..., 0].T, rtol=1e-6
    )


@pytest.mark.parametrize("name", ["fig2b", "rare_1e-3"])
@pytest.mark.parametrize("error", [0, 1e-5, 0.3, np.nan])
def test_bounds_hold_however_badly_the_equations_are_solved(monkeypatch, name, error):
    def sloppy(moves, system, solver):
        solve_system(moves, system, solver)
        x = solver.vectors[WORK]
        x[:] = x * (1 + error) + error if error else 0

    monkeypatch.setattr(linear, "solve_system", sloppy)
    monkeypatch.setattr(constants, "POLICY_ROUNDS", 4)
    given, lower, upper = REFERENCE[name]
    bracket = Refinement(given._model, 1e-3, None, Budget(max_work=0.1)).run()
    assert 0 <= bracket.lower <= upper
    assert lower <= bracket.upper <= given.h(given.start)


@pytest.mark.parametrize("name", ["shiryaev", "fig3b", "fig5"])
def test_facets_leave_the_regions_as_they_were(name):
    solution = solved(name)
    given, planes = solution.problem, solution._planes[:: 1 + len(solution._planes) // 5000]
    points = beliefs(given, 4000)
    least = (points @ planes.T).min(1)
    np.testing.assert_allclose(lowest(planes, points), least, rtol=1e-13)
    chosen = planes[which_lowest(planes, points)]
    np.testing.assert_allclose((chosen * points).sum(1), least, rtol=1e-13)
    for j in range(given.M):
        kept, h = facets(planes, given.a, j, j + 1), points @ given.a[:, j]
        assert len(kept) < len(planes) / 2
        np.testing.assert_array_equal(h <= (points @ kept.T).min(1), h <= least)


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("top", [-0.05, 1e-9, 1, 300])
def test_facets_whatever_the_sign_of_their_slopes(m, top):
    # With a = 0 and a plane's own entry 1, its other entries are minus its slopes.
    rng = np.random.default_rng(m)
    slopes = np.abs(rng.normal(size=(600, m)))
    slopes *= rng.uniform(0.7, 1, (600, 1)) / np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes[:, 0] += top - slopes[:, 0].max()
    planes, points = np.insert(-slopes, 1, 1, axis=1), rng.dirichlet(np.ones(m + 1), 5000)
    kept = facets(planes, np.zeros((m + 1, m)), 0, 1)
    assert len(kept) < len(planes) / 2
    np.testing.assert_allclose(
        (points @ kept.T).min(1).clip(max=0), (points @ planes.T).min(1).clip(max=0), atol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "resolution"), [("fig2b", 150), ("cheap_delay", 100), ("fig5", 60)]
)
def test_following_a_lattice_finds_the_lowest_plane(name, resolution):
    solution = solved(name)
    planes = solution._planes[:: 1 + len(solution._planes) // 2000]
    # Gaps in the lines, and strays between them, as when only the beliefs that continue are asked.
    points = lattice(solution.problem.M, resolution)
    points = points[(np.arange(len(points)) % 7 > 0) & (points[:, 1:-1].sum(1) < 0.5)]
    points[::500] = beliefs(solution.problem, len(points[::500]))
    assert len(line_starts(points)) < len(points) / 16
    np.testing.assert_allclose(lowest(planes, points), (points @ planes.T).min(1), rtol=1e-13)


@pytest.mark.parametrize(
    "settings",
    [
        {"GROUPS_WORK": -1, "GROUPS": 0, "FEWEST_GROUPS": 5, "BLOCK_ROWS": 7},
        {"GROUPS_WORK": -1},
        {"THIN_ENTRIES": 0, "THIN_SIGNALS": 0},
        {"THIN_ENTRIES": 0, "THIN_SIGNALS": 0, "THIN_HALVINGS": 0, "THIN_TRIES": 3},
    ],
    ids=["few groups", "many groups", "thin", "too thin"],
)
def test_groups_and_thin_chains_solve_the_same_equations(small, settings):
    mesh, chain, _ = small

    def results():
        guess, accuracy = np.zeros_like(chain.stay), stationary.Accuracy(1e-9, 1.0)
        found = stationary.Stationary(chain, guess, accuracy, Budget())
        found.prove()
        ((visits, _),) = found.visits(np.ones(len(mesh)))
        return found.values[:, chain.model.size], visits

    values, visits = results()
    with patch.multiple(constants, **settings):
        again, visits_again = results()
    np.testing.assert_allclose(again, values, rtol=1e-7, atol=1e-9)
    assert np.abs(visits_again - visits).sum() < 0.03 * visits.sum()


def test_the_groups_equations_are_the_dense_ones_summed(small):
    mesh, chain, dense = small
    group, going = mesh.ancestors(6)[chain.order], np.arange(len(mesh)) % 3 > 0
    scale, rows = going[:, None] * np.ones_like(chain.stay), np.flatnonzero(going)
    groups = Groups(chain.model, chain.moves, System(scale, scale, rows), group)
    member, steps = (
        np.eye(6)[group] * going[:, None],
        np.random.default_rng(0).random((6, scale.shape[1])),
    )
    steps[:, len(dense) :] = 0
    steps[~member.any(0)] = 0
    sums = np.zeros_like(steps)
    for lane, T in enumerate(dense * np.outer(going, going)):
        sums[:, lane] = member.T @ (np.eye(len(T)) - T) @ member @ steps[:, lane]
        np.testing.assert_allclose(groups._stale[:, lane], np.triu(T, 1).sum(1), atol=1e-13)
    sums[:, 0] -= member.sum(0) * (steps[:, 1 : len(dense) - 1] @ chain.model.transitions[0, 1:])
    np.testing.assert_allclose(groups._solve(sums), steps, atol=1e-7)


@pytest.mark.parametrize(
    ("laws", "p", "rtol", "off"),
    [
        (map(normal, (0, 0.25, -0.25)), 1e-3, 0.02, "THIN_ENTRIES"),
        (map(coin, (0.5, 0.505)), 1e-5, 5e-3, "GROUPS_WORK"),
    ],
)
def test_they_save_much_of_the_work_where_signals_are_weak(monkeypatch, laws, p, rtol, off):
    monkeypatch.setattr(constants, "ANCHOR_NODES", 0)
    given = problem(1 / p, 100, laws, p0=0, p=p)

    def work():
        bracket = Refinement(given._model, rtol, None, budget := Budget()).run()
        assert bracket.width <= rtol
        return budget.work

    quick = work()
    monkeypatch.setattr(constants, off, np.inf)
    assert quick < 0.6 * work()


def test_neighbours_share_an_anchor_and_no_result_depends_on_that():
    def tilted(x):
        return [coin(0.5), coin(x), coin(0.2)]

    first = problem(41, 7, tilted(0.8))
    neighbours = [first, problem(90, 15, tilted(0.8), c=2), problem(41, 7, tilted(0.801), p=0.052)]
    _first_rounds.cache_clear()
    together = [cpid.solve(given)._to_bytes() for given in neighbours]
    assert _first_rounds.cache_info().misses == 1
    for given, expected in zip(neighbours, together, strict=True):
        _first_rounds.cache_clear()
        assert cpid.solve(given)._to_bytes() == expected


def test_a_near_miss_is_made_good_with_the_last_of_the_budget(monkeypatch):
    monkeypatch.setattr(constants, "ANCHOR_NODES", 0)
    monkeypatch.setattr(constants, "ROUGH_ROUNDS", 0)
    monkeypatch.setattr(constants, "AIM", (1.1, 1.1))
    model, cases = REFERENCE["fig2b"][0]._model, []
    for rtol in (2e-3, 3e-3, 4e-3, 6e-3):
        Refinement(model, rtol, None, ample := Budget()).run()
        cases += [(rtol, share * ample.work) for share in (0.95, 1, 1.05, 1.1)]

    def converged():
        runs = (Refinement(model, rtol, None, Budget(max_work=work)) for rtol, work in cases)
        return np.array([each.run().width <= each.rtol for each in runs])

    trying = converged()
    monkeypatch.setattr(constants, "NEAR_MISS", 1)
    giving_up = converged()
    assert (trying >= giving_up).all()
    assert trying.sum() > giving_up.sum()


@kernel
def _predicted(arrivals, pi, out):
    predict(len(pi), arrivals, (pi, 0, 1), out, ONE)


def test_the_papers_chain_is_predicted_as_any_other():
    model = problem(nu=[0.3, 0.7])._model
    arrivals, pi, (quick, general) = (
        model.hidden.arrivals,
        np.array([0.5, 0.2, 0.3]),
        np.empty((2, 3)),
    )
    _predicted(arrivals, pi, quick)
    _predicted(arrivals._replace(star=False), pi, general)
    assert arrivals.star and quick.tolist() == general.tolist()
    np.testing.assert_allclose(quick, model.predict(pi), rtol=1e-15)


def test_a_failure_on_any_thread_is_raised(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert run_all(lambda k: k * k, range(50)) == [k * k for k in range(50)]
    for guilty in (0, 25, 49):
        with pytest.raises(ZeroDivisionError):
            run_all(lambda k, guilty=guilty: time.sleep(1e-4) or 1 / (k - guilty), range(50))


def test_threads_change_no_result(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(constants, "GROUPS_WORK", -1)
    given = problem(regimes=map(normal, (0, 1, -1)))

    def results():
        solution = cpid.solve(given, 3e-3)
        outcome = cpid.simulate(solution, 20_000)
        return (
            solution.risk_lower,
            solution.risk_upper,
            outcome.risk,
            outcome.reduced_risk,
            solution.value(beliefs(given)).tolist(),
        )

    with serial():
        alone = results()
    assert results() == alone
