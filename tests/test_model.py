import pickle
import shutil

import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import cpid
from cpid._model.bins import bins
from cpid._model.lattice import enclosing, lattice, position
from tests import naive
from tests.cases import FLAT, LOW, categorical, normal, poisson, problem, table
from tests.helpers import ROOT, beliefs, problems, python


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fals_alarm": 1}, "fals_alarm: unknown key; did you mean 'false_alarm'"),
        ({"p": 1}, "p: must be less than 1"),
        ({"p": None}, "p: is required"),
        ({"p0": True}, "p0: must be a number"),
        ({"c": 0}, "c: must be greater than 0"),
        ({"c": float("nan")}, "c: must be finite"),
        ({"nu": [0.5, 0.4]}, "nu: must sum to 1, not 0.9"),
        ({"nu": [1]}, "nu: must have 2 entries"),
        ({"nu": [1, 0]}, "nu: every entry must be above 0"),
        ({"false_alarm": [1, 2, 3]}, "false_alarm: must be one number, or 2"),
        ({"false_alarm": [1, -2]}, r"false_alarm\[1\]: must be from 0"),
        ({"misidentification": [[0, 1], [1, 2]]}, r"misidentification\[1\]\[1\]: must be 0"),
        ({"misidentification": [1, 1]}, "misidentification: must be one number, or 2 rows"),
        ({"regimes": [FLAT]}, "regimes: must list from 2 to 251"),
        ({"regimes": [FLAT, categorical(0.5, 0.6)]}, r"regimes\[1\].probs: must sum to 1"),
        ({"regimes": [FLAT, categorical(0.5, 0.5)]}, r"regimes\[1\].probs: has 2 entries"),
        ({"regimes": [FLAT, normal(0)]}, "cannot be mixed"),
        ({"regimes": [normal(0), normal(0, 0)]}, r"regimes\[1\].sd: must be greater than 0"),
        ({"regimes": [normal(0), {"family": "normel"}]}, "did you mean 'normal'"),
        ({"regimes": [normal(0), stats.norm(0, -1)]}, "invalid parameters"),
        ({"regimes": [FLAT, LOW | {"name": "f0"}]}, "two are named 'f0'"),
        (
            {
                "regimes": [
                    {"family": "multivariate_normal", "mean": [0, 0], "cov": [[1, 2], [2, 1]]}
                ]
                * 2
            },
            "positive definite",
        ),
    ],
)
def test_a_bad_problem_is_refused_by_key(change, message):
    with pytest.raises(cpid.InputError, match=message):
        cpid.Problem.from_dict(table() | change)


def test_fractions_defaults_and_round_trips():
    given = cpid.Problem(
        p="1/20",
        c=1,
        false_alarm=1,
        misidentification=2,
        nu=["1/3", "2/3"],
        regimes=[stats.t(3), stats.norm(1), normal(2)],
    )
    assert (given.p, given.start.tolist(), given.names) == (0.05, [1, 0, 0], ("f0", "f1", "f2"))
    assert given.a.tolist() == [[1, 1], [0, 2], [2, 0]]
    assert cpid.Problem.from_dict(given.to_dict()) == pickle.loads(pickle.dumps(given)) == given
    assert given.replace(c=2) != given
    assert "f1: normal(mean=1.0, sd=1.0)" in repr(given)


@given(problems())
def test_the_recursion_and_operators_are_the_papers(given):
    pi, f = beliefs(given)[0], naive.laws(given)
    for x in np.flatnonzero(f.any(1)):
        np.testing.assert_allclose(given.D(pi, x), naive.joint(given, pi, f[x]), rtol=1e-12)
        np.testing.assert_allclose(
            given.update(pi, x), naive.posterior(given, pi, f[x]), rtol=1e-12
        )
    assert given.apply_M(given.h, pi) == pytest.approx(naive.truncated_value(given, pi, 1))
    assert given.apply_T(lambda after: after[:, 0], pi) == pytest.approx((1 - given.p) * pi[0])


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(2, 3),
        stats.expon(scale=2),
        stats.gamma(0.5, scale=3),
        stats.beta(2, 0.7),
        stats.poisson(4),
        stats.poisson(0),
        stats.binom(9, 0.3),
        stats.bernoulli(1),
        stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]),
    ],
)
def test_compiled_densities_match_scipy(law):
    space = problem(1, 0, [law, law])._space
    x = law.rvs(50, random_state=0)
    if space.dimension == 1:
        x = np.concatenate([x, [-1, 2.5, 40]])
    expected = law.logpmf(x) if space.discrete else law.logpdf(x)
    assert space.densities is not None
    np.testing.assert_allclose(space.log_likelihood(x)[:, 0], expected, rtol=1e-10, atol=1e-12)


def test_a_new_family_is_one_file(tmp_path):
    package = shutil.copytree(ROOT / "cpid", tmp_path / "cpid")
    (package / "_model" / "families" / "geometric.py").write_text(
        """from cpid._model.families.law import Discrete, stats
class Geometric(Discrete):
    family = "geometric"
    prob: float
    def frozen(self): return stats().geom(self.prob)
    @classmethod
    def fit(cls, sample): return {"prob": 1 / sample.x.mean()}
"""
    )
    code = """if True:
        import cpid, numpy as np
        rng = np.random.default_rng(0)
        data = {name: rng.geometric(q, 2000) for name, q in (("a", 0.5), ("b", 0.1))}
        solution = cpid.solve(cpid.fit(data, family="geometric"), 0.02)
        print(round(solution.problem.regimes[1].prob, 2), solution.verify())
        print(cpid.Monitor(solution).update([1, 2, 1, 30]).change_step)
    """
    assert python(code, cwd=tmp_path).split() == ["0.1", "True", "4"]


def test_likelihood_ratios_are_accurate_over_their_whole_range():
    x = np.linspace(-340, 0.5, 5001)
    ratios, possible = problem(1, 0, [normal(0), normal(1)])._space.ratios(x)
    assert possible.all()
    np.testing.assert_allclose(ratios[1], np.exp(x - 0.5), rtol=1e-10)


def test_a_forty_sigma_observation_gives_no_nan():
    given = problem(regimes=map(normal, (0, 1, -1)))
    assert given.update(given.start, 40)[1] == pytest.approx(1)


def test_regimes_may_list_different_symbols():
    given = problem(
        1,
        0,
        [
            categorical(0.5, 0.5) | {"symbols": ["a", "b"]},
            categorical(0.2, 0.8) | {"symbols": ["c", "a"]},
        ],
    )
    np.testing.assert_allclose(given.D([0, 1], "a"), [0, 0.8])
    np.testing.assert_allclose(given.update(given.start, "b"), [1, 0])


@pytest.mark.parametrize(
    "regimes",
    [
        [normal(0), normal(1, 2), normal(-1, 0.5)],
        [stats.expon(), stats.gamma(3), stats.beta(0.5, 2)],
        [poisson(3), poisson(30), stats.binom(9, 0.5)],
    ],
)
def test_bins_enclose_the_true_information(regimes):
    """Any convex function of the likelihoods is largest for richer bins, least for poorer."""
    space = problem(regimes=regimes)._space
    coarse, fine = bins(space, 32), bins(space, 8192)
    for f in (coarse.richer, coarse.poorer):
        np.testing.assert_allclose(f.sum(0), 1, rtol=1e-12)
        assert f.min() >= 0
    for weights in np.random.default_rng(0).uniform(0.05, 1, (40, 3)):
        information = [
            (f * weights).max(1).sum()
            for f in (coarse.poorer, fine.richer, fine.poorer, coarse.richer)
        ]
        assert information[0] <= information[1] + 1e-12
        assert information[2] <= information[3] + 1e-12
        assert information[1] == pytest.approx(information[2], rel=1e-4)


@pytest.mark.parametrize(("m", "resolution"), [(1, 7), (2, 10), (5, 4)])
def test_the_lattice_finds_its_points(m, resolution):
    points = lattice(m, resolution)
    assert position(np.rint(points * resolution).astype(int)).tolist() == list(range(len(points)))
    wanted = np.vstack([np.random.default_rng(0).dirichlet(np.ones(m + 1), 50), points])
    corners, weights = enclosing(wanted, resolution)
    assert weights.min() > -1e-12
    np.testing.assert_allclose(
        np.einsum("nk,nki->ni", weights, points[corners]), wanted, atol=1e-12
    )
