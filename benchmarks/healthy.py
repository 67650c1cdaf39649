"""`cpid.train` on healthy rows alone, beside other detectors tuned on the same rows.

The public data is looked for in the folder that CPID_DATA names. river is needed for its two.
"""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

import cpid
from benchmarks.timing import heading, row, seconds
from cpid._backtest.kernel import run_cusum

RUN_LENGTH, SHIFT, LEAD = 2000, 3, 100
Alarms = list[tuple[int, int]]
"""Each alarm's row, and its direction: -1 or 1."""
Detector = Callable[[pd.Series], Alarms]


def _folder(name: str) -> Path | None:
    if (folder := Path(os.environ.get("CPID_DATA", "")) / name).is_dir():
        return folder
    print(f"\nskipped: CPID_DATA has no folder {name}")
    return None


def _train(data: object, **keys: object) -> cpid.Solution:
    with warnings.catch_warnings(action="ignore"):
        return cpid.train(data, progress=False, **{"run_length": RUN_LENGTH} | keys)


def trained(past: pd.Series, future: pd.Series) -> Detector:
    rule = _train(past, shift={"down": -SHIFT, "up": SHIFT})
    return lambda rows: [
        (alarm.step - 1, 2 * alarm.decision - 3)
        for alarm in cpid.Monitor(rule, hold=True).run(rows)
    ]


def _cusum(z: np.ndarray, threshold: float) -> Alarms:
    ratios = np.column_stack([-SHIFT * z, SHIFT * z]) - SHIFT**2 / 2
    decisions = run_cusum(ratios, threshold, True)
    return [(int(k), 2 * int(decisions[k]) - 3) for k in np.flatnonzero(decisions)]


def _river(z: np.ndarray, threshold: float, *, adwin: bool) -> Alarms:
    """Neither says which way the stream moved, so the last rows are compared with those before."""
    from river import drift

    if adwin:
        detector = drift.ADWIN(delta=np.exp(-threshold), clock=1)
    else:
        detector = drift.PageHinkley(delta=SHIFT / 2, threshold=threshold)
    alarms = []
    for k, value in enumerate(z.tolist()):
        detector.update(value)
        if detector.drift_detected:
            alarms.append((k, 1 if z[max(0, k - 3) : k + 1].mean() > z[:k].mean() else -1))
    return alarms


def _tuned(
    run: Callable[[np.ndarray, float], Alarms],
    past: pd.Series,
    future: pd.Series,
    hindsight: bool = False,
) -> Detector:
    """At the least threshold, to 2%, at which the standardised training rows raise no alarm.

    With `hindsight`, at which the later rows raise no more than they do under cpid's rule.
    """

    def standard(rows: pd.Series) -> np.ndarray:
        return ((rows - past.mean()) / past.std()).to_numpy()

    z = standard(future if hindsight else past)
    allowed = len(trained(past, future)(future)) if hindsight else 0
    low, high = 0.01, 700.0
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if len(run(z, middle)) > allowed else (low, middle)
    return lambda rows: run(standard(rows), high)


def _healthy_stretches(folder: Path) -> Iterator[pd.Series]:
    """Of each series: the first 6,000 rows of its longest stretch with no labelled anomaly."""
    for name, windows in json.loads((folder / "windows.json").read_text()).items():
        series = pd.read_csv(folder / name, index_col=0, parse_dates=True).iloc[:, 0]
        marked = pd.Series(False, series.index)
        for start, end in windows:
            marked |= series.index.to_series().between(start, end)
        stretch = marked.cumsum().where(~marked).to_numpy()
        yield series[stretch == pd.Series(stretch).mode()[0]].iloc[:6000]


def _step_delays(detect: Detector, future: pd.Series, step: float) -> Iterator[float]:
    """Six steps, down and up in turn. NaN unless the first alarm after one has its direction."""
    for k, start in enumerate(np.linspace(0, len(future) - 2 * LEAD, 6).astype(int)):
        way, rows = 2 * (k % 2) - 1, future.iloc[start : start + 2 * LEAD].astype(float)
        rows.iloc[LEAD:] += way * step
        at, direction = next((a for a in detect(rows) if a[0] >= LEAD), (0, 0))
        yield at - LEAD if direction == way else np.nan


def nab_scores(folder: Path, make: Callable[[pd.Series, pd.Series], Detector]) -> dict[str, float]:
    """Set up on the first half of each stretch, and watch the second."""
    raised, allowed, delays = [], [], {SHIFT: [], 30: []}
    for series in _healthy_stretches(folder):
        past, future = series.iloc[: len(series) // 2], series.iloc[len(series) // 2 :]
        detect = make(past, future)
        raised.append(len(detect(future)))
        allowed.append(len(future) / RUN_LENGTH)
        for size, own in delays.items():
            own += _step_delays(detect, future, size * past.std())
    scores = {"false alarms": sum(raised), "allowed": sum(allowed)}
    scores["series over"] = int((raised > stats.poisson.ppf(0.99, allowed)).sum())
    for size, own in delays.items():
        scores[f"{size} sd found"] = float(np.isfinite(own).mean())
        scores[f"{size} sd delay"] = float(np.nanmedian(own))
    return scores


def nab() -> None:
    makers = {
        "cpid.train": trained,
        "CUSUM": partial(_tuned, _cusum),
        "CUSUM, with hindsight": partial(_tuned, _cusum, hindsight=True),
        "Page-Hinkley": partial(_tuned, partial(_river, adwin=False)),
        "ADWIN": partial(_tuned, partial(_river, adwin=True)),
    }
    if folder := _folder("nab"):
        for k, (name, make) in enumerate(makers.items()):
            scores = nab_scores(folder, make)
            if not k:
                heading("detector", *scores)
            row(name, *scores.values())


def skab_scores(paths: list[Path]) -> dict[str, float]:
    """SKAB's own protocol: train on each run's first 400 rows, and judge every later row."""
    faulty, alarmed = [], []
    for path in paths:
        rows = pd.read_csv(path, index_col=0, parse_dates=True)
        faulty.append((rows.pop("state") != "ok").to_numpy()[400:])
        rule, held = (
            _train(rows[:400], shift={"down": -SHIFT, "up": SHIFT}),
            np.zeros(len(rows) - 400),
        )
        for event in cpid.Monitor(rule, hold=True).events(rows[400:]):
            held[event.step - 1 :] += 1 if isinstance(event, cpid.Alarm) else -1
        alarmed.append(held > 0)
    fault, alarm = np.concatenate(faulty), np.concatenate(alarmed)
    return {
        "runs": len(paths),
        "F1": float(2 * (fault & alarm).sum() / (fault.sum() + alarm.sum())),
        "healthy rows in alarm": float(alarm[~fault].mean()),
        "faulty rows in alarm": float(alarm[fault].mean()),
    }


def skab_healthy() -> None:
    if folder := _folder("skab"):
        for k, part in enumerate(("train", "test", "*")):
            scores = skab_scores(sorted(folder.glob(f"{part}/*.csv")))
            if not k:
                heading("folder", *scores)
            row(part, *scores.values())


def training_time() -> None:
    """Beside a million updates of river's Page-Hinkley."""
    from river import drift

    rng = np.random.default_rng(0)
    values = rng.normal(size=1_000_000).tolist()

    def page_hinkley() -> None:
        detector = drift.PageHinkley()
        for value in values:
            detector.update(value)

    def busy(rows: int, columns: int) -> pd.DataFrame:
        """Every model is tried on these: heavy tails, memory and a daily cycle."""
        x = signal.lfilter([1], [1, -0.9], rng.standard_t(4, (rows, columns)), axis=0)
        x += 5 * np.sin(np.arange(rows) * 2 * np.pi / 288)[:, None]
        return pd.DataFrame(x, pd.date_range("2024-01-01", periods=rows, freq="5min"))

    cases = {"normal, 4,000 x 1": rng.normal(size=4000)}
    cases |= {f"busy, {n:,} x {k}": busy(n, k) for n, k in ((4000, 1), (4000, 8), (32_000, 1))}
    trainings = [partial(_train, x, shift={"down": -SHIFT, "up": SHIFT}) for x in cases.values()]
    peer, *times = seconds(page_hinkley, *trainings, repeats=2)
    heading("rows and columns", "seconds", "over Page-Hinkley's")
    for name, taken in zip(cases, times, strict=True):
        row(name, taken, taken / peer)


def _run_length(rule: cpid.Solution, rows: object) -> float:
    return len(rows) / max(1, len(cpid.Monitor(rule, restart=True).run(rows)))


def _rows_to_alarm(rule: cpid.Solution, changed: np.ndarray) -> float:
    """The first changed row counts as one. Each of the paths begins with 20 healthy rows."""
    alarms = (cpid.Monitor(rule, restart=True).run(path) for path in changed)
    return float(np.mean([next(a.step for a in own if a.step > 20) - 20 for own in alarms]))


def caution_scores(shift: float) -> dict[str, float]:
    """On independent normal rows: beside the rule that knows the true laws."""
    rng = np.random.default_rng(0)
    healthy = rng.normal(size=2_000_000)
    changed = rng.normal(np.repeat([0, shift], [20, 250]), 1, (600, 270))

    def optimal(log_cost: float) -> cpid.Solution:
        laws, costs = [stats.norm(0), stats.norm(shift)], {"false_alarm": np.exp(log_cost)}
        return cpid.solve(cpid.Problem(regimes=laws, p=0.005, c=1, **costs), rtol=0.01)

    def gap(log_cost: float) -> float:
        return np.log(_run_length(optimal(log_cost), healthy) / RUN_LENGTH)

    least = _rows_to_alarm(optimal(optimize.brentq(gap, 0, 6, xtol=0.02)), changed)
    rules = [_train(rng.normal(size=4000), shift={"up": shift}) for _ in range(5)]
    ours = float(np.mean([_rows_to_alarm(rule, changed) for rule in rules]))
    reached = stats.hmean([_run_length(rule, healthy[:400_000]) for rule in rules])
    scores = {"run length reached": round(reached), "rows to alarm": ours}
    return scores | {"optimal at 2,000": least, "ratio": ours / least}


def caution() -> None:
    for k, shift in enumerate((0.5, 1, 2, 3)):
        scores = caution_scores(shift)
        if not k:
            heading("shift", *scores)
        row(shift, *scores.values())


def promises() -> None:
    """Ten trainings on 1,000 rows of each kind, for a run length of 1,000."""
    rng, rows = np.random.default_rng(0), 31_000

    def memory(phi: float) -> np.ndarray:
        return signal.lfilter([1], [1, -phi], rng.normal(size=rows))

    kinds = {
        "normal": lambda: rng.normal(size=rows),
        "t, 2 degrees of freedom": lambda: rng.standard_t(2, rows),
        "lognormal": lambda: rng.lognormal(size=rows),
        "autocorrelation 0.9": lambda: memory(0.9),
        "noise on a slow drift": lambda: 0.05 * memory(0.998) + rng.normal(size=rows),
        "random walk": lambda: memory(1),
        "changing spread": lambda: np.exp(0.1 * memory(0.98)) * rng.normal(size=rows),
        "overdispersed counts": lambda: rng.negative_binomial(2, 0.2, rows),
    }
    heading("rows", "false alarms / allowed", "trainings over twice that", "median delay at 3 sd")
    for name, draw in kinds.items():
        shares, delays = [], []
        for x in (draw() for _ in range(10)):
            rule = _train(x[:1000], shift={"up": SHIFT}, run_length=1000)
            shares.append(len(cpid.Monitor(rule, hold=True).run(x[1000:])) / 30)
            paths = x[1000:].reshape(-1, 1000)[:10] + SHIFT * x[:1000].std() * (
                np.arange(1000) >= 20
            )
            for path in paths:
                alarms = cpid.Monitor(rule, restart=True).run(path[:120])
                delays.append(next((a.step - 21 for a in alarms if a.step > 20), np.inf))
        row(name, np.mean(shares), sum(share > 2 for share in shares), np.median(delays))
