"""`train` on labelled recordings: its choice of model, unknown changes, and what it reports."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, poisson
from sklearn.linear_model import LinearRegression

import cpid
from cpid._fitting.tables import tables_of
from cpid._training.given import make_task
from cpid._training.train import settings, wanted
from tests.helpers import invoke, python
from tests.recordings import COLUMNS, history, machine_rule, recording

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
LABELS = {"label": "state", "before": "ok"}


def task_of(data, label=None, **options):
    modelling = settings(options)[0]
    return make_task(tables_of(data, wanted((), label, modelling)), modelling, print)


@pytest.mark.parametrize("unknown", [False, True])
def test_faults_are_named_on_machines_that_were_never_seen(unknown):
    result = cpid.backtest(machine_rule(unknown=unknown), history(100, 18), **LABELS)
    assert (result.changes.given == result.changes.regime).sum() >= 17
    assert result.false_alarms <= result.promised and np.median(result.delays) < 25
    first = result.alarms[result.alarms.verdict == "right"]
    for regime, columns in zip(first.regime, first["columns"], strict=True):
        assert columns[0] in (["shake"] if regime == "rattle" else ["flow", "pressure"])


def test_it_says_what_it_chose_and_the_monitor_says_when_it_is_ready():
    rule = machine_rule(unknown=False)
    text = " ".join(rule.training.split())
    for words in ("own baseline", "first 200 rows", "by the name that they were", "--unknown"):
        assert words in text
    monitor, rows = cpid.Monitor(rule), recording(50)[COLUMNS]
    assert not monitor.run(rows[:199]) and not monitor.ready
    assert not monitor.run(rows[199:200]) and monitor.ready and monitor.warm_up == 200


def test_a_step_of_no_known_kind_is_blamed_on_its_column():
    for k, column in enumerate(2 * COLUMNS):
        rows = recording(60 + k)[COLUMNS]
        rows.loc[rows.index[400:], column] += (-10, 10)[k // 4] * rows[column].std()
        alarm = cpid.Monitor(machine_rule(unknown=True), hold=True).run(rows)[0]
        assert 400 < alarm.step < 440 and alarm.columns[0] == column
        assert alarm.regime == "unknown" or column != "heat"


def test_an_unknown_change_beside_a_small_fault_and_from_the_first_row():
    rng = np.random.default_rng(0)

    def rows(count, a=0, b=0):
        return pd.DataFrame(rng.normal([a, b], 1, (count, 2)), columns=["a", "b"])

    rule = cpid.train({"ok": rows(3000), "clog": rows(500, a=-3)}, unknown=True)
    for moved, name, column in (
        ({"b": 20}, "unknown", "b"),
        ({"a": 10}, "unknown", "a"),
        ({"b": -5}, "unknown", "b"),
        ({"a": -3}, "clog", "a"),
        ({"a": -30}, "clog", "a"),
    ):
        (event,) = cpid.Monitor(rule, hold=True).events(rows(300, **moved))
        assert (event.regime, event.columns[0]) == (name, column) and event.step < 10
    second = cpid.Monitor(rule, hold=True).run(pd.concat([rows(100, a=-3), rows(100, -3, 20)]))
    assert [alarm.regime for alarm in second] == ["clog", "unknown"]
    assert len(cpid.Monitor(rule, restart=True).run(rows(50_000))) <= poisson.ppf(0.99, 50)
    alone = cpid.train(rows(2000), unknown=True)
    assert cpid.Monitor(alone).update(rows(20, b=-10)).columns == ("b",)


def test_a_stated_shift_beside_a_labelled_fault_finds_any_larger_step():
    rng = np.random.default_rng(1)

    def rows(count):
        return lfilter([0.8], [1, -0.6], rng.normal(size=(count, 2)), axis=0)

    leak = np.array([0, -3])
    rule = cpid.train({"ok": rows(2000), "leak": rows(500) + leak}, shift={"up": 3, "down": -3})
    after = np.arange(100)[:, None] >= 20
    for size in (4, 30, 1000):
        assert cpid.Monitor(rule).update(rows(100) + after * [size, 0]).regime == "column 1 up"
    assert cpid.Monitor(rule).update(rows(100) + after * leak).regime == "leak"


def test_whole_recordings_are_held_out_and_a_single_one_is_cut_by_its_values():
    task = task_of(history(), "state")
    assert task.whole and all(np.ptp(folds) == 0 for folds in task.folds)
    for fold in task.used_folds:
        assert {int(own.max()) for _, own in task.without(fold)} >= {1, 2, 3}
    x = np.random.default_rng(2).normal(size=(1000, 2))
    x[100:, 0] = np.nan
    assert np.bincount(task_of(x, shift={"up": 3}).folds[0]).min() > 100


def test_recordings_that_each_lack_a_sensor_are_matched_by_name():
    tables = [table.drop(columns=COLUMNS[k]) for k, table in enumerate(history(count=4))]
    task = task_of(iter(tables), "state")
    for table, (rows, _) in zip(tables, task.recordings, strict=True):
        assert np.array_equal(rows.x, table.reindex(columns=task.columns), equal_nan=True)
    assert sorted(task.columns) == sorted(COLUMNS)


def test_files_patterns_and_the_command_give_the_rule_of_the_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = history(count=6)
    for k, table in enumerate(tables):
        table.dropna(axis=1).round(3).to_csv(f"run{k}.csv")
    options = LABELS | {"model": "linear"}
    rules = [
        cpid.train(data, **options)
        for data in ([t.round(3) for t in tables], "run*.csv", sorted(tmp_path.glob("*.csv")))
    ]
    command = "train run*.csv --label state --before ok --model linear --json -o rule.cpid"
    found = json.loads(invoke(*command.split()).stdout)
    assert len({rule._to_bytes() for rule in [*rules, cpid.load_solution("rule.cpid")]}) == 1
    assert found["recordings"] == 6 and found["problems"] == []
    assert {own["name"]: own["named"] for own in found["alternatives"]}["leak"] == {"leak": 2}
    with pytest.raises(cpid.InputError, match="no file matches"):
        cpid.train("walk*.csv", **options)
    code = "cpid.Monitor(cpid.load_solution('rule.cpid')).run([[0, 0, 0, 0]] * 300)"
    loaded = "[name for name in ('sklearn', 'scipy.stats') if name in sys.modules]"
    assert python(f"import cpid, sys; {code}; print({loaded})") == "[]"


def test_a_fault_that_cannot_be_found_is_said_first_and_fails_strict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, x in zip(("ok", "same"), np.random.default_rng(3).normal(size=(2, 900)), strict=True):
        pd.DataFrame({"x": x}).to_csv(f"{name}.csv", index=False)
    assert invoke("train", "ok.csv", "same.csv").stdout.startswith("Warning: same: too much like")
    result = invoke("train", "ok.csv", "same.csv", "--strict", "-o", "rule.cpid")
    assert result.exit_code == 1 and not (tmp_path / "rule.cpid").exists()


def test_a_trained_rule_is_a_solution_that_claims_no_proof():
    rule = cpid.train(np.random.default_rng(4).normal(70, 2, 2000), shift={"hot": 3})
    with pytest.raises(cpid.InputError, match="give readings to a Monitor"):
        rule.problem.update(rule.problem.start, 70.0)
    with pytest.raises(cpid.InputError, match="scores"):
        cpid.simulate(rule, 100, truth=[norm(70, 2), norm(76, 2)])
    with pytest.warns(UserWarning, match="no proof"):
        assert not (rule.verify() or rule.certified or "_solved" in vars(rule))
    (edge,) = rule.thresholds
    assert rule.decide([[1 - q, q] for q in (edge - 1e-4, edge + 1e-4)]).tolist() == [0, 1]
    assert 0 < rule.risk_lower <= rule.risk <= rule.risk_upper and rule.converged
    assert rule.value([0, 1]) == 0 and rule.problem.names == ("before", "hot")


def test_stated_costs_are_solved_for(tmp_path):
    x = np.random.default_rng(5).normal(size=60_000)
    hasty, careful = (cpid.train(x[:2000], shift={"up": 1}, false_alarm=a) for a in (20, 2000))
    assert careful.method == "mesh" and careful.problem.a[0, 0] == 2000 and not careful.certified
    careful.save(tmp_path / "rule.cpid")
    alarms = [
        cpid.Monitor(rule, restart=True).run(x[2000:])
        for rule in (hasty, careful, cpid.load_solution(tmp_path / "rule.cpid"))
    ]
    assert len(alarms[0]) > 10 * len(alarms[1]) and alarms[1] == alarms[2]
    assert not cpid.Monitor(hasty).run(np.full(3000, np.nan))
    assert cpid.Monitor(careful).update(x[:60] + 1).regime == "up"


def test_a_run_length_in_time_and_a_stretch_left_out():
    times = pd.date_range("2024-01-01", periods=2000, freq="h")
    rows = pd.Series(np.random.default_rng(6).normal(50, 1, 2000), times)
    rows["2024-02-01":"2024-02-03"] = 0
    for outage in ([("2024-02-01", "2024-02-03")], "2024-02-01..2024-02-03"):
        rule = cpid.train(rows, shift={"down": -3}, run_length="30d", exclude=outage)
        assert "1,928 healthy rows" in rule.training and "720 rows between" in rule.training
    assert cpid.Monitor(rule).update([50, 46, 46, 46])
    for data, options, words in (
        (rows.to_numpy(), {"run_length": "30d"}, "needs rows with dates"),
        (rows, {"run_length": "3h"}, "greater than 10 rows"),
        (rows, {"run_length": "2M"}, "span of time such as"),
        (rows, {"exclude": [("2030", "2031")]}, "no row lies"),
        (rows, {"exclude": [("soon", "later")]}, "not times"),
    ):
        with pytest.raises(cpid.InputError, match=words):
            cpid.train(data, shift={"down": -3}, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "tree"}, "did you mean 'trees'"),
        ({"model": 3}, "scikit-learn classifier"),
        ({"model": LinearRegression()}, "not a classifier"),
        ({"model": cpid.Evidence}, "an instance"),
        ({"given": "lode"}, "given: no column"),
        ({"given": COLUMNS}, "no column to watch"),
        ({"by": "machine"}, "one column named 'machine'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(cpid.InputError, match=words):
        cpid.train(history(count=3), **LABELS, **options)


def test_readings_of_any_size_give_a_rule_or_a_reason():
    x = np.random.default_rng(7).normal(size=1000)
    with pytest.raises(cpid.InputError, match="smaller unit"):
        cpid.train(1e-200 * x, shift={"up": 3})
    for size in (1e-100, 1e100):
        assert cpid.Monitor(cpid.train(size * x, shift={"up": 3})).update(size * (x + 5)).step < 4
