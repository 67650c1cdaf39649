"""No law is changed in silence, and what must not matter does not, in any family."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpid
from cpid._model.families import FAMILIES, to_regime
from cpid._model.families.tabulated import tabulate
from tests.cases import FLAT, HIGH, LOW, categorical, coin, problem
from tests.helpers import assert_in_bracket, overlap

RTOL = 0.03
_COV = np.array([[1, 0.5], [0.5, 2]])

# Each makes a law from a parameter q near 1, in units of `unit`, moved by `shift`.
LAWS = {
    "categorical": lambda q, unit, shift: (
        categorical(*np.array([q * q, 1, 1 / q]) / (q * q + 1 + 1 / q))
        | {"symbols": list(unit * np.array([0, 1, 3]) + shift)}
    ),
    "bernoulli": lambda q, _, shift: stats.bernoulli(q / (1 + q), loc=shift),
    "binomial": lambda q, _, shift: stats.binom(6, q / (1 + q), loc=shift),
    "poisson": lambda q, _, shift: stats.poisson(3 * q, loc=shift),
    "negative_binomial": lambda q, _, shift: (
        stats.nbinom(4, 4 / (4 + 3 * q), loc=shift)
        if shift
        else {"family": "negative_binomial", "mean": 3 * q, "size": 4}
    ),
    "scores": lambda q, *_: {"family": "scores", "count": 2, "shifted": 1 + (q > 1), "strength": q},
    "normal": lambda q, unit, shift: stats.norm(unit * q + shift, unit * q**0.2),
    "exponential": lambda q, unit, shift: stats.expon(shift, unit * q),
    "gamma": lambda q, unit, shift: stats.gamma(2 * q, shift, unit),
    "beta": lambda q, unit, shift: stats.beta(2 * q, 2, shift, unit),
    "multivariate_normal": lambda q, unit, shift: {
        "family": "multivariate_normal",
        "mean": np.array([q * unit, 2 / q / unit]) + shift,
        "cov": _COV * np.outer([unit, 1 / unit], [unit, 1 / unit]),
    },
    "mixture": lambda q, unit, shift: {
        "family": "mixture",
        "components": [stats.norm(unit * q + shift, unit * sd) for sd in (1, 3)],
        "weights": [0.9, 0.1],
    },
    "tabulated": lambda q, unit, shift: {
        "family": "tabulated",
        "points": [shift, shift + unit],
        "log_densities": np.log(3 * q / np.expm1(3 * q) / unit) + np.array([0, 3 * q]),
    },
    "scipy": lambda q, unit, shift: stats.laplace(unit * q + shift, unit),
}


def test_every_family_is_covered():
    assert set(LAWS) == {*FAMILIES, "scipy"}


def _problem(family, unit=1.0, shift=0.0, order=(0, 1)):
    """Two alternatives with unequal chances and costs, which the family's name seeds."""
    rng, order = np.random.default_rng(list(family.encode())), list(order)
    sizes, a = rng.uniform([2, 0.3], [3, 0.45]), rng.uniform(5, 30, (3, 2))
    return cpid.Problem(
        regimes=[LAWS[family](q, unit, shift) for q in (1.0, *sizes[order])],
        p=0.05,
        p0=0.02,
        nu=rng.dirichlet([4, 4])[order],
        c=1,
        false_alarm=2 * a[0, order],
        misidentification=(a[1:] * (1 - np.eye(2)))[np.ix_(order, order)],
    )


def _stream(given):
    """The same quantiles of each law in turn, whatever the units."""
    u, laws = np.random.default_rng(0).random((3, 30, 2)), given._space.laws
    if given._space.dimension == 1:
        return np.concatenate([law.quantile(u[i, :, 0]) for i, law in enumerate(laws)])
    root = np.linalg.cholesky(laws[0].cov)
    return np.vstack([law.mean + stats.norm.ppf(u[i]) @ root.T for i, law in enumerate(laws)])


# A shift or a change of units makes SciPy laws of these, which are slow to draw.
_SLOW = ("beta", "gamma", "mixture", "tabulated", "scipy")


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.acceptance] * (f in _SLOW)) for f in LAWS]
)
def test_units_a_shift_the_order_of_alternatives_and_batching_change_nothing(family):
    solution = cpid.solve(_problem(family), RTOL)
    data = _stream(solution.problem)
    expected = cpid.Monitor(solution).trace(data).to_numpy()[:, :3]
    for change in ({"unit": 1e-7}, {"unit": 1e5}, {"shift": 100.1}, {"order": (1, 0)}):
        other, order = cpid.solve(_problem(family, **change), RTOL), change.get("order", (0, 1))
        assert overlap(solution, other), change
        assert_in_bracket(other, cpid.simulate(other, 3000))
        same = data if "order" in change else _stream(other.problem)
        found = cpid.Monitor(other).trace(same).to_numpy()[:, [0, *np.add(order, 1)]]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
    table = pd.DataFrame(data, pd.date_range("2020-01-01", periods=len(data)))
    whole, monitor = (
        cpid.Monitor(solution, restart=True).run(table),
        cpid.Monitor(solution, restart=True),
    )
    cuts = np.unique([0, *np.random.default_rng(1).integers(len(table), size=30), len(table)])
    pieces = [table[a:b] for a, b in itertools.pairwise(cuts)]
    assert [alarm for piece in pieces for alarm in monitor.run(piece)] == whole != []


def test_fitting_does_not_depend_on_units():
    rng, units = np.random.default_rng(0), np.array([2e3, 1e-7])
    data = {"ok": rng.normal(50, 1, (300, 2)), "leak": rng.normal([49, 52], 1, (300, 2))}
    plain = cpid.solve(cpid.fit(data), RTOL)
    scaled = cpid.solve(cpid.fit({name: x * units for name, x in data.items()}), RTOL)
    assert scaled.risk == pytest.approx(plain.risk, rel=0.01)
    assert scaled.problem.regimes[0].frozen().rvs(random_state=0).ravel() == pytest.approx(
        50 * units, rel=0.1
    )


def test_a_wide_discrete_law_is_simulated_whole():
    rates = 2e-7, 6e-7
    solution = cpid.solve(problem(30, 0, [stats.expon(scale=1 / q) for q in rates]), 0.01)
    outcome = cpid.simulate(solution, 10_000, truth=[stats.geom(q) for q in rates])
    assert outcome.risk == pytest.approx(solution.risk, abs=4 * outcome.risk_se)


def _pmf(scale):
    class Halving(stats.rv_discrete):
        def _pmf(self, k):
            return scale * 0.5 ** (k + 1)

    return Halving(name="halving")()


def _pdf(scale, *, with_cdf):
    class Wedge(stats.rv_continuous):
        def _pdf(self, x):
            return scale * 2 * x

        def _cdf(self, x):
            return x**2 * (1 if with_cdf else scale)

        def _ppf(self, q):
            return np.minimum(q / (1 if with_cdf else scale), 1) ** 0.5

    return Wedge(a=0, b=1, name="wedge")()


@pytest.mark.parametrize(
    ("laws", "cause"),
    [
        ([stats.vonmises(1), stats.vonmises(1, loc=2)], "circular"),
        ([stats.poisson(1), _pmf(0.9)], "must sum to 1, not 0.9"),
        ([stats.poisson(1), _pmf(1.1)], "must sum to 1, not 1.1"),
        ([stats.uniform(), _pdf(0.9, with_cdf=False)], "integrates to 0.9"),
        ([stats.uniform(), _pdf(1.1, with_cdf=False)], "sum to 1.1"),
        ([stats.uniform(), _pdf(1.1, with_cdf=True)], "density is 1.1 times"),
        ([stats.pareto(1), stats.pareto(0.001)], "beyond the largest float"),
        ([stats.norm(1e16, 1), stats.norm(1e16, 2)], "too far apart"),
        ([stats.dgamma(0.02, 1), stats.dgamma(0.05, 1)], "too far apart"),
    ],
)
def test_a_law_that_would_be_distorted_is_refused_with_the_cause(laws, cause):
    with pytest.raises(cpid.InputError, match=f"^f[01], .*{cause}"):
        cpid.solve(problem(30, 0, laws), RTOL)


def test_laws_on_values_that_round_differently_share_them():
    shifted = problem(30, 0, [stats.poisson(3, loc=0.1), stats.poisson(4, loc=1.1)])
    whole = problem(30, 0, [stats.poisson(3), stats.poisson(4, loc=1)])
    assert cpid.solve(shifted).risk == pytest.approx(cpid.solve(whole).risk, rel=1e-6)


@pytest.mark.filterwarnings("ignore:R. lies in:cpid.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda b: stats.beta(1, b),
        lambda b: stats.beta(b / 20, 1),
        lambda b: stats.gamma(b / 20),
        lambda b: stats.gamma(b, loc=5),
        lambda b: stats.beta(1, b, loc=-1),
    ],
    ids=["beta at 1", "beta at 0", "gamma", "shifted gamma", "shifted beta"],
)
def test_a_rule_keeps_its_bound_where_draws_pile_up_on_a_pole(make):
    solution = cpid.solve(problem(100, 0, map(make, (0.05, 0.02))), 0.01, 10**6, max_work=0.1)
    outcome = cpid.simulate(solution, 20_000)
    assert_in_bracket(solution, outcome)
    # The two agree only if the posterior is the true one.
    error = 4 * outcome.false_alarm_rate_se
    assert outcome.reduced_false_alarm_rate == pytest.approx(outcome.false_alarm_rate, abs=error)


@pytest.mark.parametrize("symbols", [list("abcd"), [1, 2, 3, 4], [40, 10, 30, 20], ["a", 0, 2, 1]])
def test_true_laws_with_no_symbols_have_the_problems(symbols):
    solution = cpid.solve(problem(regimes=[FLAT | {"symbols": symbols}, LOW, HIGH]), RTOL)
    risk = cpid.simulate(solution, 20_000).risk
    backwards = [FLAT | {"symbols": symbols[::-1]}, HIGH, LOW]
    for truth in ([FLAT, LOW, HIGH], backwards):
        outcome = cpid.simulate(solution, 20_000, truth=truth)
        assert outcome.risk == pytest.approx(risk, abs=6 * outcome.risk_se)


def test_true_laws_that_cannot_be_matched_are_refused():
    solution = cpid.solve(problem(regimes=[FLAT | {"symbols": [10, 20, 30, 40]}, LOW, HIGH]), RTOL)
    with pytest.raises(cpid.InputError, match="2 probs for symbols"):
        cpid.simulate(solution, truth=[categorical(0.5, 0.5)] * 3)
    with pytest.raises(cpid.InputError, match="none of the problem's symbols"):
        cpid.simulate(solution, truth=[coin(0.5)] * 3)


@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(),
        stats.gamma(0.2),
        stats.beta(0.5, 0.5),
        stats.norm(1e-9, 1e-12),
        stats.rv_histogram(([1, 0, 3, 2], [0, 1, 2, 3, 5.0]), density=False)(),
    ],
)
def test_a_table_stands_for_a_law_with_long_tails_poles_or_gaps(law):
    table, u = tabulate(law, None).frozen(), np.linspace(1e-6, 1 - 1e-6, 999)
    np.testing.assert_allclose(law.cdf(table.ppf(u)), u, atol=5e-6)
    np.testing.assert_allclose(table.cdf(table.ppf(u)), u, atol=1e-10)
    np.testing.assert_allclose(table.sf(table.isf(u)), u, atol=1e-10)


class _Contaminated(stats.rv_continuous):
    def _pdf(self, x):
        return 0.9 * stats.norm._pdf(x) + 0.1 * stats.norm._pdf(x / 3) / 3

    def _cdf(self, x):
        return 0.9 * stats.norm._cdf(x) + 0.1 * stats.norm._cdf(x / 3)


def test_ones_own_law_its_record_and_a_mixture_are_the_same_problem():
    own = [_Contaminated(name="mix")(mean) for mean in (0, 1)]
    recorded = [to_regime(law, "").recorded().to_dict() for law in own]
    mixed = [
        stats.Mixture([stats.Normal(mu=mean, sigma=sd) for sd in (1, 3)], weights=[0.9, 0.1])
        for mean in (0, 1)
    ]
    solutions = [cpid.solve(problem(20, 0, laws), 2e-3) for laws in (own, recorded, mixed)]
    for solution in solutions:
        assert overlap(solution, solutions[0])
        assert_in_bracket(solution, cpid.simulate(solution, 2000))
    for given in (each.problem for each in solutions[1:]):
        assert cpid.Problem.from_dict(json.loads(json.dumps(given.to_dict()))) == given


def test_the_newer_objects_of_scipy_are_laws():
    assert to_regime(stats.Normal(mu=1, sigma=2), "") == to_regime(stats.norm(1, 2), "")
    moved = to_regime(2 * stats.Normal() + 1, "")
    np.testing.assert_allclose(moved.log_density(np.arange(3.0)), stats.norm(1, 2).logpdf(range(3)))
    with pytest.raises(cpid.InputError, match=r"f: .* must be one law"):
        to_regime(stats.Normal(mu=[0, 1], sigma=1), "f")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"family": "scipy", "distribution": "irwinhall", "n": 1e9}, "too slow"),
        ({"family": "mixture", "components": [coin(0.5)], "weights": [1]}, "must be continuous"),
        ({"family": "mixture", "components": [{"family": "normal"}], "weights": [1]}, r"0\]\.mean"),
        ({"family": "tabulated", "points": [0, 2], "log_densities": [0, 0]}, "integrates to 2"),
    ],
)
def test_a_law_that_cannot_be_used_is_refused(table, message):
    with pytest.raises(cpid.InputError, match=message):
        to_regime(table, "f")
