"""A monitor of a trained rule: holds, silence, accepted levels and fleets."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpid
from tests.helpers import invoke
from tests.recordings import COLUMNS, machine_rule, recording

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
SHIFTS = {"up": 3, "down": -3}


def two_columns(seed, rows):
    times = pd.date_range("2024-01-01", periods=rows, freq="min")
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 2)), times, ["a", "b"])


@cache
def rule():
    return cpid.train(two_columns(0, 2000), shift=SHIFTS, run_length=20_000)


def troubled():
    rows = two_columns(1, 600)
    rows.iloc[100:400, 0] += 4
    rows.iloc[200:300, 1] -= 30
    rows.iloc[450:480, 1] = np.nan
    return rows.drop(rows.index[520:550])


def brief(events):
    return [(type(e).__name__[0], e.regime, e.columns) for e in events]


def through_json(solution, monitor, **options):
    state = json.loads(json.dumps(monitor.state(), allow_nan=False))
    return cpid.Monitor.from_state(solution, state, **options)


def test_each_column_has_its_own_hold_and_its_own_silence():
    monitor, rows = cpid.Monitor(rule(), hold=True, silence="20min"), troubled()
    events = monitor.events(rows[:250])
    assert monitor.active == [(None, "a up"), (None, "b down")]
    events += monitor.events(rows[250:])
    assert brief(events) == [
        ("A", "a up", ("a",)),
        ("A", "b down", ("b",)),
        ("R", "b down", ("b",)),
        ("R", "a up", ("a",)),
        ("A", "silence", ("b",)),
        ("R", "silence", ("b",)),
        ("A", "silence", ("a", "b")),
        ("R", "silence", ("a", "b")),
    ]
    assert [e.step for e in events[4:]] == [470, 481, 521, 521] and not monitor.active
    assert events[1].change_time == rows.index[200] and events[1].posterior[4] > 0.99
    last = rows.index[-1].timestamp()
    assert not monitor.tick(last + 600) and brief(monitor.tick(last + 1200)) == brief(events[6:7])
    assert not monitor.tick(last + 9000) and monitor.active == [(None, "silence")]
    by_rows = cpid.Monitor(rule(), hold=True, silence=20).events(rows)
    assert by_rows == events[:6]


@given(st.lists(st.integers(0, 570), max_size=6), st.booleans())
def test_the_events_are_those_of_one_pass_however_the_rows_are_cut(cuts, labelled):
    solution = machine_rule(unknown=True) if labelled else rule()
    rows = recording(70, "leak")[COLUMNS] if labelled else troubled()
    whole, monitor = (cpid.Monitor(solution, hold=True, silence="20min") for _ in range(2))
    events, ends = [], [0, *sorted(cuts), len(rows)]
    for first, stop in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        events += monitor.events(rows[first:stop])
        monitor = through_json(solution, monitor)
    expected = whole.events(rows)
    assert [(e.step, *brief([e])) for e in events] == [(e.step, *brief([e])) for e in expected]
    assert expected and monitor.posterior == pytest.approx(whole.posterior)


def test_one_number_at_a_time_with_and_without_its_time():
    rows = troubled().a.tz_localize("Europe/Berlin")
    alone = cpid.train(two_columns(0, 2000).a, shift=SHIFTS)
    rows.iloc[50] = np.nan
    for timed in (True, False):
        whole, singly = cpid.Monitor(alone, hold=True), cpid.Monitor(alone, hold=True)
        found = [singly.update(x, time=time if timed else None) for time, x in rows.items()]
        assert list(filter(None, found)) == whole.run(rows if timed else rows.to_numpy()) != []
        assert singly.state() == whole.state()


def test_no_evidence_raises_no_alarm_and_ends_none():
    laws = [{"family": "normal", "mean": mean, "sd": 1} for mean in (0, 3)]
    stated = cpid.solve(cpid.Problem.shiryaev(*laws, p=0.01, c=0.01), rtol=0.05)
    trained = cpid.train(two_columns(0, 2000).a, shift=SHIFTS)
    for solution in (stated, trained):
        for blank in (np.nan, np.inf):
            monitor = cpid.Monitor(solution, hold=True, skip_impossible=True)
            assert (
                len(monitor.events(np.r_[np.zeros(20), np.full(9, 5), np.full(3000, blank)])) == 1
            )
            assert monitor.holding and monitor.missing == 3000
    monitor = cpid.Monitor(trained, restart=True, skip_impossible=True)
    assert not monitor.run(np.full(5000, np.inf)) and monitor.impossible == 5000
    before = (monitor := cpid.Monitor(trained, hold=True)).state()
    with pytest.raises(cpid.InputError, match=r"row 3 .*inf is impossible"):
        monitor.run([0, 9, 9, np.inf])
    assert monitor.state() == before and monitor.alarm is None


@pytest.mark.parametrize("kind", ["shift", "baseline", "gaussian"])
def test_an_accepted_level_is_healthy_and_the_next_change_is_found(kind):
    if kind == "baseline":
        solution, rows = machine_rule(unknown=True), recording(80, rows=1500)[COLUMNS]
    else:
        faults = {"ok": two_columns(0, 2000), "leak": two_columns(3, 500) - 5}
        solution = rule() if kind == "shift" else cpid.train(faults, run_length=20_000)
        rows = two_columns(2, 1500)
    for onset in (400, 1200):
        rows.iloc[onset:, :2] -= 5
    monitor = cpid.Monitor(solution, hold=True)
    assert not monitor.accept() and monitor.run(rows[:500])
    assert monitor.accept() and not monitor.active
    assert not monitor.events(rows[500:1200]) and monitor.run(rows[1200:])[0].step < 1240


def test_a_new_rule_adopts_the_held_alarms_of_the_old():
    monitor, rows = cpid.Monitor(rule(), hold=True), troubled()
    monitor.run(rows[:150])
    other = cpid.train(two_columns(5, 2000), shift=SHIFTS, run_length=20_000)
    with pytest.raises(cpid.InputError, match="another problem"):
        through_json(other, monitor)
    events = through_json(other, monitor, adopt=True).events(rows[150:])
    assert [e.regime for e in events] == ["b down", "b down", "a up"] and events[0].step == 201


def fleet(seed, machines, rows, start="2024-01-01"):
    """Machine k has the level 100 k, and its own clock."""
    rng, parts = np.random.default_rng(seed), []
    for k in machines:
        times = pd.Timestamp(start) + pd.to_timedelta(60 * np.arange(rows) + rng.random(rows), "s")
        parts.append(pd.DataFrame({"machine": k, "x": rng.normal(100 * k, 1, rows)}, times))
    return pd.concat(parts).sort_index().rename_axis("time")


@cache
def fleet_rule():
    return cpid.train(fleet(0, range(8), 500), by="machine", shift=SHIFTS, run_length=14_400)


def test_each_stream_of_a_fleet_has_its_own_baseline():
    assert "the fleet of 8 may raise 0.8 false alarms a day" in " ".join(
        fleet_rule().training.split()
    )
    rows = fleet(1, [2, 5, 9], 400, "2024-01-02")
    count = rows.groupby("machine").cumcount()
    rows["state"] = np.where(
        (rows.machine == 5) | ((rows.machine == 9) & (count >= 300)), "up", "ok"
    )
    rows["x"] += 6 * (rows.state == "up")
    whole, monitor = (cpid.Monitor(fleet_rule(), by="machine", hold=True) for _ in range(2))
    known, stranger = alarms = whole.run(rows)
    assert (
        (known.stream, stranger.stream) == (5, 9) and known.step < 4 and 300 < stranger.step < 304
    )
    assert whole.step == 1200 and sorted(whole.active) == [(5, "up"), (9, "up")]
    assert monitor.update(rows[:500]) == known and monitor.step < 12
    monitor = pickle.loads(pickle.dumps(through_json(fleet_rule(), monitor)))
    rest = rows[monitor.step :]
    singly = [monitor.update(row.to_dict(), time=time) for time, row in rest.iterrows()]
    assert list(filter(None, singly)) == [stranger]
    result = cpid.backtest(fleet_rule(), rows, label="state", before="ok", by="machine")
    assert sorted(zip(result.alarms.stream, result.alarms.row + 1, strict=True)) == [
        (alarm.stream, alarm.step) for alarm in alarms
    ]
    assert [each.stream for each in whole.accept(5)] == [5] and whole.active == [(9, "up")]
    with pytest.raises(cpid.InputError, match="row 1 names no stream"):
        whole.run(rows[:2].assign(machine=[2, None]))


def test_the_commands_take_a_fleet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fleet(0, range(4), 300).to_csv("past.csv")
    rows = fleet(1, range(4), 50, "2024-01-02")
    rows.assign(x=rows.x - 9 * (rows.machine == 3)).to_csv("now.csv")
    invoke(*"train past.csv --by machine --shift down=-3 --run-length 7d -o rule.cpid".split())  # noqa: SIM905
    found = json.loads(
        invoke("backtest", "rule.cpid", "now.csv", "--by", "machine", "--json").stdout
    )
    assert [(alarm["stream"], alarm["columns"]) for alarm in found["alarms"]] == [("3", ["x"])]
    assert found["time_in_alarm"] == pytest.approx(0.25, abs=0.01)
