"""`backtest`: its bookkeeping, its CUSUM, and its command."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cpid
import cpid.plot
from cpid._backtest.kernel import run_cusum
from tests.helpers import invoke

MEANS = {"ok": 0, "down": -8, "up": 8}


@cache
def rule():
    laws = [{"name": name, "family": "normal", "mean": m, "sd": 1} for name, m in MEANS.items()]
    costs = {"c": 1, "false_alarm": 100, "misidentification": 100}
    return cpid.solve(cpid.Problem(regimes=laws, p=0.01, columns=["x"], **costs), rtol=0.05)


def recording():
    """A false alarm, a change found late, one named wrongly, and one missed."""
    x, state = np.zeros(100), np.array(["ok"] * 100, object)
    x[5], x[23:30], x[50:60] = 8, 8, 8
    state[20:30], state[50:60], state[80:90], state[25] = "up", "down", "up", None
    return pd.DataFrame(
        {"state": state, "x": x}, pd.date_range("2024-01-01", periods=100, name="day")
    )


def test_every_alarm_and_change_is_accounted_for():
    result = cpid.backtest(rule(), recording(), label="state")
    assert result.alarms[["row", "verdict"]].values.tolist() == [
        [5, "false"],
        [23, "right"],
        [50, "wrong"],
    ]
    assert result.changes.row.tolist() == [20, 50, 80] and result.delays.tolist() == [3, 0]
    assert result.confusion.to_dict("index") == {
        "down": {"down": 0, "up": 1, "(missed)": 0},
        "up": {"down": 0, "up": 1, "(missed)": 1},
    }
    assert (result.false_alarms, result.healthy_rows, result.kept) == (1, 70, False)
    assert result.alarms.time[0] == pd.Timestamp("2024-01-06")
    verdicts = cpid.backtest(rule(), recording(), label="state", hold=False).alarms.verdict
    assert verdicts.value_counts().to_dict() == {
        "repeat": 14,
        "false": 1,
        "right": 1,
        "wrong": 1,
        "unknown": 1,
    }


def test_the_model_s_own_rows_give_the_false_alarms_that_it_expects():
    laws = [{"family": "normal", "mean": mean, "sd": 1} for mean in (0, 1.5)]
    solution = cpid.solve(cpid.Problem(regimes=laws, p=0.01, c=1, false_alarm=10), rtol=0.02)
    result = cpid.backtest(solution, np.random.default_rng(0).normal(size=200_000), hold=False)
    assert result.false_alarms == pytest.approx(result.promised, rel=0.2)


def test_labels_of_other_spellings_and_recordings_named_for_regimes():
    flags = recording().assign(state=lambda frame: (frame.state != "ok").astype(float))
    with pytest.warns(cpid.DataWarning, match="no regime named 1"):
        assert cpid.backtest(rule(), flags, label="state").delays.tolist() == [3, 0]
    renamed = recording().replace({"ok": "idle"})
    with pytest.raises(cpid.InputError, match="--before"):
        cpid.backtest(rule(), renamed, label="state")
    assert cpid.backtest(rule(), renamed, label="state", before="idle").healthy_rows == 70
    result = cpid.backtest(rule(), {"monday": [0, 0, 0], "down": [0, -8, -8]})
    assert (result.healthy_rows, result.changes.given.tolist()) == (3, ["down"])


def test_cusum_is_the_best_sum_since_its_restart():
    ratios, plain, start = np.random.default_rng(1).normal(-0.2, 1, (300, 2)), np.zeros(300), 0
    for row in range(300):
        sums = np.max([ratios[k : row + 1].sum(0) for k in range(start, row + 1)], axis=0)
        if sums.max() > 3:
            plain[row], start = 1 + sums.argmax(), row + 1
    assert plain.any() and (run_cusum(ratios, 3.0, False) == plain).all()
    lasting = np.repeat([2.0, -2.0, 2.0], 5)[:, None]
    assert np.flatnonzero(run_cusum(lasting, 3.0, True)).tolist() == [1, 11]


def test_cusum_beside_a_trained_rule_has_as_many_false_alarms():
    x = np.random.default_rng(2).standard_t(3, 8000)
    trained = cpid.train(x[:2000], shift={"up": 2}, run_length=300)
    state = np.where(np.arange(6000) % 500 >= 450, "up", "before")
    frame = pd.DataFrame({"x": x[2000:] + 2 * x.std() * (state == "up"), "state": state})
    result = cpid.backtest(trained, frame, label="state", cusum=True)
    assert result.promised == 18 and result.kept and len(result.delays) == 12
    assert result.false_alarms - 2 <= result.cusum.false_alarms <= result.false_alarms
    assert result.delays.mean() < result.cusum.delays.mean()


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rule().save("rule.cpid")
    recording().assign(other=1.5).to_csv("a $x$.csv")
    command = "backtest", "rule.cpid", "a $x$.csv", "--label", "state", "--cusum"
    expected = cpid.backtest(rule(), "a $x$.csv", label="state", cusum=True)
    assert invoke(*command, "-o", "picture.png").stdout.strip() == repr(expected)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    fields = json.loads(invoke(*command, "--json").stdout)
    assert [change["delay"] for change in fields["changes"]] == [3, 0, None]
    assert fields["alarms"][0]["time"] == "2024-01-06" and fields["cusum"]["false_alarms"] <= 1
    (ax,) = cpid.plot.backtest(expected)
    assert len(ax.patches) == 3 and "x" in [line.get_marker() for line in ax.lines]
    with pytest.raises(cpid.InputError, match="the rule comes before the data"):
        invoke("backtest", "a $x$.csv", "rule.cpid")
    with pytest.raises(cpid.InputError, match="did you mean 'down'"):
        invoke("backtest", "rule.cpid", "dwon=a $x$.csv")


def test_a_change_that_the_rule_has_no_name_for_is_found_and_not_wrong():
    rows = recording().replace({"up": "fault", "down": "fault"})
    with pytest.warns(cpid.DataWarning, match="no regime named fault"):
        result = cpid.backtest(rule(), rows, label="state")
    assert result.alarms.verdict.tolist() == ["false", "found", "found"]


def test_time_in_alarm_and_a_rule_that_is_stuck():
    x = np.random.default_rng(3).normal(size=12_000)
    trained, later = cpid.train(x[:2000], shift={"down": -3}), x[2000:]
    assert cpid.backtest(trained, later).kept
    later[8000:] -= 10
    events = cpid.Monitor(trained, hold=True).events(later)
    edges = np.append([event.step - 1 for event in events], 10_000).reshape(-1, 2)
    result = cpid.backtest(trained, later)
    assert result.time_in_alarm == np.diff(edges).sum() / 10_000 >= 0.2
    assert result.false_alarms < 2 * result.promised and not result.kept and "STUCK" in repr(result)
