"""`cpid.train` on labelled recordings beside a scikit-learn detector, and a trained rule's speed.

The public data is looked for in the folder that CPID_DATA names. river is needed for `trained`.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.ensemble import RandomForestClassifier

import cpid
from benchmarks.healthy import RUN_LENGTH, _folder, _train
from benchmarks.timing import alone, heading, peak_bytes, row, seconds

Recordings = list[pd.DataFrame]
Alarms = list[tuple[int, str]]
"""Each alarm's row and name."""


def load(folder: Path) -> list[Recordings]:
    """Those to train on, and those to test on."""
    paths = [sorted((folder / part).glob("*.csv")) for part in ("train", "test")]
    return [[pd.read_csv(path, index_col=0, parse_dates=True) for path in own] for own in paths]


def bearings(seed: int, count: int) -> Recordings:
    """Three axes of a shaft's vibration. A fault rings, adds a slow wobble, or slows the shaft."""
    rng, found = np.random.default_rng(seed), []
    for k in range(count):
        fault, step = ("inner", "outer", "loose", "slip")[k % 4], np.arange(rng.integers(900, 1400))
        on, size = step >= len(step) - 400, rng.uniform(0.6, 1.5)
        phase = np.cumsum(rng.normal(0.5, 0.04) * np.where(on & (fault == "slip"), 0.7, 1))
        x = np.sin(phase[:, None] + [0, 2, 4]) + rng.normal(0, 0.3, (len(step), 3))
        if pitch := {"inner": 2.4, "outer": 1.3}.get(fault):
            ring = lfilter([1.8], [1, -1.7 * np.cos(pitch), 0.72], step % 17 == 0)
            x[:, :2] += (size * on * ring)[:, None]
        x[:, 2] += (fault == "loose") * size * on * 0.8 * np.sin(phase / 3)
        x = x * rng.lognormal(0, 0.2, 3) + rng.normal(0, 0.5, 3)
        found.append(pd.DataFrame(x, columns=list("xyz")).assign(state=np.where(on, fault, "ok")))
    return found


def _onset(recording: pd.DataFrame) -> int:
    return int((recording.state == "ok").sum())


def scores(tests: Recordings, alarms: list[Alarms]) -> dict[str, float]:
    """Each test is healthy, and then has one fault. Its first alarm from then on is judged."""
    false, right, delays = 0, 0, []
    for test, own in zip(tests, alarms, strict=True):
        late = [(at - _onset(test), name) for at, name in own if at >= _onset(test)]
        false += len(own) - len(late)
        right += bool(late) and late[0][1] == test.state.iloc[-1]
        delays += [delay for delay, _ in late[:1]]
    return {
        "false alarms": false,
        "allowed": sum(map(_onset, tests)) / RUN_LENGTH,
        "named rightly": right,
        "of": len(tests),
        "median delay": float(np.median(delays)) if delays else np.nan,
    }


def alarms_of(rule: cpid.Solution, tests: Recordings) -> list[Alarms]:
    return [[(a.step - 1, a.regime) for a in cpid.Monitor(rule, hold=True).run(t)] for t in tests]


def _windows(recording: pd.DataFrame, *, centred: bool) -> np.ndarray:
    x, parts = recording.drop(columns="state").reset_index(drop=True), []
    for rows in (10, 60):
        window = x.rolling(rows, min_periods=2)
        parts += [window.mean(), window.std(), x.diff().abs().rolling(rows, min_periods=2).mean()]
    table = pd.concat(parts, axis=1)
    return (table - centred * table[60:200].mean()).fillna(0).to_numpy()


def _votes(chances: np.ndarray, names: np.ndarray, edge: float) -> Alarms:
    """One alarm for each spell in which the faults together are likelier than `edge`."""
    faults, alarms, on = chances[:, names != "ok"], [], False
    for at, total in enumerate(faults.sum(1).tolist()[200:], 200):
        if total > edge and not on:
            alarms.append((at, names[names != "ok"][faults[at].argmax()]))
        on = total > (edge / 2 if on else edge)
    return alarms


def peer(past: Recordings, tests: Recordings, false_alarms: int) -> dict[str, float]:
    """A random forest on rolling windows, with its votes smoothed.

    It is given hindsight: of 120 settings, the one that does best on the tests themselves, with no
    more false alarms there than cpid raised.
    """
    tried = []
    for centred in (False, True):
        start = time.process_time()
        x = np.vstack([_windows(each, centred=centred)[200::3] for each in past])
        y = np.concatenate([each.state.to_numpy(str)[200::3] for each in past])
        forest = RandomForestClassifier(100, min_samples_leaf=3, random_state=0).fit(x, y)
        spent = {"CPU s": time.process_time() - start}
        raw = [pd.DataFrame(forest.predict_proba(_windows(t, centred=centred))) for t in tests]
        for span in (1, 10, 30):
            smooth = [each.ewm(span=span).mean().to_numpy() for each in raw]
            for edge in np.linspace(0.04, 0.99, 20):
                alarms = [_votes(each, forest.classes_, edge) for each in smooth]
                tried.append(scores(tests, alarms) | spent)
    fair = [own for own in tried if own["false alarms"] <= false_alarms]
    return max(fair, key=lambda own: (own["named rightly"], -own["median delay"]))


def _sets() -> Iterator[tuple[str, Recordings, Recordings]]:
    for name in ("skab", "wells"):
        if folder := _folder(name):
            yield name, *load(folder)
    yield "bearings", bearings(10, 16), bearings(11, 40)


def recordings() -> None:
    _train(bearings(0, 4), label="state")  # loads the libraries and the kernels
    for k, (name, past, tests) in enumerate(_sets()):
        start = time.process_time()
        rule = _train(past, label="state", before="ok")
        spent = {"CPU s": time.process_time() - start}
        ours = scores(tests, alarms_of(rule, tests)) | spent
        if not k:
            heading("recordings", "detector", *ours)
        row(name, "cpid.train", *ours.values())
        row(name, "forest, with hindsight", *peer(past, tests, ours["false alarms"]).values())


def unknown_scores(past: Recordings, tests: Recordings) -> dict[str, float]:
    """Add 10 standard deviations to each live column in turn, in each test's healthy rows."""
    rule, steps, delays = _train(past, label="state", before="ok", unknown=True), 0, []
    for k, test in enumerate(tests):
        healthy = test.drop(columns="state")[: _onset(test)].astype(float)
        at = min(len(healthy) - 100, max(300, len(healthy) // 2))
        for n, (column, sd) in enumerate(healthy.std().items()):
            if sd > 1e-9 * healthy[column].abs().max():
                step = (-1) ** (k + n) * 10 * sd * (np.arange(len(healthy)) >= at)
                rows, steps = healthy.assign(**{column: healthy[column] + step}), steps + 1
                late = [
                    a for a in cpid.Monitor(rule, hold=True).run(rows[: at + 100]) if a.step > at
                ]
                delays += [a.step - at - 1 for a in late[:1] if a.columns[0] == column]
    found = {"steps": steps, "found and blamed": len(delays), "their delay": np.median(delays)}
    return scores(tests, alarms_of(rule, tests)) | found


def unknown() -> None:
    for k, (name, past, tests) in enumerate(_sets()):
        found = unknown_scores(past, tests)
        if not k:
            heading("recordings", *found)
        row(name, *found.values())


def tep_scores(folder: Path) -> dict[str, float]:
    """Train on every fault. In a test file the fault begins at row 160."""
    past = {path.stem: np.loadtxt(path) for path in sorted(folder.glob("d??.dat"))}
    start = time.process_time()
    rule = _train(past | {"d00": past["d00"].T})
    spent, tests = time.process_time() - start, []
    for path in sorted(folder.glob("d??_te.dat")):
        rows = pd.DataFrame(np.loadtxt(path))
        tests.append(rows.assign(truth=np.where(rows.index < 160, "d00", path.name[:3])))
    result = cpid.backtest(rule, tests, label="truth", hold=False)
    right = result.changes[result.changes.given == result.changes.regime]
    return {
        "false alarms": result.false_alarms,
        "allowed": result.promised,
        "faults": len(result.changes),
        "named rightly": len(right),
        "median delay": float(right.delay.median()),
        "CPU s": spent,
    }


def tep() -> None:
    if folder := _folder("tep"):
        heading(*(found := tep_scores(folder)))
        row(*found.values())


def _each(update: Callable[[float], object], values: list[float]) -> Callable[[], None]:
    def run() -> None:
        for value in values:
            update(value)

    return run


def trained() -> None:
    """Rules of one column, fed one number at a time beside river's Page-Hinkley, and in a batch."""
    from river.drift import PageHinkley

    rng = np.random.default_rng(0)
    streams = {
        "normal": rng.normal(size=1_004_000),
        "heavy tails, with memory": lfilter([1], [1, -0.8], rng.standard_t(4, 1_004_000)),
        "counts": rng.poisson(9, 1_004_000) * 1.0,
    }
    heading("rows", "update, µs", "Page-Hinkley, µs", "ratio", "batch, million rows a second")
    for name, x in streams.items():
        monitor = cpid.Monitor(_train(x[:4000], shift={"down": -3, "up": 3}), hold=True)
        few = x[4000:24_000].tolist()
        one, theirs = seconds(_each(monitor.update, few), _each(PageHinkley().update, few))
        (batch,) = seconds(lambda monitor=monitor, x=x: monitor.run(x[4000:]), repeats=3)
        row(name, 1e6 * one / len(few), 1e6 * theirs / len(few), one / theirs, 1 / batch)


def _fleet_rows(rng: np.random.Generator, streams: int, rows: int) -> pd.DataFrame:
    machine = np.tile(np.arange(streams), rows)
    return pd.DataFrame({"machine": machine, "x": rng.normal(50 + machine % 30, 1)})


def _watch_fleet(rule: cpid.Solution, streams: int, batches: int) -> list[object]:
    rng, monitor = np.random.default_rng(1), cpid.Monitor(rule, by="machine", hold=True)
    start = time.process_time()
    for _ in range(batches):
        monitor.run(_fleet_rows(rng, streams, 20))
    return [monitor.step / (time.process_time() - start) / 1000, peak_bytes() / 1e6]


def fleet() -> None:
    """Train on 300 streams of 1,000 rows. Then watch many more, 20 rows of each in a batch."""
    past, start = _fleet_rows(np.random.default_rng(0), 300, 1000), time.process_time()
    rule = _train(past, by="machine", shift={"down": -3, "up": 3})
    print(f"\nTraining took {time.process_time() - start:.1f} CPU s.")
    heading("streams", "rows of each", "thousand rows a second", "peak MB")
    for streams, batches in ((1000, 2), (10_000, 2), (10_000, 10)):
        row(streams, 20 * batches, *alone(_watch_fleet, rule, streams, batches))
