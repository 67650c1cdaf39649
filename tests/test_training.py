"""`train` on single recordings: its spec, its warnings and its refusals."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import cpid
from tests.helpers import invoke

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
UP = {"up": 3}


def hourly(values):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h")
    return pd.Series(values, times, name="load")


def wandering(rng, rows):
    return lfilter([1], [1, -0.8], rng.normal(size=rows))


STREAMS = {
    "heavy": lambda rng, n: rng.standard_t(2.5, n),
    "memory": wandering,
    "daily": lambda rng, n: hourly(8 * (np.arange(n) % 24 > 8) + rng.standard_t(5, n)),
}


@cache
def trained(kind):
    """A rule, and healthy rows that it has not seen."""
    rows = STREAMS[kind](np.random.default_rng(1), 13_000)
    return cpid.train(rows[:3000], shift=UP, run_length=500, progress=False), rows[3000:]


def first_alarm(rule, rows):
    alarm = cpid.Monitor(rule).update(rows)
    return (alarm.step - 1, alarm.regime) if alarm else (np.inf, None)


def test_a_spec_repeats_the_rule(tmp_path):
    rows = trained("heavy")[1]
    rule = cpid.train(rows[:1000], shift=UP, run_length=200, spec=tmp_path / "model.toml")
    problem = cpid.read_problem(tmp_path / "model.toml")
    assert problem == rule.problem
    alarms = cpid.Monitor(rule, restart=True).run(rows)
    assert alarms == cpid.Monitor(cpid.solve(problem), restart=True).run(rows)
    careful = cpid.solve(problem.replace(false_alarm=1e4))
    assert len(cpid.Monitor(careful, restart=True).run(rows)) < len(alarms) / 2


def test_a_trained_monitor_is_the_same_however_it_is_fed_or_saved(tmp_path):
    rule, rows = trained("memory")
    rows = rows[:300] + np.repeat([0, 6, 0], 100)
    rows[[5, 99, 130]] = np.nan
    rule.save(tmp_path / "rule.cpid")
    loaded = cpid.load_solution(tmp_path / "rule.cpid")
    whole, monitor, events = cpid.Monitor(rule, hold=True), cpid.Monitor(loaded, hold=True), []
    for k, part in enumerate(np.array_split(rows, 60)):
        events += monitor.events(part)
        monitor = cpid.Monitor.from_state(loaded, json.loads(json.dumps(monitor.state())))
        monitor = pickle.loads(pickle.dumps(monitor)) if k % 20 == 0 else monitor
    assert events == whole.events(rows) and loaded.training == rule.training
    assert [type(event) for event in events[:2]] == [cpid.Alarm, cpid.Recovery]
    assert monitor.state() == whole.state() and whole.missing == 3


def test_each_column_is_watched_by_name_whatever_happens_to_the_others():
    rng = np.random.default_rng(3)
    shared = rng.standard_t(4, 6000)
    frame = pd.DataFrame({"flow": 1e-3 * (shared + rng.normal(size=6000)), "copy": 1e5 * shared})
    frame = frame.assign(pressure=frame["copy"], valve=1.0)
    with pytest.warns(cpid.DataWarning, match="valve: never changes"):
        rule = cpid.train(frame[:2000], shift=UP, run_length=500, progress=False)
    later = frame[2000:][["valve", "pressure", "copy", "flow"]].assign(copy=np.nan)
    assert len(cpid.Monitor(rule, restart=True).run(later)) <= stats.poisson.ppf(0.99, 8)
    for column, step in (("flow", 5e-3), ("pressure", 5e5), ("valve", 0.5)):
        row, name = first_alarm(rule, later[:30].assign(**{column: later[column] + step}))
        assert row < 6 and name == f"{column} up"
    # Two columns that move exactly together must not keep the rule waiting for a winner.
    assert first_alarm(rule, frame[2000:2030] + np.array([0, 5e5, 5e5, 0]))[0] < 6


def test_labelled_faults_among_many_columns():
    rng = np.random.default_rng(5)

    def rows(count, fault=None):
        x = lfilter([1], [1, -0.6], rng.standard_t(6, (count, 20)), axis=0)
        x[:, 3] += 6 * (fault == "leak")
        x[:, 11] *= 5 if fault == "rattle" else 1
        return x

    names = ["leak", "rattle", "phantom"]
    with pytest.warns(cpid.ModelWarning, match="phantom: too much like ok"):
        past = {"ok": rows(800)} | {name: rows(400, name) for name in names}
        rule = cpid.train(past, run_length=500, progress=False)
    assert len(cpid.Monitor(rule, restart=True).run(rows(10_000))) <= stats.poisson.ppf(0.99, 20)
    for name in names[:2]:
        later = rows(60, name)
        later[:, 0] = np.nan
        row, given = first_alarm(rule, later)
        assert given == name and row < 20


def test_a_labelled_fault_is_found_when_it_comes_far_larger():
    ok, hot, later = np.random.default_rng(14).standard_t(3, (3, 1000)) + np.c_[[0, 4, 0]]
    rule = cpid.train({"ok": ok, "hot": hot}, run_length=500)
    assert first_alarm(rule, later + 1000)[0] < 10


def test_faults_that_look_alike_still_raise_an_alarm():
    ok, one, other, later = np.random.default_rng(13).normal([[0], [3], [3], [3]], 1, (4, 400))
    with pytest.warns(cpid.ModelWarning, match="wrong name"):
        rule = cpid.train({"ok": ok, "one": one, "other": other}, run_length=300)
    assert first_alarm(rule, later)[0] < 15


def test_warnings_and_their_absence():
    rows = np.random.default_rng(8).normal(20, 1, 1500)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cpid.train(rows, shift=UP, run_length=500)
    with pytest.warns(cpid.ModelWarning, match="100 healthy rows are too few"):
        assert "too few to confirm" in cpid.train(rows[:100], shift=UP).training
    for value, words in ((-999, "a sentinel"), (73.2, "an outlier")):
        with pytest.warns(cpid.DataWarning, match=f"{value}, in row 7, looks like {words}"):
            cpid.train(np.where(np.arange(1500) == 7, value, rows), scale={"noisy": 3})


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [
        (range(50), {}, "one regime only"),
        (range(5), {"shift": UP}, "at least 10 values"),
        (range(50), {"shift": {"up": 0}}, "is no change"),
        (range(50), {"shift": 3}, "must name each change"),
        (range(50), {"shift": UP, "scale": {"up": 2}}, "two regimes are named 'up'"),
        (range(50), {"shift": UP, "run_length": 2}, "run_length: must be greater"),
        (range(50), {"shift": UP, "family": "poison"}, "did you mean 'poisson'"),
        (range(50), {"shift": UP, "trials": 20}, "row 21 needs a whole number of trials"),
        ([0.5] * 50, {"shift": UP, "family": "poisson"}, "0.5 is not a count"),
        ([1.0] * 20 + [np.inf], {"shift": UP}, "infinite"),
        (list("ab") * 20, {"shift": UP}, "symbols cannot be shifted"),
        (np.ones((20, 200)), {"shift": {"a": 1, "b": -1}}, "400 alternatives"),
    ],
)
def test_refusals(data, keys, words):
    with pytest.raises(cpid.InputError, match=words):
        cpid.train(data, **keys)


def test_a_damaged_scoring_is_refused():
    table = trained("heavy")[0].problem.to_dict()
    table["scoring"]["rule"] = table["scoring"]["rule"][:-400]
    with pytest.raises(cpid.InputError, match=r"scoring: .* write it again"):
        cpid.Problem.from_dict(table)


def test_from_a_file_to_a_running_monitor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = STREAMS["daily"](np.random.default_rng(9), 1500).rename_axis("time")
    rows.iloc[1200:1300] += 14
    rows[:1250].to_csv("log.csv")
    train = "train log.csv --rows :1000 --shift up=3 --run-length 300 -o rule.cpid --spec m.toml"
    assert "daily cycle" in invoke(*train.split()).stdout
    with pytest.raises(cpid.InputError, match="already exists"):
        invoke(*train.split())

    def events(source, *more):
        lines = invoke("monitor", source, "log.csv", "--hold", "--json", *more).stdout.splitlines()
        return [json.loads(line) for line in lines]

    early = events("rule.cpid", "--state", "state.json")
    rows.to_csv("log.csv")
    later = events("rule.cpid", "--state", "state.json")
    assert early + later == events("rule.cpid") == events("m.toml")
    assert (
        early[-1]["row"] == 1200
        and later[0]["recovered"] == "up"
        and 1300 <= later[0]["row"] < 1310
    )


def test_a_symbol_that_was_never_seen_is_no_evidence():
    rng = np.random.default_rng(7)
    ok, bad = (rng.choice(["fine", "retry"], 1000, p=[1 - q, q]) for q in (0.1, 0.6))
    monitor = cpid.Monitor(cpid.train({"ok": ok, "bad": bad[:300]}, run_length=200))
    assert monitor.update(["timeout", *bad[300:330]]).regime == "bad" and monitor.missing == 1
