"""Writing regimes with hidden states: their spellings, their errors, and axes over them."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._spec.axes import configure, value_in
from cpid._spec.file import to_toml
from cpid._spec.spec import Spec
from tests.cases import FLAT, HIDDEN, LOW, coin, normal, normals, problem, table
from tests.helpers import ROOT, sampled


def test_the_chain_is_the_one_described():
    wearing = {
        "states": [normal(0) | {"p": 0}, normal(0)],
        "start": [1, 0],
        "transitions": [[0.9, 0.1], [0, 1]],
    }
    regimes = [wearing, normals(1, 3, start=[0.75, 0.25]), normal(0, 2)]
    given = problem(regimes=regimes, p=0.1, p0=0.2, nu=[0.4, 0.6])
    np.testing.assert_allclose(given.start, [0.8, 0, 0.06, 0.02, 0.12])
    rows = [[0.9, 0.1, 0, 0, 0], [0, 0.9, 0.03, 0.01, 0.06], *np.eye(5)[2:]]
    np.testing.assert_allclose(given._model.transitions, rows)
    after = given.start @ rows * stats.norm([0, 0, 1, 3, 0], [1, 1, 1, 1, 2]).pdf(0.7)
    np.testing.assert_allclose(given.update(given.start, 0.7), after / after.sum())
    assert given.h([0.05, 0.05, 0.4, 0.3, 0.2]) == pytest.approx(0.1 * 50 + 0.2 * 20)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (normals(1, 2), {"start": [0.5, 0.5], "transitions": [[1, 0], [0, 1]]}),
        (normals(1, 2, advance=0.25), {"start": [1, 0], "transitions": [[0.75, 0.25], [0, 1]]}),
        (normals(1, 2, stay=0.75), {"transitions": [[0.75, 0.25], [0.25, 0.75]]}),
        ({"states": [stats.norm(1), stats.norm(2)], "transitions": np.eye(2)}, {}),
        ({"family": "normal", "sd": 1, "mean": 1, "states": [{}, {"mean": 2}]}, {}),
    ],
)
def test_short_spellings_mean_the_long_ones_and_can_be_written_back(short, long):
    one = problem(30, 0, [normal(0), short])
    other = problem(30, 0, [normal(0), long | {"states": [normal(1), normal(2)]}])
    assert one._space.laws == other._space.laws and (one.start == other.start).all()
    assert (one._model.transitions == other._model.transitions).all()
    assert cpid.Problem.from_dict(tomllib.loads(to_toml(one.to_dict()))) == one
    assert pickle.loads(pickle.dumps(one)) == one != one.replace(regimes=[normal(0), normals(1, 3)])


def test_a_law_may_have_a_p_of_its_own():
    law = {"family": "scipy", "distribution": "geom", "p": 0.3}
    given = problem(30, 0, [{"states": [law, {"law": law, "p": 0.2}]}, law | {"p": 0.6}])
    assert given._model.transitions[:2, 2].tolist() == [0.05, 0.2]
    assert given._space.laws[0] == given._space.laws[1] and given.replace() == given


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (normal(0), normals(), r"regimes\[1\].states: must list at least one"),
        (normal(0), normals(1, 2, start=[1]), r"regimes\[1\].start: must have 2 entries"),
        (normal(0), normals(1, 2, transitions=[[1, 0]]), "must be 2 rows of 2"),
        (normal(0), normals(1, 2, transitions=[[1, 0], [1, 1]]), r"transitions\[1\]: must sum"),
        (normal(0), normals(1, 2, stay=0.5, advance=0.5), "`advance` or `stay`, not both"),
        (normal(0), normals(1, 2, transition=[]), r"\[1\].transition: .* mean 'transitions'"),
        (normal(0), normals(1, "x"), r"regimes\[1\].states\[1\].mean: must be a number"),
        (normal(0), normals(1, 2, p=0.1), r"states\[0\].p: only a state before the change"),
        (normal(0), normal(1) | {"stay": 0.5}, r"regimes\[1\].stay: needs `states`"),
        (normal(0), {"states": {"mean": [1], "sd": [1, 2]}}, "lists of one length"),
        (normal(0), {"states": [normals(1)]}, "no states of its own"),
        (normal(0), {"states": [normal(1), coin(0.5)]}, "cannot be mixed"),
        (FLAT, {"states": [LOW, FLAT | {"probs": [1]}]}, r"regimes\[1\].states\[1\].probs"),
        (
            normal(0) | {"states": {"p": [0.1, 0]}},
            normal(1),
            r"states\[1\]: the change could never",
        ),
        (normal(0) | {"states": {"p": [2]}}, normal(1), r"states\[0\].p: must be less"),
        (normal(0), normals(*range(10**5)), "100,000; the limit is 600"),
        (normals(*range(400)), normals(*range(400)), "more than 600 states"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value,
)
def test_errors_name_the_place(first, second, message):
    with pytest.raises(cpid.InputError, match=message):
        problem(30, 0, [first, second])


def test_hypotheses_may_have_states():
    test = cpid.Problem.hypothesis_test([normals(1, 2), normal(0)], c=1, misidentification=9)
    assert test.start.tolist() == [0, 0.25, 0.25, 0.5] and test.replace() == test
    assert test.h([0.4, 0.4, 0.2]) == pytest.approx(1.8)


def test_axes_reach_a_regime_its_chain_and_its_single_states():
    base = table(30, 0, [normal(0), normals(1, 2, advance=0.1)])
    settings = {"f1_s1_sd": 3, "f1_sd": 2, "f1_advance": 0.5, "f1_s0_mean": 0.5}
    changed = configure(base, settings)
    assert changed.to_dict()["regimes"][1] == {
        "advance": 0.5,
        "states": [normal(0.5, 2), normal(2, 3)],
    }
    assert [value_in(changed, key) for key in settings] == [3, None, 0.5, 0.5]
    for key in ("f1_s2_sd", "f0_s0_sd"):
        with pytest.raises(cpid.InputError, match=f"{key}: there is no such state"):
            configure(base, {key: 1})


@pytest.mark.parametrize("name", HIDDEN)
def test_the_example_specs_state_the_reference_problems(name):
    one, other = cpid.read_problem(ROOT / "sweeps" / f"{name}.toml"), HIDDEN[name][0]
    assert (one._model.transitions == other._model.transitions).all() and (one.a == other.a).all()


def test_a_mesh_for_too_many_states_is_refused_before_any_work():
    many = table(30, 0, [normal(0), normals(*range(1, 30))])
    with pytest.raises(cpid.InputError, match=r"solve\.method: a mesh can have at most 21 states"):
        Spec.load({"problem": many, "solve": {"method": "mesh"}})
    with pytest.raises(cpid.InputError, match="method: a mesh can have"):
        cpid.solve(cpid.Problem.from_dict(many), method="mesh")
    with pytest.raises(cpid.InputError, match="did you mean 'sampled'"):
        cpid.solve(problem(), method="sample")


def test_a_truth_gives_each_state_a_law():
    solution = sampled("wear_out")
    laws = solution.problem.to_dict()["regimes"]
    own = cpid.simulate(solution, 2000).risk
    assert cpid.simulate(solution, 2000, truth=laws).risk == own
    assert cpid.simulate(solution, 2000, truth=[FLAT, *laws[1:]]).risk == own
    worn = {"states": [FLAT, FLAT, LOW]}
    assert cpid.simulate(solution, 2000, truth=[worn, *laws[1:]]).risk > own
    for wrong, message in (
        (worn | {"stay": 0.5}, "only the states' laws"),
        ({"states": [LOW]}, "3"),
    ):
        with pytest.raises(cpid.InputError, match=message):
            cpid.simulate(solution, truth=[wrong, *laws[1:]])
