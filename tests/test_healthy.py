"""Rules trained on healthy rows: what they learn, and their promise on rows they never saw."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import cpid
from benchmarks import healthy

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
UP, BOTH = {"up": 3}, {"up": 3, "down": -3}


def dated(values, freq="h"):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values), freq=freq), name="x")


def memory(rng, rows, phi):
    return lfilter([1], [1, -phi], rng.normal(size=rows))


STREAMS = {
    "normal": lambda rng, n: rng.normal(70, 2, n),
    "heavy": lambda rng, n: rng.standard_t(2.5, n),
    "skewed": lambda rng, n: rng.lognormal(0, 1, n),
    "memory": lambda rng, n: memory(rng, n, 0.8),
    "walk": lambda rng, n: dated(memory(rng, n, 1)),
    "drift": lambda rng, n: dated(0.05 * memory(rng, n, 1) + rng.normal(size=n)),
    "trend": lambda rng, n: dated(0.5 * np.arange(n) + rng.normal(size=n)),
    "spells": lambda rng, n: np.exp(0.1 * memory(rng, n, 0.98)) * rng.normal(size=n),
    "poisson": lambda rng, n: rng.poisson(4, n),
    "overdispersed": lambda rng, n: rng.negative_binomial(2, 0.2, n),
    "daily": lambda rng, n: dated(8 * (np.arange(n) % 24 > 8) + rng.standard_t(5, n)),
}


@cache
def trained(kind):
    """A rule, healthy rows that it has not seen, and what a shift of 3 comes to."""
    rows = STREAMS[kind](np.random.default_rng(1), 22_000)
    step = 3 * (1 if kind == "trend" else rows[:2000].std())
    return cpid.train(rows[:2000], shift=BOTH, run_length=500), rows[2000:], step


def said(rule):
    return " ".join(rule.training.split())


def alarms(rule, rows, **keys):
    found = cpid.Monitor(rule, **keys or {"restart": True}).run(rows)
    return [(alarm.step - 1, alarm.regime) for alarm in found]


def kept(rule, rows, run_length):
    return len(alarms(rule, rows)) <= stats.poisson.ppf(0.99, len(rows) / run_length)


def delay(rule, rows, start, name="up"):
    """Infinite unless the first alarm from that row on has this name."""
    row, given = next((each for each in alarms(rule, rows) if each[0] >= start), (0, None))
    return row - start if given == name else np.inf


@pytest.mark.parametrize(
    ("kind", "words", "slowest"),
    [
        ("normal", "normal, no memory. The rows pass", 1),
        ("heavy", "heavy-tailed", 3),
        ("skewed", "skewed", 3),
        ("memory", "predicted from the last", 1),
        ("walk", "too slow to be seen", 0),
        ("drift", "a level that wanders", 1),
        ("trend", "a steady trend", 2),
        ("spells", "noisy in spells", 5),
        ("poisson", "Poisson counts", 2),
        ("overdispersed", "overdispersed", 3),
        ("daily", "daily cycle", 1),
    ],
)
def test_the_promise_holds_on_unseen_rows_and_steps_are_found(kind, words, slowest):
    rule, rows, step = trained(kind)
    assert words in said(rule) and kept(rule, rows, 500)
    change = np.repeat([0, step], [30, 20])
    delays = np.array(
        [
            [delay(rule, rows[k:][:50] + size * change, 30) for k in range(0, 600, 50)]
            for size in (1, 2, 100)
        ]
    )
    assert np.median(delays[0]) <= slowest and (delays[1:] <= delays[:-1]).all()


@pytest.mark.parametrize("kind", ["normal", "memory", "walk", "drift", "trend", "daily"])
@pytest.mark.parametrize("size", [1.5, 10])
def test_a_step_is_held_while_it_lasts_and_leaves_no_echo(kind, size):
    rule, rows, step = trained(kind)
    rows = rows[:250] + np.repeat([0, size * step, 0], [40, 150, 60])
    events = cpid.Monitor(rule, hold=True).events(rows)
    assert [(type(each), each.regime) for each in events] == [
        (cpid.Alarm, "up"),
        (cpid.Recovery, "up"),
    ]
    assert 40 < events[0].step <= 43 and 190 < events[1].step <= 200


@pytest.mark.parametrize("kind", ["normal", "memory", "walk", "poisson"])
def test_an_accepted_level_is_healthy_and_a_further_step_is_found(kind):
    rule, rows, step = trained(kind)
    rows, monitor = (
        rows[:200] + np.repeat([0, 2, 5], [40, 140, 20]) * step,
        cpid.Monitor(rule, hold=True),
    )
    assert monitor.run(rows[:80])
    monitor.accept()
    assert 180 < monitor.run(rows[80:])[0].step <= 184


def test_a_step_that_takes_some_rows_is_not_learnt_away():
    rule, rows, step = trained("walk")
    assert delay(rule, rows[:100] + step * ((np.arange(100) - 50) / 15).clip(0, 1.2), 50) < 20


def test_a_gap_makes_the_model_as_unsure_as_it_is_long():
    rule, rows, _ = trained("walk")
    for gap in (300, 15_000):
        for first in range(0, 1000, 200):
            whole = rows[first:][: gap + 30].copy()
            assert not alarms(rule, whole.drop(whole.index[20 : 20 + gap]))
            whole.iloc[20 : 20 + gap] = np.nan
            assert not alarms(rule, whole.to_numpy())


@pytest.mark.parametrize("kind", ["walk", "trend"])
def test_no_clock_blinds_a_rule_or_alarms_it(kind):
    rule, rows, step = trained(kind)
    rows = rows[5000:5100] + np.repeat([0, 3 * step], [80, 20])
    wild = rows.index.where(np.arange(100) != 30, pd.Timestamp("2042-01-01"))
    set_back = rows.index - pd.to_timedelta(np.repeat([0, 500], 50), "h")
    for index in (wild, set_back, rows.index - pd.Timedelta(days=250), range(100)):
        assert alarms(rule, rows.set_axis(index), hold=True) == [(80, "up")]


@pytest.mark.parametrize(("run_length", "rows"), [(1000, 100_000), (1e7, 3_000_000)])
def test_chance_does_not_hold_a_step_where_rows_have_memory(run_length, rows):
    x = memory(np.random.default_rng(2), 4000 + rows, 0.9)
    rule = cpid.train(x[:4000], shift={"up": 2, "down": -2}, run_length=run_length, family="normal")
    assert kept(rule, x[4000:], run_length)


def test_a_saved_rule_and_state_carry_on(tmp_path):
    rule, rows, step = trained("daily")
    rows = rows[:300] + np.repeat([0, step, 0], 100)
    rule.save(tmp_path / "rule.cpid")
    loaded = cpid.load_solution(tmp_path / "rule.cpid")
    monitor, events = cpid.Monitor(loaded, hold=True), []
    for k in range(0, 300, 50):
        events += monitor.events(rows[k : k + 50])
        monitor = cpid.Monitor.from_state(loaded, json.loads(json.dumps(monitor.state())))
        monitor = pickle.loads(pickle.dumps(monitor))
    assert events == cpid.Monitor(rule, hold=True).events(rows) != []


def test_without_times_a_cycle_raises_nothing_and_a_large_step_is_found():
    rule, rows, step = trained("daily")
    with pytest.warns(cpid.DataWarning, match="no times"):
        found = alarms(rule, rows[:500].to_numpy() + np.repeat([0, step], [470, 30]))
    assert 470 <= found[0][0] < 490


@pytest.mark.parametrize(
    ("freq", "busy", "words"),
    [
        ("min", lambda t: t.minute % 15 < 2, "a quarter-hourly cycle"),
        ("min", lambda t: t.minute < 5, "an hourly cycle"),
        ("h", lambda t: (t.hour >= 8) & (t.hour < 18), "a daily cycle"),
        ("D", lambda t: t.day <= 2, "a monthly cycle"),
        ("D", lambda t: t.is_month_end, "a monthly cycle"),
        (
            "D",
            lambda t: 1.0 * (t.day_of_week > 4) + np.sin(t.day_of_year / 58.1),
            "weekly cycle and a yearly",
        ),
    ],
)
def test_cycles_go_by_the_local_clock_and_calendar(freq, busy, words):
    times = pd.date_range("2024-01-08", periods=3000, freq=freq, tz="Europe/Berlin")
    rows = pd.Series(
        15.0 * np.array(busy(times)) + np.random.default_rng(3).normal(size=3000), times
    )
    rule = cpid.train(rows[:1500], shift=BOTH, run_length=500)
    assert words in said(rule) and kept(rule, rows[1500:], 500)
    # A reading that would be usual at the top of the cycle, at its bottom.
    rows.iloc[at := 2900 + rows[2900:].argmin()] = rows.max() + 5
    assert delay(rule, rows[2800:], at - 2800) == 0


def test_a_cycle_that_cannot_be_modelled_is_told_of():
    rows = 5 * (np.arange(1500) % 37 < 6) + np.random.default_rng(4).normal(size=1500)
    assert "about 37 rows that cannot be modelled" in said(cpid.train(dated(rows), shift=UP))
    assert "the rows have no dates" in said(cpid.train(rows, shift=UP))
    assert not any("cannot be modelled" in said(trained(kind)[0]) for kind in STREAMS)


def test_given_columns_explain_a_curve_and_a_product():
    rng = np.random.default_rng(5)
    load, speed = np.repeat(rng.uniform(20, 100, (2, 300)), 20, axis=1)
    heat = 0.004 * load**2 + 0.002 * load * speed + rng.normal(0, 0.5, 6000)
    rows = pd.DataFrame({"load": load, "speed": speed, "heat": heat})
    rule = cpid.train(rows[:2000], shift=UP, given=["load", "speed"], run_length=500)
    assert "a shift of 3 is 1.5" in said(rule) and kept(rule, rows[2000:], 500)
    assert delay(rule, rows[2000:2050].assign(heat=heat[2000:2050] + 3), 0) == 0


def test_a_counter_is_watched_by_its_growth():
    rates = np.repeat([50, 100], [3000, 20])
    rows = dated(np.random.default_rng(6).poisson(rates).cumsum() % 30_000)
    rule = cpid.train(rows[:1000], scale={"up": 2}, run_length=500)
    assert "a counter" in said(rule) and kept(rule, rows[1000:3000], 500)
    assert delay(rule, rows[2950:], 50) <= 1


def test_a_sensor_that_freezes_at_any_value():
    rng = np.random.default_rng(7)
    rule = cpid.train(rng.normal(size=2000), shift=BOTH, scale={"stuck": 0.1})
    for value in (-2.5, 0, 1, 2.5):
        assert delay(rule, np.full(40, value), 0, "stuck") < 5
        assert delay(rule, rng.normal(value / 2, 0.05, 40), 0, "stuck") < 10
    assert kept(rule, rng.normal(size=20_000), 1000)


def test_counts_that_cannot_be_are_refused():
    rule = cpid.train(np.random.default_rng(8).poisson(8, 500), scale={"down": 0.5})
    for own, value in ((rule, -999), (rule, 2.5), (trained("poisson")[0], -999)):
        with pytest.raises(cpid.InputError, match="impossible"):
            cpid.Monitor(own).update(value)


@pytest.mark.parametrize(("law", "rate"), [("binomial", 0.05), ("poisson", 2.0)])
def test_counts_in_varying_trials_or_exposure(law, rate):
    rng = np.random.default_rng(9)
    n = rng.integers(20, 400, 11_000)
    bad = rng.binomial(n, rate) if law == "binomial" else rng.poisson(n * rate)
    rows = pd.DataFrame({"n": n, "bad": bad})
    rule = cpid.train(rows[:1000], columns="bad", trials="n", scale={"worse": 2}, run_length=200)
    assert law in said(rule).lower() and kept(rule, rows[1000:], 200)
    assert not cpid.Monitor(rule).update({"bad": 400 * rate, "n": 400})
    assert cpid.Monitor(rule).update({"bad": 400 * rate, "n": 100}).regime == "worse"


@pytest.mark.parametrize("words", ["daily cycle", "a rate that wanders"])
def test_a_scale_multiplies_counts_whatever_their_mean_then_is(words):
    rng, hours = np.random.default_rng(10), np.arange(6000)
    due = 20 + 15 * np.sin(hours * 2 * np.pi / (24 if "cycle" in words else 1700))
    counts = dated(rng.poisson(due * np.where(hours < 5500, 1, 2)))
    rule = cpid.train(counts[:2000], scale={"double": 2}, run_length=500)
    assert words in said(rule) and kept(rule, counts[2000:5500], 500)
    ((row, _),) = alarms(rule, counts[5400:], hold=True)
    assert 100 <= row < 106


def test_symbols_and_labelled_counts():
    rng = np.random.default_rng(11)
    symbols = [rng.choice(["fine", "retry"], 6000, p=[1 - q, q]) for q in (0.1, 0.6)]
    for (ok, bad), words in (
        (symbols, "2 symbols"),
        (rng.poisson([[2], [5]], (2, 6000)), "Poisson"),
    ):
        rule = cpid.train({"ok": ok[:1000], "bad": bad[:300]}, run_length=200)
        assert words in said(rule) and kept(rule, ok[1000:], 200)
        assert delay(rule, bad[300:340], 0, "bad") < 20


def test_correlated_columns_vouch_for_each_other():
    rng = np.random.default_rng(12)
    rows = rng.normal(size=(13_000, 1)) + 0.25 * rng.normal(size=(13_000, 3))
    rule = cpid.train(rows[:3000], shift={"up": 1, "down": -1}, run_length=500)
    assert kept(rule, rows[3000:], 500)
    for step in (1, 10):
        moved = rows + np.array([0, step, 0])
        found = [delay(rule, moved[k:][:50], 0, "column 2 up") for k in range(3000, 4000, 50)]
        # One column alone would need about ten rows for the smaller step.
        assert np.median(found) <= 2 and np.isfinite(found).sum() >= 18
    assert alarms(rule, moved[3000:3200], hold=True) == [(0, "column 2 up")]
    assert alarms(rule, rows[3000:3050] + 2)[0][0] < 15


@pytest.mark.parametrize("kind", ["levels", "noises", "rates"])
def test_each_stream_of_a_fleet_has_its_own_baseline(kind):
    rng = np.random.default_rng(13)
    levels, sizes = (
        rng.uniform(20, 80, (16, 1)),
        np.geomspace(0.1, 10, 16)[:, None] ** (kind == "noises"),
    )
    x = rng.poisson(levels, (16, 900)) if kind == "rates" else rng.normal(levels, sizes, (16, 900))

    def table(values):
        return pd.DataFrame(
            {"unit": np.arange(len(values)).repeat(values.shape[1]), "x": values.ravel()}
        )

    change = {"scale": {"up": 2}} if kind == "rates" else {"shift": UP}
    rule = cpid.train(table(x[:12, :400]), by="unit", run_length=1000, **change)
    assert len(cpid.Monitor(rule, by="unit", restart=True).run(table(x[:, 400:]))) <= 15
    x[:, 850:] += levels.astype(int) if kind == "rates" else 4 * sizes
    found = cpid.Monitor(rule, by="unit", hold=True).run(table(x[:, 750:]))
    assert len({alarm.stream for alarm in found if 100 < alarm.step <= 106}) >= 15


def test_train_doubts_what_the_rows_do_not_support():
    rng = np.random.default_rng(14)
    with pytest.warns(cpid.ModelWarning, match="noise of column 1 grows"):
        rule = cpid.train(rng.normal(0, np.linspace(1, 5, 3000)), shift=UP, run_length=200)
    assert "supports the promise" not in said(rule)
    with pytest.warns(cpid.ModelWarning, match="follows a curve"):
        rule = cpid.train(rng.normal((np.arange(3000) / 200) ** 2), shift=UP, run_length=200)
    assert "supports the promise" not in said(rule)
    outage = rng.normal(size=2000) - 20 * (np.arange(2000) // 30 == 20)
    assert "Rows 600 to 629 look like a change" in said(cpid.train(outage, shift=BOTH))
    rule = cpid.train(outage, shift=BOTH, exclude=[(600, 629)])
    assert "The rows pass its tests" in said(rule)


@pytest.mark.acceptance
def test_caution_costs_little_where_the_simple_model_holds():
    assert healthy.caution_scores(1)["ratio"] < 1.1


ODD = np.random.default_rng(15).normal(size=300)
HOURS = np.arange(300)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (ODD[:10], {}),
        (dated(0.3 * HOURS), {}),
        (dated(np.sin(HOURS * np.pi / 12)), {}),
        (1e-100 * ODD.cumsum(), {}),
        (pd.Series(ODD.cumsum(), pd.DatetimeIndex(["2024-01-01"] * 300)), {}),
        (pd.DataFrame({"early": np.where(HOURS < 15, ODD, np.nan), "still": 1.0}), {}),
        (pd.DataFrame({"x": 2 * ODD, "load": ODD}), {"given": "load"}),
    ],
)
def test_degenerate_rows_give_a_rule_that_is_quiet_on_them(rows, keys):
    rule = cpid.train(rows, shift=BOTH, scale={"noisy": 3}, **keys)
    assert not alarms(rule, rows) and "cannot be modelled" not in said(rule)


def test_a_column_that_is_never_seen_with_its_given_one_is_refused():
    rows = pd.DataFrame({"x": ODD, "load": ODD}).where(np.c_[HOURS < 100, HOURS > 100])
    with pytest.raises(cpid.InputError, match="x: only 0 healthy rows have both it and load"):
        cpid.train(rows, shift=UP, given="load")


@pytest.mark.acceptance
def test_the_targets_on_numentas_series(shared_data):
    scores = healthy.nab_scores(shared_data / "nab", healthy.trained)
    assert scores["false alarms"] <= scores["allowed"] and scores["30 sd found"] >= 0.99
    assert scores["3 sd found"] >= 0.95 and scores["3 sd delay"] <= 2


@pytest.mark.acceptance
def test_the_targets_of_skabs_protocol(shared_data):
    scores = healthy.skab_scores(sorted((shared_data / "skab").glob("*/*.csv")))
    assert scores["F1"] >= 0.75 and scores["healthy rows in alarm"] <= 0.12
