import shutil
import tomllib

import numpy as np
import pytest

import cpid
from cpid._spec.spec import Spec
from cpid._store.blocks import plan_blocks
from tests.cases import FLAT, LOW, PAPER, REFERENCE, normal, table
from tests.helpers import ROOT, invoke, run, saved, small_spec

COUNTS = table(1, 0, [{"family": "binomial", "trials": 9, "prob": q} for q in (0.2, 0.5)])
FOUR = table(regimes=map(normal, range(4)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grd": {}}, "^grd: unknown key; did you mean 'grid'"),
        ({"problem": table(nu=[1, 1])}, "^problem.nu: must sum to 1"),
        ({"solve": {"rtl": 1}}, "^solve.rtl: unknown key; did you mean 'rtol'"),
        ({"simulate": {"paths": -1}}, "^simulate.paths: must be greater than or equal to 0"),
        ({"simulate": {"rules": ["cumsum"]}}, "^simulate.rules: unknown rule"),
        ({"simulate": {"truth": [FLAT]}}, "^simulate.truth: must list 3"),
        ({"output": {"resolution": 10**5}}, "^output.resolution: 100000 gives"),
        (
            {"grid": {"fals_alarm": [1]}},
            "^grid.fals_alarm: unknown key; did you mean 'false_alarm'",
        ),
        ({"grid": {"p": [0.1, 1.5, 0.2]}}, "^grid.p: must be less than 1, not 1.5"),
        ({"grid": {"c": []}}, "^grid.c: must be a list"),
        ({"grid": {"c": [1, 1.0]}}, "^grid.c: lists a value twice"),
        (
            {"grid": {"c": {"start": 0, "stop": 1, "num": 3, "scale": "log"}}},
            "^grid.c: start and stop must be above 0",
        ),
        ({"grid": {"c": {"start": 1, "stop": 2}}}, "^grid.c: give `num`"),
        ({"grid": {"a_1_1": [0, 1]}}, r"^grid.a_1_1: .*must be 0"),
        ({"grid": {"a_0_3": [1]}}, "^grid.a_0_3: there are only 2"),
        ({"grid": {"f1_mean": [1]}}, "mean: unknown key.*f1_mean"),
        (
            {"problem": COUNTS, "grid": {"f1_trials": [2, 3.5, 9]}},
            "^grid.f1_trials: .*whole number",
        ),
        (
            {"problem": FOUR, "grid": {"nu_1": [0.1, 0.6], "nu_2": [0.1, 0.6]}},
            "nu_1, nu_2: their sum",
        ),
        (
            {"grid": {"c": {"start": 1, "stop": 2, "num": 10**12}}},
            "1,000,000,000,000 configurations; the limit",
        ),
        (
            {"cases": [{"name": "a"}, {"name": "b", "nu": [0.5, 0.6]}]},
            r"^cases\[1\].nu: must sum to 1",
        ),
        ({"cases": [{"name": "a"}, {"name": "a"}]}, r"^cases\[1\].name"),
        ({"cases": [{"name": "a", "c": 3}]}, "^grid.c: is also set in cases"),
        (
            {"cases": [{"name": "a"}, {"name": "b", "regimes": [FLAT, LOW]}]},
            "must have 2 alternatives",
        ),
        ({"zip": {"pair": {"p": [0.1], "p0": [0, 1]}}}, "^zip.pair: must hold axes of one length"),
        ({"zip": {"risk": {"p": [0.1]}}}, "^zip.risk: a group needs a plain name"),
        ({"grid": {"c_3": [1]}}, "^grid.c_3: there are only 2"),
        ({"grid": {"seed": [1.5]}}, r"^grid.seed\[0\]: must be a whole number"),
        ({"grid": {"truth_p": [0.1, 2]}}, "^grid.truth_p: must be less than 1"),
        ({"grid": {"truth_c": [1]}}, "^grid.truth_c: unknown key"),
        ({"grid": {"posterior_threshold": [0.5, 2]}}, "^grid.posterior_threshold: .*less than 1"),
        ({"grid": {"run_length": [100]}}, "^run_length: with a .problem. it sets the thresholds"),
        ({"grid": {"shift": [1]}}, r"^grid.shift: is an axis only of a spec with \[train\]"),
        ({"grid": {"seed": [1]}, "simulate": {"paths": 0}}, "^seed: cannot be simulated"),
        ({"simulate": {"rules": {"mine": "no path"}}}, "^simulate.rules.mine: a rule of your own"),
        ({"sobol": {"num": 8, "p": {"start": 0.5, "stop": 2}}}, "^sobol.p: must be less than 1"),
    ],
)
def test_every_configuration_is_checked_and_the_key_named(change, message):
    with pytest.raises(cpid.InputError, match=message):
        Spec.load(small_spec(**change))


def test_a_bad_spec_gets_one_line_and_status_2(tmp_path):
    spec = saved(tmp_path / "spec.toml", small_spec(grid={"c": [1, -1]}))
    done = run("run", spec, "--store", tmp_path / "store", status=2)
    assert done.stdout == "" and done.stderr.count("\n") == 1 and "grid.c" in done.stderr
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 0, "stop": 1, "num": 11}, [k / 10 for k in range(11)]),
        ({"start": -0.3, "stop": 0.35, "step": 0.1}, [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ({"start": 1e-30, "stop": 1e30, "num": 5, "scale": "log"}, [1e-30, 1e-15, 1, 1e15, 1e30]),
        ({"start": 500, "stop": 5, "num": 3, "scale": "log"}, [500, 50, 5]),
        (["1/3", 0.1 + 0.2], [1 / 3, 0.1 + 0.2]),
    ],
)
def test_axes_hold_the_values_that_a_user_would_type(given, values):
    assert (
        Spec.load({"problem": FOUR, "grid": {"f1_mean": given}})
        .grid.dimensions[0]
        .axes["f1_mean"]
        .tolist()
        == values
    )


def test_each_kind_of_axis_changes_what_it_should():
    grid = {"a_2_1": [7], "misidentification": [3], "nu_1": [0.5], "f3_sd": [2], "a_0_2": [9]}
    grid |= {"c_2": [4], "c": [2]}
    found = Spec.load({"problem": FOUR | {"nu": [0.2, 0.2, 0.6]}, "grid": grid}).grid.first
    assert found.a.tolist() == [[50, 9, 50], [0, 3, 3], [7, 0, 3], [3, 3, 0]]
    assert found.c.tolist() == [2, 4, 2]
    np.testing.assert_allclose(found.nu, [0.5, 0.125, 0.375])
    assert [regime.sd for regime in found.regimes] == [1, 1, 1, 2]


def test_sobol_samples_are_seeded_and_even():
    def sample(seed):
        sobol = {"num": 64, "seed": seed, "c": {"start": 0.01, "stop": 100, "scale": "log"}}
        return Spec.load({"problem": table(), "sobol": sobol}).grid.dimensions[0].axes["c"]

    assert sample(1).tolist() == sample(1).tolist() != sample(2).tolist()
    assert np.histogram(np.log10(sample(1)), range(-2, 3))[0].tolist() == [16] * 4


def test_blocks_cover_the_grid_once():
    grid = {
        key: {"start": 0.1, "stop": 0.9, "num": num}
        for key, num in (("c", 23), ("p", 5), ("false_alarm", 7))
    }
    blocks = plan_blocks(Spec.load(small_spec(grid=grid)))
    owners = {index: block for block in range(len(blocks)) for index in blocks.indices(block)}
    assert (
        sum(len(blocks.indices(block)) for block in range(len(blocks))) == len(owners) == 23 * 5 * 7
    )
    assert all(blocks.holding(index) == block for index, block in owners.items())
    assert blocks.chunk[1] == 1 < blocks.chunk[2]


def test_blocks_are_longer_where_that_spares_drawing_slow_paths_again():
    def count(grid, **more):
        slow = table(regimes=map(normal, (0, 1, -1)), p=0.01)
        return len(plan_blocks(Spec.load({"problem": slow, "grid": grid} | more)))

    values = {"start": 0.1, "stop": 0.9, "num": 16}
    assert count({"cusum_threshold": [1, 2, 3], "p": [0.01, 0.02]}) == 2
    assert count({"c": values}) == count({"nu_1": values}) == 3
    assert (
        count({"p": values | {"start": 0.01, "stop": 0.02}})
        == count({"c": values}, simulate={"paths": 0})
        == 16
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_specs_from_windows_editors(tmp_path, encoding):
    text = saved(tmp_path / "spec.toml", small_spec(name="café")).read_text("utf-8")
    (tmp_path / "spec.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Spec.load(tmp_path / "spec.toml").name == "café"


def test_a_bare_fraction_gets_a_hint(tmp_path):
    (tmp_path / "spec.toml").write_text("[problem]\np = 1/20\n")
    with pytest.raises(cpid.InputError, match=r"line 2.*put fractions in quotes"):
        Spec.load(tmp_path / "spec.toml")


def test_the_shipped_specs_are_valid_and_hold_the_papers_examples():
    specs = {path.stem: Spec.load(path) for path in (ROOT / "sweeps").glob("*.toml")}
    assert [specs["paper"].grid.problem((k,)) for k in range(6)] == [
        REFERENCE[name][0] for name in PAPER
    ]
    assert specs["paper_three"].grid.first == REFERENCE["fig5"][0]
    assert specs["cost_prior"].grid.size > 200


def test_a_dry_run_writes_nothing_and_a_sweep_too_large_for_the_disk_is_refused(tmp_path):
    grid = {key: {"start": 1, "stop": 2, "num": 1000} for key in ("c", "false_alarm")}
    spec = saved(tmp_path / "spec.toml", small_spec(grid=grid, output={"resolution": 0}))
    printed = invoke("run", spec, "--store", tmp_path / "store", "--dry-run").stdout
    assert (
        "Configurations: 1,000,000" in printed and " MB" in printed and "Estimated time" in printed
    )
    assert shutil.disk_usage(tmp_path).free < 10**13
    with pytest.raises(cpid.InputError, match=r"needs up to .* TB, but the disk has"):
        cpid.run_sweep(small_spec(grid=grid, output={"resolution": 2000}), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_init_and_solve(tmp_path):
    invoke("init", tmp_path / "spec.toml")
    assert "grid" in tomllib.loads((tmp_path / "spec.toml").read_text())
    with pytest.raises(cpid.InputError, match="already exists"):
        invoke("init", tmp_path / "spec.toml")
    assert "announce low" in invoke("solve", tmp_path / "spec.toml", "--simulate").stdout
    assert "R*  19.88" in invoke("solve", ROOT / "sweeps" / "paper.toml", "-s", "case=fig2b").stdout


def test_a_data_file_in_place_of_a_spec_says_what_to_do():
    with pytest.raises(cpid.InputError, match=r"is a data file.*cpid train"):
        cpid.read_problem("today.csv.gz")


def test_several_values_under_problem_are_sent_to_the_grid():
    with pytest.raises(cpid.InputError, match=r"c: must be .* under \[grid\]"):
        cpid.read_problem({"problem": table() | {"c": [1, 2, 3]}})
