"""Sweeps on recordings, on real workers."""

import json
import shutil
import threading
import tomllib
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cpid
from cpid._cluster.evaluate import evaluate
from cpid._recorded.measures import _count_interval, _share_interval
from cpid._spec.spec import Spec
from tests.cases import normal
from tests.helpers import ROOT, invoke, saved

DATA = {"train": ["old_*.csv"], "test": ["new_*.csv"], "label": "state", "before": "ok"}
TRAINED = {"data": DATA, "train": {"model": "gaussian"}, "grid": {"run_length": [30, 300, 3000]}}
LAWS = [normal(mean) | {"name": name} for name, mean in (("ok", 0), ("up", 1.5), ("down", -1.5))]
PROBLEM = {"regimes": LAWS, "p": 0.05, "c": [1, 2], "false_alarm": 20, "misidentification": 10}
STATED = {
    "problem": PROBLEM,
    "data": {"test": ["*.csv"], "label": "state"},
    "solve": {"rtol": 0.01},
    "simulate": {"paths": 0},
    "output": {"resolution": 0},
}


def copy_pumps(folder):
    return shutil.copytree(ROOT / "sweeps" / "pumps", folder / "pumps")


@pytest.fixture
def pumps(tmp_path):
    return copy_pumps(tmp_path)


@pytest.fixture(scope="module")
def trained(cluster, tmp_path_factory):
    """A folder with the recordings, `spec.toml` and its `store`. Not to be changed."""
    folder = copy_pumps(tmp_path_factory.mktemp("trained"))
    spec = saved(folder / "spec.toml", TRAINED)
    cluster.faults.order()
    cpid.run_sweep(spec, folder / "store", scheduler=cluster.address, prefect=False)
    assert len(cluster.faults.solved()) == 1
    return folder


def write(path, x, states):
    pd.DataFrame({"x": x, "state": states}).to_csv(path, index=False)


def assert_is_backtest(one, rule, files, **options):
    expected = cpid.backtest(rule, files, label="state", **options)
    changes = expected.changes
    found = {
        "healthy_rows": expected.healthy_rows,
        "false_alarms": expected.false_alarms,
        "time_in_alarm": expected.time_in_alarm,
        "changes": len(changes),
        "found": len(expected.delays),
        "right": (changes.given == changes.regime).sum(),
        "misidentification_rate": (expected.alarms.verdict == "wrong").sum() / len(changes),
        "delay": expected.delays.mean(),
    }
    assert {key: float(one[f"recorded_{key}"]) for key in found} == found
    listed = ["row", "regime", "verdict"]
    assert one.cpid.alarms()[listed].values.tolist() == expected.alarms[listed].values.tolist()


def test_each_configuration_is_what_train_and_backtest_give(trained):
    results = cpid.open_store(trained / "store").load()
    old, new = (sorted(trained.glob(f"{age}_*.csv")) for age in ("old", "new"))
    options = {"label": "state", "before": "ok", "model": "gaussian", "progress": False}
    rule = cpid.train(old, run_length=30, **options)
    assert_is_backtest(results.sel(run_length=30), rule, new, before="ok")
    for length in results.run_length.values:
        one = results.sel(run_length=length)
        assert_is_backtest(one, one.cpid.solution(), new, before="ok")
    alarms = results.recorded_false_alarms
    assert (
        alarms[0] > alarms[1] and (results.recording_false_alarms.sum("recording") == alarms).all()
    )
    assert (
        (results.recorded_false_alarms_lower <= alarms)
        & (alarms < results.recorded_false_alarms_upper)
    ).all()
    assert results.recorded_risk.isnull().all() and not {"risk", "V", "delay"} & set(results)
    assert results.recording.values.tolist() == [path.name for path in new]


def test_a_row_does_not_depend_on_its_neighbours(trained):
    row = evaluate(Spec.load(trained / "spec.toml"), [(1,)], pytest.fail)[1,]
    stored = cpid.open_store(trained / "store").isel(run_length=1)
    for name, value in row.items():
        np.testing.assert_array_equal(stored[name].values.tolist(), value, name)


def test_queries_need_no_recording(trained, tmp_path):
    results = cpid.open_store(store := shutil.copytree(trained / "store", tmp_path / "store"))
    order = ["missed", "misidentification_rate", "delay", "false_alarms"]
    ranked = results.cpid.table().sort_values([f"recorded_{name}" for name in order])
    assert results.cpid.best().run_length == ranked.run_length.iloc[0]
    assert results.cpid.best("recorded_false_alarms").recorded_false_alarms == 0
    quiet = results.assign(recorded_changes=0 * results.recorded_changes)
    assert quiet.cpid.best().run_length == 30
    assert results.cpid.best(recorded_false_alarm_rate=0.001).run_length > 30
    assert results.cpid.pareto().recorded_false_alarms[0] == results.recorded_false_alarms.min()
    assert len(table := results.cpid.table()) == 3 and "saved_rule" not in table
    assert cpid.compare(store, trained / "store").differences.empty
    worse = results.assign(recorded_healthy_rows=results.recorded_healthy_rows / 1000)
    (differing,) = cpid.compare(results, worse).differences.query("run_length == 30").variable
    assert differing == "recorded_false_alarms / recorded_healthy_rows"
    invoke("solve", store, "--select", "run_length=300", "--output", tmp_path / "rule.cpid")
    assert cpid.load_solution(tmp_path / "rule.cpid").training
    assert "intact" in invoke("status", store, "--verify").stdout
    with pytest.raises(cpid.InputError, match=r"has no \[problem\]"):
        results.cpid.problem(run_length=30)


@pytest.mark.acceptance
def test_a_moved_folder_resumes_and_is_reused(trained, sweep, cluster, tmp_path):
    moved = shutil.copytree(trained, tmp_path / "moved")
    (moved / "store/status/c/0").unlink()
    xr.testing.assert_equal(
        sweep(moved / "spec.toml", "moved/store"), cpid.open_store(trained / "store")
    )
    wider = saved(moved / "wider.toml", TRAINED | {"grid": {"run_length": [3000, 30]}})
    cluster.faults.order()
    sweep(wider, "reused", reuse=moved / "store")
    assert cluster.faults.solved() == []


def test_a_changed_file_is_named(trained, sweep, tmp_path):
    moved = shutil.copytree(trained, tmp_path / "moved")
    with (moved / "old_03.csv").open("a") as file:
        file.write("50,4,ok\n")
    (moved / "new_08.csv").rename(moved / "new_99.csv")
    for name, options in (("moved/store", {}), ("new", {"reuse": moved / "store"})):
        with pytest.raises(
            cpid.InputError, match=r"old_03.csv \(changed\), new_99.csv \(new\), new_08"
        ):
            sweep(moved / "spec.toml", name, **options)


def test_a_file_that_changes_during_a_run_stops_it(pumps):
    spec = Spec.load(saved(pumps / "spec.toml", TRAINED))
    assert len(spec.digests["train"]) == 8
    (pumps / "old_01.csv").write_text("half written")
    with pytest.raises(cpid.SweepError, match=r"old_01\.csv: has changed since"):
        evaluate(spec, [(0,)], pytest.fail)


@pytest.mark.acceptance
def test_held_out_with_models_shifts_and_costs(pumps, sweep, cluster):
    train = {"shift": {"up": 3, "down": -3}, "misidentification": 5}
    spec = {
        "data": {"train": ["old_0[0-3].csv"], "columns": "flow", "where": {"state": "ok"}},
        "train": train,
        "cases": [{"name": "thresholds"}, {"name": "costs", "false_alarm": 300, "a_0_2": 900}],
        "grid": {"model": ["auto"], "shift": [1, 2]},
    }
    results = sweep(saved(pumps / "spec.toml", spec)).sel(model="auto")
    assert len(cluster.faults.solved()) == 2 and (results.recorded_changes == 0).all()
    assert results.recording.size == 4 and (results.recorded_healthy_rows > 1800).all()
    assert results.recorded_risk.notnull().all("shift").values.tolist() == [False, True]
    rule = results.cpid.solution(case="costs", shift=2)
    assert rule.problem.false_alarm.tolist() == [300, 900]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA | {"test": ["none/*.csv"]}}, r"data.test: 'none/\*.csv' matches no file in"),
        ({"data": DATA | {"test": ["*_07.csv"]}}, "data.test: old_07.csv is also in data.train"),
        ({"data": DATA | {"test": "copy.txt"}}, "copy.txt has the same content as old_00.csv"),
        ({"data": DATA | {"test": "bad.txt"}}, "bad.txt: line 3, flow"),
        ({"data": DATA | {"test": "other.txt"}}, "other.txt: .*vibration"),
        ({"data": DATA | {"label": "stat"}}, "old_00.csv: .*did you mean 'state'"),
        ({"data": DATA | {"before": "okay"}}, "data.before: no row has the label 'okay'"),
        ({"data": DATA | {"decimals": ","}}, "data.decimals: unknown key; did you mean 'decimal'"),
        ({"data": DATA | {"decimal": "x"}}, "data.decimal: must be one of"),
        ({"data": DATA | {"test": "https://me:secret@127.0.0.1/a"}}, "keep credentials"),
        ({"train": {"unkown": True}}, "train.unkown: unknown key; did you mean 'unknown'"),
        ({"grid": {"run_length": [100, 1]}}, "grid.run_length: must be"),
        ({"grid": {"model": ["gaussian", "tres"]}}, "grid.model: "),
        ({"grid": {"shift": [1, 2]}}, r"grid.shift: sets the size of those under \[train\]"),
        ({"grid": {"f1_mean": [1]}}, r"grid.f1_mean: is not an axis of a spec with \[train\]"),
        ({"problem": PROBLEM}, r"train: cannot go with \[problem\]"),
        ({"simulate": {"paths": 5}}, r"simulate: needs a \[problem\]"),
    ],
)
def test_bad_input_is_refused_before_any_work(pumps, tmp_path, change, message):
    shutil.copy(pumps / "old_00.csv", pumps / "copy.txt")
    (pumps / "bad.txt").write_text("flow,vibration,state\n1,2,ok\n3x4,2,ok\n" + "5,2,ok\n" * 30)
    (pumps / "other.txt").write_text("flow,pressure,state\n" + "5,2,ok\n" * 30)
    with pytest.raises(cpid.InputError, match=message):
        cpid.run_sweep(saved(pumps / "spec.toml", TRAINED | change), tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.acceptance
def test_the_recorded_risk_of_recordings_from_the_model_is_the_bayes_risk(tmp_path):
    rng = np.random.default_rng(0)
    for k in range(1000):
        healthy, true = rng.geometric(PROBLEM["p"]) - 1, rng.integers(1, 3)
        states = np.repeat([0, true], [healthy, 30])
        means, names = (np.array([law[key] for law in LAWS])[states] for key in ("mean", "name"))
        write(tmp_path / f"{k}.csv", rng.normal(means), names)
    row = evaluate(Spec.load(saved(tmp_path / "spec.toml", STATED)), [()], pytest.fail)[()]
    assert (
        abs(row["recorded_risk"] - row["risk"]) < 3 * row["recorded_risk_se"] < 0.12 * row["risk"]
    )


@pytest.mark.filterwarnings("ignore:the rule has no regime named leak")
def test_what_each_kind_of_recording_costs(tmp_path, sweep):
    folder = tmp_path / "served"
    folder.mkdir()
    kinds = {
        "false": ([0, 9, 0, 9], ["ok", "ok", "ok", "up"], 20),
        "late": ([0, 0, 0, -9], ["ok", "down", "down", "down"], 2 * 2),
        "misnamed": ([0, 0, 9, 9], ["ok", "down", "down", "down"], 2 + 10),
        "missed": ([0, 0, 0, 0, 9], ["ok", "up", "up", "up", "ok"], 3 + 10),
        "quiet": ([0, 0, 0], ["ok", "ok", "ok"], 0),
        "strange": ([0, 0, 9], ["ok", "leak", "leak"], 2 + 10),
    }
    for name, (x, states, _) in kinds.items():
        write(folder / f"{name}.csv", x, states)
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        urls = [f"http://127.0.0.1:{server.server_port}/{name}.csv" for name in kinds]
        try:
            results = sweep(STATED | {"data": {"test": urls, "label": "state"}}).load()
        finally:
            server.shutdown()
    assert results.recording_risk.values.tolist() == [cost for *_, cost in kinds.values()]
    assert json.loads(results.recording_events[3].item())["changes"] == [[1, 4, "up", None, None]]
    with pytest.warns(cpid.DataWarning, match="leak"):
        assert_is_backtest(results, results.cpid.solution(), sorted(folder.iterdir()))


def test_dates_in_a_spec_are_stored(pumps):
    dates = "[train]\nexclude = [[2026-01-01, 2026-01-02T06:00:00]]"
    (path := pumps / "spec.toml").write_text(f"[data]\ntrain = 'old_00.csv'\n{dates}")
    spec = Spec.load(path)
    assert not spec.differences(Spec.stored(spec.to_stored(), pytest.fail))


def test_intervals():
    exact = stats.binomtest(7, 10).proportion_ci()
    assert _share_interval(7, 10) == pytest.approx((10 * exact.low, 10 * exact.high))
    assert _count_interval(np.array([5.0]), np.array([9.0])) == pytest.approx((1.623, 11.668), 1e-3)
    # Some machines raise far more false alarms than others, which Poisson's interval ignores.
    rng = np.random.default_rng(0)
    draws = rng.poisson(rng.gamma(1, 5, (400, 40))).astype(float)
    ends = np.array([_count_interval(counts, np.ones(40)) for counts in draws])
    assert ((ends[:, 0] <= 200) & (ends[:, 1] >= 200)).mean() > 0.9


def test_init_writes_a_spec_for_the_files(pumps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("init", "specs/a.toml", "--data", *sorted(pumps.relative_to(tmp_path).glob("*.csv")))
    expected = {"train": ["../pumps/*.csv"], "label": "state", "before": "ok"}
    assert tomllib.loads((tmp_path / "specs/a.toml").read_text())["data"] == expected
    invoke("init", "--data", "pumps/old_00.csv", "--column", "flow", "--where", "state=ok")
    for spec in ("specs/a.toml", "sweep.toml", ROOT / "sweeps" / "recorded.toml"):
        assert "Configurations" in invoke("run", spec, "--store", "store", "--dry-run").stdout


@pytest.mark.acceptance
def test_recordings_in_s3(trained, monkeypatch):
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    (moto := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{moto.get_host_and_port()[1]}")
    S3FileSystem.clear_instance_cache()
    try:
        (s3 := S3FileSystem()).mkdir("plant")
        for path in trained.glob("*.csv"):
            s3.pipe(f"plant/{path.name}", path.read_bytes())
        urls = {key: f"s3://plant/{DATA[key][0]}" for key in ("train", "test")}
        spec = Spec.load(TRAINED | {"data": DATA | urls})
        row = evaluate(spec, [(0,)], pytest.fail)[0,]
        stored = cpid.open_store(trained / "store").isel(run_length=0)
        assert list(row["recording_events"]) == stored.recording_events.values.tolist()
        s3.rm("plant/new_09.csv")
        with pytest.raises(cpid.SweepError, match=r"s3://plant/new_09\.csv: does not exist"):
            evaluate(spec, [(0,)], pytest.fail)
        with pytest.raises(cpid.InputError, match="matches no file"):
            _ = Spec.load({"data": {"train": "s3://plant/none*"}}).digests
    finally:
        moto.stop()
        S3FileSystem.clear_instance_cache()


@pytest.mark.acceptance
def test_a_classifier_of_ones_own_a_fleet_and_run_lengths_in_time(pumps, sweep):
    from sklearn.linear_model import LogisticRegression

    for age in ("old", "new"):
        tables = [
            pd.read_csv(path).assign(
                pump=path.stem, time=pd.date_range("2026", periods=700, freq="h")
            )
            for path in sorted(pumps.glob(f"{age}_*.csv"))
        ]
        pd.concat(tables).sort_values("time", kind="stable").to_csv(pumps / age, index=False)
    data = DATA | {"train": pumps / "old", "test": pumps / "new", "by": "pump"}
    grid = {"model": ["gaussian", LogisticRegression()], "run_length": ["2d", "30d"]}
    results = sweep({"data": data, "grid": grid})
    assert (results.status == 1).all() and (results.recorded_changes == 4).all()
    assert results.cpid.table().run_length.tolist() == ["2d", "30d"] * 2
    one = results.isel(model=1).sel(run_length="2d").load()
    expected = cpid.backtest(one.cpid.solution(), pumps / "new", label="state", by="pump")
    assert one.recorded_false_alarms == expected.false_alarms
    assert one.recorded_delay == expected.delays.mean()
