"""What the commands and the Python interface do with the data that they are given."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import cpid
from tests.cases import normal, table
from tests.helpers import invoke, saved

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning")
RNG = np.random.default_rng(0)
HEALTHY = pd.DataFrame({"temp": RNG.normal(20, 1, 200), "press": RNG.normal(100, 1, 200)})
HOT = HEALTHY.assign(temp=HEALTHY.temp + 4)
PROBLEM = table(regimes=[normal(10), normal(13)], p=0.01, false_alarm=100, misidentification=0)


@pytest.fixture
def spec(tmp_path):
    return saved(tmp_path / "spec.toml", {"problem": PROBLEM, "solve": {"rtol": 0.05}})


@pytest.fixture(scope="module")
def solution():
    return cpid.solve(cpid.Problem.from_dict(PROBLEM), 0.05)


def written(path, content):
    path.write_text(content, "utf-8")
    return path


def alarms(*arguments):
    return [
        json.loads(line) for line in invoke("monitor", *arguments, "--json").stdout.splitlines()
    ]


def test_read_shows_the_reading_and_runs_nothing(tmp_path):
    rows = "".join(f"{day}.03.2024;{day},5;\x1b[2J\n" for day in range(20, 10, -1))
    data = written(tmp_path / "a.csv", "A gauge\ndate;level;remark\n" + rows)
    shown = " ".join(invoke("read", data, "--column", "level").stdout.split())
    for fact in ("delimiter semicolon", "header line 2", "rows 10", "1 title line", "newest first"):
        assert fact in shown
    assert "unused remark" in shown and "12 2024-03-11 11.5" in shown and "3 2024-03-20" in shown
    assert "\x1b" not in invoke("read", data).stdout
    first = invoke("read", data, "--column", "2", "--json").stdout.splitlines()[0]
    assert json.loads(first) == {"line": 12, "time": "2024-03-11", "values": [11.5]}


def test_monitor_tells_its_reading_and_prints_the_datas_own_zone(spec, tmp_path):
    rows = ["02:00+02,a,10", "02:30+02,a,10", "02:00+01,a,20"]
    data = written(tmp_path / "a.csv", "time,site,x\n" + "".join(f"2024-10-27 {r}\n" for r in rows))
    done = invoke("monitor", spec, data)
    assert done.stderr == f"cpid: {data}: 3 rows of x; clock time, oldest first\n"
    assert done.stdout.startswith("alarm at row 2 (2024-10-27T02:00:00+01:00)")


@pytest.mark.parametrize("clock", ["2024-03-{:02}", "{}"])
def test_a_growing_file_is_counted_once(spec, tmp_path, clock):
    values, days = [10, 10, 12.5, 12.5, 12.5, 12.5], [1, 2, 3, 3, 4, 5]
    rows = [f"{clock.format(day)},{value}\n" for day, value in zip(days, values, strict=True)]
    data, state = tmp_path / "a.csv", ("--state", tmp_path / "state.json")
    (whole,) = alarms(spec, written(data, "time,x\n" + "".join(rows)))
    for end in (3, 3, 4, 4):
        assert alarms(spec, written(data, "time,x\n" + "".join(rows[:end])), *state) == []
    assert alarms(spec, written(data, "time,x\n" + "".join(rows)), *state) == [whole]
    done = invoke("monitor", spec, data, *state, "--restart")
    assert f"skipped {whole['row'] + 1} rows" in done.stderr


def test_a_count_that_starts_again_is_new_and_a_bad_file_changes_no_state(spec, tmp_path):
    data, state = tmp_path / "a.csv", tmp_path / "state.json"
    invoke("monitor", spec, written(data, "t,x\n0,10\n1,10\n"), "--state", state)
    done = invoke("monitor", spec, written(data, "t,x\n0,9\n1,9\n"), "--state", state)
    assert "no alarm in 2 rows" in done.stdout and "every row counts as new" in done.stderr
    for warned in (False, True):
        done = invoke("monitor", spec, written(data, "x\n9.25\n"), "--state", tmp_path / "b.json")
        assert ("already seen" in done.stderr) == warned
    before = state.read_text()
    with pytest.raises(cpid.InputError, match="is a PDF file"):
        invoke("monitor", spec, written(data, "%PDF-1.7"), "--state", state)
    assert state.read_text() == before


def test_columns_are_matched_by_name(tmp_path):
    problem = cpid.fit({"ok": HEALTHY, "hot": HOT[["press", "temp"]]})
    assert problem.columns == ("temp", "press") and problem.regimes[1].mean[0] < 30
    spec = saved(tmp_path / "a.toml", {"problem": problem.to_dict(), "solve": {"rtol": 0.2}})
    data = tmp_path / "a.csv"
    HEALTHY.assign(other=1)[["other", "press", "temp"]].rename(columns=str.upper).to_csv(data)
    assert alarms(spec, data) == alarms(spec, data, "--column", "3-4") == []
    HEALTHY.set_axis(["press", "heat"], axis=1).to_csv(data)
    with pytest.raises(cpid.InputError, match="no one column is named 'temp'"):
        alarms(spec, data)
    monitor = cpid.Monitor(cpid.solve(problem, 0.2))
    for swapped in (HEALTHY[["press", "temp"]], {"press": 100, "temp": 20}, HEALTHY.iloc[0, ::-1]):
        assert monitor.update(swapped) is None


def test_with_no_names_swapped_columns_are_refused(tmp_path):
    problem = cpid.fit({"ok": HEALTHY.to_numpy(), "hot": HOT.to_numpy()})
    spec = saved(tmp_path / "a.toml", {"problem": problem.to_dict(), "solve": {"rtol": 0.2}})
    HEALTHY[["press", "temp"]].to_csv(data := tmp_path / "a.csv", index=False)
    with pytest.raises(cpid.InputError, match=r"in the order temp,press, .* --column"):
        alarms(spec, data)
    assert alarms(spec, data, "--column", "temp,press") == []


def test_fit_aligns_the_files_of_one_regime(tmp_path):
    HEALTHY.to_csv(tmp_path / "a", index=False)
    HEALTHY[["press", "temp"]].to_csv(tmp_path / "b", index=False)
    HOT.to_csv(tmp_path / "c", index=False)
    files = (f"{name}={tmp_path / file}" for name, file in (("ok", "a"), ("ok", "b"), ("hot", "c")))
    invoke("fit", *files, "-o", tmp_path / "a.toml")
    np.testing.assert_allclose(
        cpid.read_problem(tmp_path / "a.toml").regimes[0].mean, HEALTHY.mean()
    )


def test_fit_counts_rows_with_no_label_and_names_odd_cells(tmp_path):
    rows = ",1\n" * 4 + "".join(f"{state},{k}\n" for state in (0, 1.0) for k in range(9))
    data = written(tmp_path / "a.csv", "state,x\n" + rows)
    done = invoke("fit", data, "--label", "state")
    assert "dropped 4 rows with no label, so the first regime is '0'" in done.stderr
    with pytest.warns(cpid.DataWarning, match="dropped 4 rows"):
        assert cpid.fit(data, label="state").names == ("0", "1")
    written(data, "state,x\n" + rows + "1,<9\n")
    for given, place in ((data, "line 24"), (pd.read_csv(data), "row 22")):
        with pytest.raises(cpid.InputError, match=f"{place}, x: '<9' is not a number"):
            cpid.fit(given, label="state")
    assert '"<9"' in invoke("fit", data, "--label", "state", "--family", "categorical").stdout
    with pytest.warns(cpid.DataWarning, match="row 2, the values: -999 lies far"):
        cpid.fit([10.5, 11, -999, 10], shift={"up": 2})


def test_a_label_that_is_misspelt_once_is_no_regime():
    frame = pd.DataFrame({"state": ["OK."] + ["ok"] * 5 + ["bad"] * 6, "x": np.arange(12.0)})
    with pytest.warns(cpid.DataWarning, match="took the label 'OK.', in 1 row, for 'ok'"):
        problem = cpid.fit(frame, label="state", family="normal")
    assert (problem.names, problem.regimes[0].mean) == (("ok", "bad"), 2.5)


VALUES = [10, 10, None, 10, 14, 14]
DAYS = pd.date_range("2024-03-01", periods=6)
FLOATS = np.array(VALUES, float)
CONTAINERS = {
    "masked": lambda: np.ma.masked_equal([v or 9999 for v in VALUES], 9999),
    "generator": lambda: iter(VALUES),
    "nullable pandas": lambda: pd.Series(VALUES, dtype="Int64"),
    "Arrow array": lambda: pa.array(VALUES),
    "Arrow chunks": lambda: pa.chunked_array([VALUES[:2], VALUES[2:]]),
    "polars series": lambda: pl.Series(VALUES),
    "dated Arrow table": lambda: pa.table({"day": DAYS, "x": VALUES}),
    "dated polars frame": lambda: pl.DataFrame({"x": VALUES, "day": DAYS.date.tolist()}),
    "dated lazy frame": lambda: pl.LazyFrame({"x": VALUES, "day": DAYS.date.tolist()}),
    "dated xarray": lambda: xr.DataArray([FLOATS], {"time": DAYS}, ("site", "time")),
    "dated dataset": lambda: xr.Dataset({"x": ("time", FLOATS)}, {"time": DAYS, "height": 3}),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_each_container_gives_the_same_alarm_and_fit(solution, name):
    (expected,), (alarm,) = (cpid.Monitor(solution).run(x) for x in (VALUES, CONTAINERS[name]()))
    assert (alarm.step, alarm.posterior) == (expected.step, expected.posterior)
    assert pd.Timestamp(alarm.time) == DAYS[-1] if "dated" in name else alarm.time in (None, 5)
    assert cpid.fit(CONTAINERS[name](), shift={"up": 2}).regimes[0].mean == np.nanmean(FLOATS)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, dict])
def test_fit_finds_the_label_in_other_libraries_tables(make):
    data = make(
        {"day": DAYS.to_pydatetime().tolist(), "state": list("aaabbb"), "x": [1.5, 2, 2.5, 7, 8, 9]}
    )
    problem = cpid.fit(data, label="state")
    assert (problem.columns, [law.mean for law in problem.regimes]) == (("x",), [2, 8])
