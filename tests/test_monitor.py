import itertools
import json
import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpid
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from cpid._simulation.sample import sample_path
from tests import naive
from tests.cases import categorical, normal, problem, table
from tests.helpers import COMMAND, ROOT, invoke, run, saved, solved

STREAM = np.random.default_rng(0).normal(np.repeat([0, -1, 0, 1], [60, 25, 300, 40]))


@pytest.mark.parametrize("name", ["fig3b", "normal_up_down", "poisson"])
def test_it_is_the_very_rule_that_was_simulated(name):
    solution = solved(name)
    sampler = Sampler(solution.problem._model, 0)
    for number in range(20):
        expected, paths = (
            sample_path(solution, 0, number).beliefs,
            sampler.paths(number, 1, keep_x=True),
        )
        monitor = cpid.Monitor(solution)
        for step in range(1, len(expected)):
            advance_all(sampler.source, paths, 1, step)
            alarm = monitor.update(paths.x[0, 0])
            assert monitor.posterior.tolist() == expected[step].tolist()
            assert (alarm is None) == (step < len(expected) - 1)
        assert (alarm.step, alarm.decision) == (step, solution.decide(expected[-1]))


def test_the_posterior_and_the_change_time_are_bayes():
    solution = solved("normal_up_down")
    alarm, pi = cpid.Monitor(solution).update(STREAM), solution.problem.start
    likelihoods = stats.norm.pdf(STREAM[: alarm.step, None], [0, 1, -1])
    for likelihood in likelihoods:
        pi = naive.posterior(solution.problem, pi, likelihood)
    np.testing.assert_allclose(alarm.posterior, pi, rtol=1e-10)
    assert alarm.change_step == naive.likeliest_change(
        solution.problem, likelihoods, alarm.decision
    )


@pytest.mark.parametrize("laws", [None, [stats.t(9), stats.t(9, 1), stats.t(9, -1)]])
def test_one_at_a_time_in_pieces_or_restored_is_all_the_same(laws):
    solution = cpid.solve(problem(regimes=laws, p=0.01), 0.02) if laws else solved("normal_up_down")
    whole = cpid.Monitor(solution, restart=True).run(STREAM)
    assert {alarm.decision for alarm in whole} == {1, 2}
    monitor = cpid.Monitor(solution, restart=True)
    assert [alarm for x in STREAM.tolist() if (alarm := monitor.update(x))] == whole
    monitor, alarms = cpid.Monitor(solution, restart=True), []
    for piece in np.array_split(STREAM, 17):
        alarms += monitor.run(piece)
        monitor = cpid.Monitor.from_state(solution, json.loads(json.dumps(monitor.state())))
    assert alarms == whole and monitor.alarm == whole[-1]


def test_a_series_keeps_its_index_across_calls():
    series = pd.Series(STREAM, pd.date_range("2020-01-01", periods=len(STREAM)))
    monitor = cpid.Monitor(solved("normal_up_down"))
    (alarm,) = [
        alarm
        for start in range(0, len(series), 2)
        for alarm in monitor.run(series.iloc[start : start + 2])
    ]
    assert (alarm.time, alarm.change_time) == (
        series.index[alarm.step - 1],
        series.index[alarm.change_step - 1],
    )
    trace = cpid.Monitor(monitor.solution).trace(series)
    assert trace.index.equals(series.index) and trace.index[trace.decision > 0].tolist() == [
        alarm.time
    ]
    assert tuple(trace.loc[alarm.time].iloc[:3]) == alarm.posterior


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "", "NA", ":"])
def test_a_missing_value_advances_time_with_no_evidence(missing):
    monitor = cpid.Monitor(solved("normal_up_down"))
    assert monitor.update(missing) is None
    np.testing.assert_allclose(monitor.posterior, [0.99, 0.005, 0.005])
    assert (monitor.step, monitor.missing) == (1, 1)


@pytest.mark.parametrize(
    ("name", "bad"),
    [("poisson", 2.5), ("poisson", -1), ("fig2b", 4), ("fig2b", "x"), ("normal_up_down", np.inf)],
)
def test_an_impossible_observation_names_its_row_and_changes_nothing(name, bad):
    monitor = cpid.Monitor(solved(name))
    monitor.update(1)
    before = monitor.state()
    for data, row in ((bad, 1), ([2, 1, bad, 2], 2)):
        with pytest.raises(cpid.InputError, match=f"row {row} .*impossible under every regime"):
            monitor.update(data)
        assert monitor.state() == before


def test_symbols_that_are_text():
    laws = [
        categorical(*f) | {"symbols": ["ok", "NA", 3]} for f in ([0.9, 0.05, 0.05], [0.1, 0.8, 0.1])
    ]
    monitor = cpid.Monitor(cpid.solve(problem(20, 0, laws)))
    assert monitor.update(["ok", 3, "3", None, "ok", "NA", "NA", "NA"]).change_step in (2, 6)
    assert monitor.missing == 1


def test_outliers_and_endless_streams_leave_every_posterior_alive():
    monitor = cpid.Monitor(solved("normal_up_down"))
    for outlier, decision in ((1e15, 1), (-1e300, 2)):
        monitor.reset()
        assert monitor.update(outlier).decision == decision
        assert monitor.posterior.min() > 0
    for level in (1.0, -1.0):
        for _ in range(50):
            monitor.run(np.full(10**6, level))
        assert monitor.posterior.min() > 0 and monitor.posterior.argmax() == (1 if level > 0 else 2)
    assert monitor.step > 10**8


def test_horizons_and_stopping_at_once():
    assert [
        alarm.step
        for alarm in cpid.Monitor(cpid.solve(problem(), horizon=3), restart=True).run([1] * 7)
    ] == [3, 6]
    at_once = cpid.solve(problem(p0=0.9, c=100))
    assert cpid.Monitor(at_once).update(1).step == 0
    with pytest.raises(cpid.InputError, match="before any observation"):
        cpid.Monitor(at_once, restart=True)


@pytest.mark.parametrize("p0", [0, 0.1, 0.6])
def test_after_a_restart_the_change_is_dated_after_the_last_alarm_in_any_batches(p0):
    solution = cpid.solve(cpid.Problem.shiryaev(normal(0), normal(2), p=0.01, p0=p0, c=0.01), 0.01)
    data = pd.Series([0.0] * 3 + [2.0] * 12, pd.date_range("2020-01-01", periods=15))
    whole = cpid.Monitor(solution, restart=True).run(data)
    assert [a.change_step for a in whole] == [4, *(a.step + 1 for a in whole[:-1])]
    assert [a.change_time for a in whole] == [data.index[a.change_step - 1] for a in whole]
    for size in (1, 2, 7):
        monitor = cpid.Monitor(solution, restart=True)
        assert [a for k in range(0, 15, size) for a in monitor.run(data[k : k + size])] == whole


def test_an_endless_iterator_is_read_up_to_its_alarm():
    assert cpid.Monitor(solved("normal_up_down")).update(itertools.repeat(-1.0)).decision == 2


def test_a_foreign_state_is_refused():
    state = cpid.Monitor(solved("fig2a")).state()
    for name, bad, message in (
        ("fig2b", state, "another problem"),
        ("fig2a", {}, "damaged"),
        ("fig2a", state | {"format_version": 99}, "newer"),
    ):
        with pytest.raises(cpid.InputError, match=message):
            cpid.Monitor.from_state(solved(name), bad)


@pytest.fixture
def spec(tmp_path):
    regimes = [normal(0), normal(1) | {"name": "up"}, normal(-1) | {"name": "down"}]
    return saved(
        tmp_path / "spec.toml", {"problem": table(regimes=regimes, p=0.01), "solve": {"rtol": 0.02}}
    )


def test_a_live_pipe_gets_each_alarm_as_it_happens(spec):
    command = [*COMMAND, "monitor", spec, "-", "--column", "level", "--json", "--restart"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        for text, expected in (
            ("A title, 2020\nt,Level\n10,0\n11,NA\n12,30\n", (2, 12, "up")),
            ("13,-30\n", (3, 13, "down")),
        ):
            process.stdin.write(text)
            process.stdin.flush()
            alarm = json.loads(process.stdout.readline())
            assert (alarm["row"], alarm["time"], alarm["regime"]) == expected
        process.stdin.close()
    assert process.returncode == 0


def test_the_command_carries_its_state_from_file_to_file(spec, tmp_path):
    def alarms(values, *flags):
        np.savetxt(tmp_path / "data.txt", values)
        return [
            json.loads(line)
            for line in invoke(
                "monitor", spec, tmp_path / "data.txt", "--json", *flags
            ).stdout.splitlines()
        ]

    (whole,), state = alarms(STREAM), ("--state", tmp_path / "state.json")
    assert alarms(STREAM[: whole["row"]], *state) == []
    assert [(a["row"], a["posterior"]) for a in alarms(STREAM[whole["row"] :], *state)] == [
        (0, whole["posterior"])
    ]


def test_the_command_takes_a_store_and_names_a_bad_row(small_store, tmp_path):
    data, selection = tmp_path / "data.csv", ("-s", "c=1", "-s", "false_alarm=20")
    data.write_text("day,x\n1,0\n2,:\n" + "3,0\n" * 20)
    done = invoke("monitor", small_store, data, *selection)
    assert (
        "f1" in done.stdout
        and "cpid: 1 missing value(s) advanced time with no evidence\n" in done.stderr
    )
    data.write_text("day,x\n1,0\n2,7\n")
    assert (
        "row 1 (line 3): 7.0 is impossible"
        in run("monitor", small_store, data, *selection, status=2).stderr
    )
    assert "give a value for c, false_alarm" in run("monitor", small_store, data, status=2).stderr


def three_levels():
    means = {"ok": 0, "down": -1, "up": 1}
    laws = [{"name": name, "family": "normal", "mean": m, "sd": 1} for name, m in means.items()]
    return cpid.Problem(regimes=laws, p=0.01, c=1, false_alarm=50, misidentification=20)


def test_a_state_that_the_first_release_wrote_carries_on():
    solution = cpid.solve(three_levels(), rtol=0.02)
    state = json.loads((ROOT / "tests/data/monitor_state_v1.json").read_text())
    resumed, whole = cpid.Monitor.from_state(solution, state), cpid.Monitor(solution, restart=True)
    whole.run([0.1, -0.3, 0.2, 1.4, 1.1])
    (found, *_), (expected, *_) = (monitor.run([1.5] * 9) for monitor in (resumed, whole))
    assert (found.step, found.change_step) == (expected.step, expected.change_step)
    assert found.posterior == pytest.approx(expected.posterior) and found.change_step == 4


def test_hold_gives_one_alarm_until_the_stream_has_recovered():
    solution = cpid.solve(three_levels(), rtol=0.02)
    levels = np.repeat([1, -1, 0, 1], [20_000, 300, 100, 50])
    x = levels + np.random.default_rng(0).normal(size=len(levels))
    monitor, singly = cpid.Monitor(solution, hold=True), cpid.Monitor(solution, hold=True)
    first, other, recovery, second = monitor.events(x)
    assert other.regime == "down" and 19_990 < other.change_step < 20_010 < other.step < 20_080
    assert (first.regime, recovery.regime, second.regime) == ("up", "down", "up")
    assert first.step < 40 and 20_300 < recovery.step < 20_400 < second.step
    assert [alarm for value in x if (alarm := singly.update(value))] == [first, other, second]
    assert singly.recovery == recovery and singly.holding == "up"
    assert len(cpid.Monitor(solution, restart=True).run(x)) > 1000


def test_a_pickled_monitor_carries_on():
    stream = pd.Series(STREAM, pd.date_range("2020", periods=len(STREAM)))
    monitor = cpid.Monitor(solved("normal_up_down"), hold=True)
    monitor.run(stream[:62])
    copy = pickle.loads(pickle.dumps(monitor))
    assert copy.events(stream[62:]) == monitor.events(stream[62:]) != []


def test_the_other_columns_count_when_one_is_missing():
    rng = np.random.default_rng(0)
    ok = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 3))
    fitted = cpid.fit({"ok": ok, "hot": ok + np.array([3, 0, 0])})
    monitor, belief = cpid.Monitor(cpid.solve(fitted, rtol=0.1)), fitted.start
    x = np.where(
        [[0, 0, 1], [0, 0, 0], [1, 1, 1], [0, 1, 1]], np.nan, ok[:4] + np.array([1.5, 0, 0])
    )
    for row, found in zip(x, monitor.trace(x).to_numpy()[:, :2], strict=True):
        belief, kept = fitted._model.predict(belief), ~np.isnan(row)
        for i, law in enumerate(fitted.regimes if kept.any() else ()):
            mean, cov = np.array(law.mean)[kept], np.array(law.cov)[np.ix_(kept, kept)]
            belief[i] *= stats.multivariate_normal(mean, cov).pdf(row[kept])
        belief /= belief.sum()
        assert found == pytest.approx(belief)
    assert monitor.missing == 1


def test_an_unknown_symbol_can_be_skipped(tmp_path):
    coins = [
        {"family": "categorical", "symbols": ["ok", "retry"], "probs": [1 - q, q]}
        for q in (0.1, 0.6)
    ]
    given = cpid.Problem.shiryaev(*coins, p=0.01, c=0.01)
    solution, rows = cpid.solve(given), ["ok", "timeout", *["retry"] * 9]
    skipping = cpid.Monitor(solution, skip_impossible=True)
    alarm = skipping.update(rows)
    assert alarm == cpid.Monitor(solution).update(["ok", None, *rows[2:]]) and skipping.missing == 1
    (tmp_path / "log.csv").write_text("\n".join(["status", *rows]))
    command = (
        "monitor",
        saved(tmp_path / "s.toml", {"problem": given.to_dict()}),
        tmp_path / "log.csv",
    )
    with pytest.raises(cpid.InputError, match="--skip-impossible"):
        invoke(*command)
    assert f"alarm at row {alarm.step - 1}" in invoke(*command, "--skip-impossible").stdout
