"""From a rule's replays to the `recorded_` and `recording_` variables."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv

from cpid._backtest.replay import Replay
from cpid._model.problem import Problem
from cpid._types import Floats

MOST_EVENTS = 1000
"""Of one recording, so many alarms and changes are listed. All are counted."""
_TAIL = 0.025


class Counts(NamedTuple):
    """What is kept of one replay. It is small, however long the recording."""

    rows: int
    healthy_rows: int
    false_alarms: int
    rows_in_alarm: int
    changes: int
    found: int
    right: int
    wrong: int
    delays: float
    squared_delays: float
    risk: float
    events: str

    @classmethod
    def of(cls, replay: Replay, m: int, costs: Problem | None) -> "Counts":
        """The rule has m alternatives."""
        named, true = replay.change_named, replay.change_regimes
        delays = replay.change_delays[named > 0]
        return cls(
            len(replay.truth),
            replay.healthy_rows,
            replay.false_alarms,
            replay.rows_in_alarm,
            len(replay.change_rows),
            len(delays),
            int((named == true).sum()),
            int(((named != true) & (named > 0) & (true <= m)).sum()),
            float(delays.sum()),
            float(delays @ delays),
            math.nan if costs is None else first_alarm_cost(replay, costs),
            _events(replay, m),
        )


def first_alarm_cost(replay: Replay, problem: Problem) -> float:
    """The paper's cost, for a recording up to the end of its first change.

    A change that is never found costs the delay of all its rows, and the dearest wrong name.
    A fault that the rule has no name for has the dearest of each cost.
    """
    first = replay.change_rows[0] if len(replay.change_rows) else math.inf
    early = (replay.alarm_rows < first) & (replay.truth[replay.alarm_rows] == 0)
    if early.any():
        return _cost(problem.a[0], replay.alarm_regimes[early.argmax()])
    if not len(replay.change_rows):
        return 0.0
    true, named = replay.change_regimes[0], replay.change_named[0]
    rows = [true - 1] if true <= problem.M else slice(None)
    delay = replay.change_delays[0] if named else replay.change_stops[0] - first
    naming = 0.0 if named == true else _cost(problem.a[1:][rows].max(0), named)
    return float(problem._c[rows].max() * delay + naming)


def _cost(costs: Floats, named: int) -> float:
    return float(costs[named - 1] if 0 < named <= len(costs) else costs.max())


def _events(replay: Replay, m: int) -> str:
    names, changes, verdicts = replay.names, [], {}
    spans = replay.change_rows, replay.change_stops, replay.change_regimes, replay.change_named
    for first, stop, true, named, delay in zip(
        *(each.tolist() for each in (*spans, replay.change_delays)), strict=True
    ):
        found = [names[named], int(delay)] if named else [None, None]
        changes.append([first, stop, names[true], *found])
        verdicts[first + delay] = "found" if true > m else "right" if named == true else "wrong"
    rows = replay.alarm_rows[:MOST_EVENTS]
    others = np.array(["unknown", "false", "repeat"])[replay.truth[rows].clip(max=1) + 1].tolist()
    alarms = [
        [row, names[named], verdicts.get(row, other)]
        for row, named, other in zip(
            rows.tolist(), replay.alarm_regimes.tolist(), others, strict=False
        )
    ]
    return json.dumps({"alarms": alarms, "changes": changes[:MOST_EVENTS]}, separators=(",", ":"))


def measures(counts: Sequence[Counts]) -> dict[str, Any]:
    """By variable, from each recording's counts."""
    each = dict(zip(Counts._fields, zip(*counts, strict=True), strict=True))
    events = each.pop("events")
    own = {key: np.array(values, float) for key, values in each.items()}
    total = {key: values.sum() for key, values in own.items()}
    with np.errstate(all="ignore"):
        for sums in (own, total):
            sums["time_in_alarm"] = sums["rows_in_alarm"] / sums["healthy_rows"]
            sums["delay"] = sums["delays"] / sums["found"]
        found, changes, n = total["found"], total["changes"], np.float64(len(counts))
        spread = np.maximum(total["squared_delays"] / found - total["delay"] ** 2, 0)
        total |= {
            "delay_se": np.sqrt(spread / (found - 1)),
            "risk": own["risk"].mean(),
            "risk_se": np.sqrt(own["risk"].var() / (n - 1)),
            "missed": changes - found,
            "false_alarm_rate": total["false_alarms"] / total["healthy_rows"],
            "miss_rate": (changes - found) / changes,
            "misidentification_rate": total["wrong"] / changes,
        }
    ends = {key: _share_interval(total[key], changes) for key in ("found", "right")}
    ends["false_alarms"] = _count_interval(own["false_alarms"], own["healthy_rows"])
    for key, (lower, upper) in ends.items():
        total |= {f"{key}_lower": lower, f"{key}_upper": upper}
    return (
        {f"recorded_{key}": float(value) for key, value in total.items()}
        | {f"recording_{key}": values for key, values in own.items()}
        | {"recording_events": events}
    )


def _share_interval(count: float, among: float) -> tuple[float, float]:
    """Clopper and Pearson's interval, as counts among so many."""
    lower = betaincinv(count, among - count + 1, _TAIL) if count else 0
    upper = betaincinv(count + 1, among - count, 1 - _TAIL) if count < among else 1
    return among * lower, among * upper


def _count_interval(counts: Floats, rows: Floats) -> tuple[float, float]:
    """Poisson's exact interval, widened by as much as the recordings differ beyond chance."""
    total, counts, rows = counts.sum(), counts[rows > 0], rows[rows > 0]
    dispersion = 1.0
    if total and len(rows) > 1:
        expected = total * rows / rows.sum()
        dispersion = max(1.0, ((counts - expected) ** 2 / expected).sum() / (len(rows) - 1))
    lower = gammaincinv(total / dispersion, _TAIL) if total else 0
    return dispersion * lower, dispersion * gammaincinv(total / dispersion + 1, 1 - _TAIL)
