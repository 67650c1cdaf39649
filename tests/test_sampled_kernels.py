"""The sampled method's kernels, each beside plain NumPy."""

import numpy as np
import pytest
from scipy import stats

from cpid._model.kernels.belief import ONE
from cpid._model.kernels.network import SUMMARIES, WIDTH, evaluate, going_on
from cpid._model.model import Outcomes
from cpid._model.network import first_weights, make_network
from cpid._model.rule import NO_HORIZON
from cpid._solver.kernels.descent import BATCH, Adam, descend
from cpid._solver.kernels.lookahead import look_ahead, new_lookahead
from cpid._solver.kernels.walks import Examples, add_later
from cpid._solver.sampled.deck import deal
from tests.cases import FLAT, HIDDEN, LOW, MANY, normal, poisson, problem
from tests.helpers import beliefs

UNEVEN = problem(
    [30, 50, 40],
    [[0, 3, 9], [5, 0, 5], [0, 7, 0]],
    [FLAT | {"states": {"p": [0, 0.01]}, "advance": 0.01}, {"states": [LOW, FLAT]}, LOW, FLAT],
)


def _network(model, horizon=None):
    rng = np.random.default_rng(0)
    weights = first_weights(model, rng)
    weights[-2:] = rng.normal(0, 0.05, (2, WIDTH))
    return make_network(model, horizon, weights, 12 + rng.random(model.hidden.states_before), 10.0)


def _output(weights, x):
    def unit(z):
        return np.where(z > 1, z, np.clip(z + 1, 0, None) ** 2 / 4)

    rows = weights.reshape(-1, WIDTH).astype(float)
    return unit(unit(x @ rows[: x.shape[-1]]) @ rows[x.shape[-1] : -2] + rows[-2]) @ rows[-1]


def _plain_q(model, net, pi, left):
    """Q as the rule file's format defines it."""

    def spread(x, least):
        return 1 + 3 * (x ** (1 / 16) - 1) / (1 - min(least, 0.1) ** (1 / 16))

    q, h, floor = model.predict(pi), model.h(pi), net.floor
    unchanged, *shares = model.by_regime(q)
    changed, given = sum(shares), np.array(shares) / (sum(shares) + 1e-100)
    first, second, third = np.sort([*given, 0, 0])[:-4:-1]
    stake, impurity, x = (
        changed + net.least_stake * unchanged,
        1 - given @ given + floor,
        h / net.scale,
    )
    summaries = [
        *(1, 3 * changed - 1.5, spread(stake, net.least_stake), net.least_stake / stake),
        *(spread(unchanged + floor, floor), 3 * unchanged**0.5 - 1.5),
        *(3 * first - 1.5, 4 * second - 1, 6 * third - 1),
        *(spread(second + floor, floor), spread(third + floor, floor), spread(impurity, floor)),
        *(3 * impurity - 1.5, 3 * min(x, 1) - 1.5, 4 * x / (x + 2) - 2, 3 * x / (x + 0.1) - 2),
        *(2 * span / (span + left) for span in (1, 5, 25, 125)),
    ]
    within = q / np.where(model.regime, changed + 1e-100, unchanged + 1e-100)
    contest = np.append(1, (1 - given + floor) / impurity)[model.regime]
    inputs = np.concatenate([summaries, 2 * within, 2 * np.sqrt(within * contest)])
    late = np.exp(-left / net.wait)
    plane, running = (1 - late) * net.plane + late * model.stopping[0].min(), pi @ model.running
    n = net.scale * (1 + _output(net.weights, inputs))
    found = max(running, running + plane @ q[: len(plane)] + stake * n)
    return min(found, h - net.clearance) if stake < net.quiet and left > net.far else found


@pytest.mark.parametrize("left", [1, 40, NO_HORIZON])
@pytest.mark.parametrize("given", [UNEVEN, problem(30, 0, [FLAT, LOW])], ids=["uneven", "one"])
def test_q(given, left):
    model = given._model
    net, points = _network(model), np.vstack([np.eye(model.size), beliefs(given, 50)])
    plain = [_plain_q(model, net, pi, left) for pi in points]
    np.testing.assert_allclose(going_on(net, points, left), plain, rtol=1e-4)


def test_the_first_step_of_descent_follows_the_gradient():
    rng, weights = np.random.default_rng(0), _network(UNEVEN._model).weights
    x = rng.normal(size=(BATCH, SUMMARIES + 2 * UNEVEN._model.size)).astype(np.float32)
    y, moved = rng.normal(0, 0.3, BATCH).astype(np.float32), weights.copy()
    adam = Adam(np.zeros_like(weights), np.zeros_like(weights), np.zeros(1, np.int64))
    descend(moved, adam, x, y, np.arange(BATCH), 0.01)
    for k in [*rng.integers(len(weights), size=40), len(weights) - 1, len(weights) - 100]:
        step = 1e-5 * (np.arange(len(weights)) == k)
        up, down = (((_output(weights + d, x) - y) ** 2).mean() / 2 for d in (step, -step))
        slope = (up - down) / 2e-5
        assert 10 * adam.mean[k] == pytest.approx(slope, rel=1e-3, abs=1e-7)
        if abs(slope) > 1e-4:
            assert moved[k] - weights[k] == pytest.approx(-0.01 * np.sign(slope), rel=0.01)


def _two_variables():
    means, cov = [(0, 0), (1, 0), (0, -1)], np.array([[1, 0.4], [0.4, 2]])
    laws = [stats.multivariate_normal(mean, cov * (1 + k / 4)) for k, mean in enumerate(means)]
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 120)] * 2), -1).reshape(-1, 2)
    f = np.column_stack([law.pdf(grid) for law in laws])
    return problem(regimes=laws, p=0.002), Outcomes(f / f.sum(0))


@pytest.mark.parametrize(
    ("given", "outcomes", "draws"),
    [
        (UNEVEN, None, 4),
        (MANY["m20_symbols"][0], None, 5),
        (problem(regimes=map(poisson, (200, 220, 170))), None, 56),
        (HIDDEN["gradual"][0].replace(p=1e-4), None, 16),
        (problem(regimes=[normal(0), stats.laplace(1), stats.uniform(-3, 2)]), None, 56),
        (*_two_variables(), 16),
    ],
    ids=["whole", "symbols", "counts", "normal", "scipy", "two variables"],
)
def test_looking_ahead_has_the_mean_of_t(given, outcomes, draws):
    model, rng = given._model, np.random.default_rng(0)
    net, decks = _network(model), [deal(model.space, rng, 2e7)[0] for _ in range(40)]

    def v(pi):
        return np.minimum(model.h(pi), going_on(net, np.ascontiguousarray(pi), 29))

    for pi in (
        np.eye(model.size)[0],
        *beliefs(given, 2),
        0.9 * np.eye(model.size)[-1] + 0.1 * model.start,
    ):
        found = []
        for deck in decks:
            own = new_lookahead(net, deck)
            own.here.pi[:] = pi
            evaluate(net, own.here, 30, ONE)
            keys = rng.integers(2**63, size=20, dtype=np.uint64)
            found.append(np.mean([look_ahead(own, 30, draws, key)[0] for key in keys]))
        exact, error = model.T(v, pi, outcomes or given._outcomes()), stats.sem(found)
        assert abs(np.mean(found) - exact) < 4 * error + 2e-5 * exact
        assert error < 0.004 * exact


def test_residuals_are_added_up_along_their_paths():
    # Two paths take turns. The first has one example before its change, and stops after three.
    residual, previous = np.array([1.0, 10, 2, 20, 4, 8]), np.array([-1, -1, 0, 1, 2, -1])
    none = np.empty((0, 0), np.float32)
    add_later(Examples(none, residual, residual, previous, np.sign(range(6)), none), 0.5)
    assert residual.tolist() == [1, 20, 4, 20, 4, 8]
