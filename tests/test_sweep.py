"""Sweeps on real workers, and their stores."""

import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cpid
from tests.cases import FLAT, HIGH, LOW, normal, table
from tests.helpers import assert_quiet, files_in, invoke, overlap, run, saved, small_spec


def test_plain_xarray_opens_it_and_finds_what_was_typed(tmp_path):
    spec = saved(
        tmp_path / "spec.toml",
        small_spec(
            grid={
                "c": {"start": 0.1, "stop": 0.5, "num": 5},
                "p": {"start": 0.05, "stop": 0.1, "num": 2},
            }
        ),
    )
    done = run("run", spec, "--store", "a store", "--no-prefect", "--workers", 2, cwd=tmp_path)
    assert_quiet(done)
    code = (
        done.stdout.split("Open the results: ")[1]
        + "import sys; results.load(); assert 'cpid' not in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], cwd=tmp_path, check=True)

    results = xr.open_zarr(tmp_path / "a store")
    assert all(
        v.dims[:2] == ("c", "p") and v.attrs["long_name"] for v in results.data_vars.values()
    )
    assert (results.status == 1).all() and results.converged.all() and results.certified.all()
    assert results.pi.dims == ("point", "regime") and results.confusion.shape == (5, 2, 3, 2)
    assert (
        json.loads(results.attrs["spec"])["name"] == "small"
        and results.attrs["finished"] > results.attrs["created"]
    )
    one, solution = (
        results.sel(c=0.3, p=0.1),
        cpid.solve(cpid.Problem.from_dict(table(c=0.3, p=0.1)), 0.02),
    )
    assert (one.risk_lower, one.risk_upper) == (solution.risk_lower, solution.risk_upper)
    assert one.empirical_risk == cpid.simulate(solution, 500).risk
    np.testing.assert_array_equal(one.V, solution.value(results.pi))
    np.testing.assert_array_equal(one.gamma, solution.decide(results.pi))


def test_any_number_of_workers_gives_the_same_numbers_even_from_a_bare_script(sweep, tmp_path):
    spec = small_spec(
        grid={"c": {"start": 0.5, "stop": 2, "num": 7}, "false_alarm": [10, 15, 20, 25, 30]}
    )
    (tmp_path / "script.py").write_text(
        f"import cpid\ncpid.run_sweep({spec!r}, 'one', workers=1, prefect=False)\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=600)
    xr.testing.assert_equal(sweep(spec), xr.open_zarr(tmp_path / "one"))


def test_cases_zips_and_samples(sweep):
    spec = small_spec(
        cases=[{"name": "plain"}, {"name": "lopsided", "a_1_2": 90}],
        grid={},
        zip={"pair": {"p": [0.05, 0.1], "c": [1, 2]}},
        sobol={"num": 2, "false_alarm": {"start": 10, "stop": 20}},
    )
    results = sweep(spec)
    assert results.risk.dims == ("case", "pair", "sample") and results.p.values.tolist() == [
        0.05,
        0.1,
    ]
    problem = results.cpid.problem(case="lopsided", pair=1, sample=1)
    assert (problem.p, problem.c, problem.a[1, 1], problem.a[0, 0]) == (
        0.1,
        2,
        90,
        results.false_alarm.values[1],
    )
    assert results.risk.sel(case="lopsided", pair=1, sample=1) == cpid.solve(problem, 0.02).risk


def test_no_axes_no_simulation_and_no_lattice(sweep):
    results = sweep(
        {
            "problem": table(),
            "solve": {"horizon": 3},
            "simulate": {"paths": 0},
            "output": {"resolution": 0},
        }
    )
    assert results.risk.shape == () and "V" not in results and np.isnan(results.empirical_risk)
    assert results.risk == cpid.solve(results.cpid.problem(), horizon=3).risk
    assert len(results.cpid.table()) == 1


def test_scipy_laws_a_truth_and_a_standard_error(sweep):
    spec = {
        "problem": table(20, 0, [normal(0), stats.laplace(1)]),
        "grid": {"f1_loc": np.array([1.0, 2.0])},
        "solve": {"rtol": 0.02},
        "simulate": {"standard_error": 0.05, "truth": [normal(0, 1.5), normal(1)]},
    }
    results = sweep(spec).compute()
    assert not results.certified.any() and results.risk[1] < results.risk[0]
    assert (results.empirical_risk > results.risk_upper + 1).all() and (
        results.empirical_risk_se <= 0.05
    ).all()


def test_rules_are_stored_along_their_dimension(small_store):
    one = xr.open_zarr(small_store).sel(c=1, false_alarm=20)
    expected = cpid.compare_rules(
        cpid.solve(cpid.Problem.from_dict(table(20)), 0.02), ["posterior", "cusum"], 2000
    )
    assert one.rule.values.tolist() == ["optimal", "posterior", "cusum"]
    for name in expected:
        np.testing.assert_array_equal(one[f"rule_{name}"], expected[name])


def test_an_unconverged_sweep_says_so(sweep):
    with pytest.warns(cpid.ConvergenceWarning, match="1 did not converge"):
        assert not sweep(small_spec(grid={}, solve={"rtol": 1e-6, "max_work": 0.05})).converged


def test_nothing_else_is_ever_overwritten(sweep, tmp_path):
    sweep(small_spec())
    before = files_in(tmp_path / "store")
    for change, key in (
        ({"simulate": {"paths": 501}}, "simulate.paths"),
        ({"grid": {"c": [0.5, 1]}}, "grid.c"),
        ({"problem": table(p=0.1)}, "problem.p"),
    ):
        with pytest.raises(cpid.InputError, match=f"another spec, which differs in {key}"):
            sweep(small_spec(**change))
    sweep(small_spec())
    assert files_in(tmp_path / "store") == before
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes").write_text("keep")
    for name, message in (("mine", "is not a cpid store"), ("mine/notes", "is a file")):
        with pytest.raises(cpid.InputError, match=message):
            sweep(small_spec(), name)
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["notes"]


def test_reuse_computes_only_what_is_new(sweep, cluster, tmp_path):
    sweep(small_spec(), "old")
    before = files_in(tmp_path / "old")
    wider = small_spec(grid={"p": [0.05, 0.1], "false_alarm": [20, 10], "c": [0.25, 0.5, 1, 2]})
    cluster.faults.order()
    reused = sweep(wider, "new", reuse=tmp_path / "old")
    assert sorted(cluster.faults.solved()) == [
        index for index in np.ndindex(2, 2, 4) if index[0] or not index[2]
    ]
    xr.testing.assert_equal(reused, sweep(wider, "fresh"))
    assert files_in(tmp_path / "old") == before
    cluster.faults.order()
    sweep(
        small_spec(problem=table(regimes=[FLAT, HIGH, LOW])), "other laws", reuse=tmp_path / "old"
    )
    assert len(cluster.faults.solved()) == 6
    with pytest.raises(cpid.InputError, match=r"its simulate.seed is 0, not 1"):
        sweep(small_spec(simulate={"paths": 500, "seed": 1}), "other seed", reuse=tmp_path / "old")


def test_compare_sees_through_noise_but_not_through_changes(sweep, small_store, tmp_path):
    same = cpid.compare(
        small_store,
        sweep(
            small_spec(
                grid={"false_alarm": [20, 30], "c": [2, 1]}, simulate={"paths": 9000, "seed": 5}
            )
        ),
    )
    assert (same.shared, same.only_a, same.only_b) == (2, 4, 2) and same.differences.empty
    changed = cpid.compare(
        small_store,
        sweep(small_spec(problem=table(false_alarm=20, p=0.1), grid={"c": [1]}), "changed"),
    )
    assert "problem.p" in changed.changed_keys
    assert changed.differences.iloc[0][["c", "variable"]].tolist() == [1, "risk"]
    assert "these differ: risk (1)" in invoke("compare", small_store, tmp_path / "changed").stdout


def test_compare_reports_changes_in_v_and_gamma(sweep, small_store):
    before, one = cpid.open_store(small_store), {"c": 1, "false_alarm": 20}
    spec = small_spec(grid={key: [value] for key, value in one.items()})
    same = cpid.compare(before, sweep(spec | {"output": {"resolution": 15}}, "finer"))
    assert same.regions.empty and "V and gamma are the same" in repr(same)
    after = sweep(spec | {"problem": table(misidentification=30)})
    changed = cpid.compare(before, after)
    a, b = before.sel(one), after.sel(one)
    assert changed.regions.to_dict("records") == [
        one
        | {
            "V_change": abs(a.V - b.V).max(),
            "V_relative_change": abs(a.V - b.V).max() / b.V.max(),
            "gamma_change": (a.gamma != b.gamma).mean(),
        }
    ]
    assert "V changed in 1 " in repr(changed) and "gamma changed in 1 " in repr(changed)
    bare = cpid.compare(before, after.drop_dims("point"))
    assert bare.regions is None and "were not compared" in repr(bare)


def test_a_simulated_risk_far_outside_its_bracket_is_warned_of(sweep):
    # Part of the risk is a false alarm so rare that these paths never see one.
    blind = table(1e6, 0, [{"family": "bernoulli", "prob": prob} for prob in (0.1, 0.9)], p=0.3)
    spec = {"problem": blind, "solve": {"rtol": 0.01}, "simulate": {"paths": 20_000}}
    with pytest.warns(cpid.ConvergenceWarning, match="1 had a simulated risk over 5 standard"):
        found = sweep(spec).load()
    assert found.empirical_risk + 5 * found.empirical_risk_se < found.risk_lower


def test_axes_of_the_simulation_share_a_solve_and_give_what_simulate_gives(sweep, cluster):
    problem = table(regimes=map(normal, (0, 1, -1)), c=[1, 3])
    grid = {"horizon": [30, 60], "seed": [1, 2**62 + 1], "truth_f1_mean": [0.5, 2]}
    spec = small_spec(
        problem=problem,
        grid=grid,
        zip={"pair": {"change_time": [1, 9], "cusum_threshold": [2, 4]}},
        simulate={"paths": 300, "truth": {"nu": [0.9, 0.1]}},
    )
    results = sweep(spec)
    assert len(cluster.faults.solved()) == 2 and (results.status == 1).all()
    one = results.sel(horizon=30, seed=2**62 + 1, truth_f1_mean=0.5, pair=1).load()
    solution = one.cpid.solution()
    assert solution.horizon == 30 and solution.problem == cpid.Problem.from_dict(problem)
    truth = solution.problem.replace(nu=[0.9, 0.1], regimes=list(map(normal, (0, 0.5, -1))))
    options = {"paths": 300, "seed": 2**62 + 1, "truth": truth, "change_time": 9}
    outcome = cpid.simulate(solution, **options)
    assert (one.empirical_risk, one.conditional_delay) == (outcome.risk, outcome.conditional_delay)
    np.testing.assert_array_equal(one.delay_quantiles, outcome.delay_quantiles)
    compared = cpid.compare_rules(solution, {"cusum": 4}, **options)
    np.testing.assert_array_equal(one.rule_risk, compared.risk)

    cluster.faults.order()
    narrow = spec | {"grid": grid | {"horizon": [60]}, "solve": {"rtol": 0.02, "horizon": 5}}
    again = sweep(narrow, "again", reuse=results.encoding["source"])
    assert cluster.faults.solved() == []
    xr.testing.assert_equal(again, results.sel(horizon=[60]))


EWMA = """
import pathlib
import numpy as np

with pathlib.Path(__file__).with_name("imports").open("a") as log:
    log.write("x")

class Ewma:
    def __init__(self, limit=0.7):
        self.limit = limit

    def start(self, paths):
        return np.zeros(paths)

    def step(self, state, x):
        state = 0.9 * state + 0.1 * x
        return state, np.select([state > self.limit, state < -self.limit], [1, 2])
"""


def test_a_rule_of_ones_own_is_imported_only_to_run_it(sweep, tmp_path):
    (tmp_path / "my_rules.py").write_text(EWMA)
    rules = {"ewma": {"import": "my_rules:Ewma", "limit": 0.7}}
    spec = small_spec(
        problem=table(regimes=map(normal, (0, 1, -1))),
        grid={"ewma_limit": [0.2, 0.4]},
        simulate={"paths": 200, "rules": rules},
    )
    results = sweep(path := saved(tmp_path / "spec.toml", spec)).load()
    solution, made = results.cpid.solution(ewma_limit=0.4), sys.modules.pop("my_rules").Ewma(0.4)
    expected = cpid.compare_rules(solution, {"ewma": made}, 200).risk
    np.testing.assert_array_equal(results.rule_risk.sel(ewma_limit=0.4), expected)
    invoke("solve", path)
    invoke("status", tmp_path / "store", "--verify")
    assert cpid.compare(results, tmp_path / "store").shared == 2
    assert (tmp_path / "imports").read_text() == "x"

    (tmp_path / "my_rules.py").write_text(EWMA.replace("0.9", "0.85"))
    with pytest.raises(cpid.InputError, match=r"my_rules:Ewma \(changed\)"):
        sweep(path)
    for source, message in (
        ("my_rules:Emwa", "cannot be imported"),
        ("argparse:Namespace", "start"),
    ):
        spec |= {"grid": {}, "simulate": {"paths": 200, "rules": {"ewma": source}}}
        with pytest.raises(cpid.InputError, match=message):
            sweep(saved(path, spec), "never")
    spec["simulate"]["rules"] = {"ewma": made}
    np.testing.assert_array_equal(sweep(spec, "object").rule_risk, expected)


@pytest.mark.acceptance
def test_a_scipy_law_of_ones_own(sweep):
    class Mix(stats.rv_continuous):
        def _pdf(self, x, m):
            return 0.9 * stats.norm.pdf(x, m) + 0.1 * stats.norm.pdf(x, m, 3)

        def _cdf(self, x, m):
            return 0.9 * stats.norm.cdf(x, m) + 0.1 * stats.norm.cdf(x, m, 3)

    problem = {"regimes": [Mix()(1), Mix()(2)], "p": 0.05, "c": 1, "false_alarm": 20}
    results = sweep(small_spec(problem=problem, grid={}))
    direct = cpid.solve(cpid.Problem(**problem), 0.02)
    assert overlap(results, direct) and results.cpid.solution().risk == results.risk
    assert abs(results.empirical_risk - direct.risk) < 4 * results.empirical_risk_se


def test_a_group_may_have_the_name_of_an_axis_that_is_not_swept(sweep):
    pairs = {"horizon": {"c": [1, 2], "false_alarm": [10, 30]}}
    results = sweep(small_spec(grid={}, zip=pairs))
    rule = results.isel(horizon=1).cpid.solution()
    assert (rule.horizon, rule.problem.c) == (None, 2) and len(results.cpid.table()) == 2
