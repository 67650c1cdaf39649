"""An alarm or a recovery as plain data, and in words."""

import hashlib
import json
from typing import Any

from cpid._columns import plain_label
from cpid._monitor.events import Alarm, Recovery
from cpid._text import printable

Fields = dict[str, Any]


def fields_of(event: Alarm | Recovery, row: int | None, *, timed: bool) -> Fields:
    """`row` is None for an event that no row brought about."""
    fields: Fields = {"row": row} | ({} if event.stream is None else {"stream": event.stream})
    times = {"time": plain_label(event.time)}
    if isinstance(event, Alarm):
        fields |= {"decision": event.decision, "regime": event.regime}
        change = -1 if row is None or "stream" in fields else row - event.step + event.change_step
        fields |= {"posterior": list(event.posterior), "change_row": None if change < 0 else change}
        fields |= {"change_step": event.change_step}
        times["change_time"] = plain_label(event.change_time)
    else:
        fields["recovered"] = event.regime
    fields |= (times if timed else {}) | {"columns": list(event.columns), "step": event.step}
    # Unlike the row, none of these depends on how the input was cut into runs.
    own = [fields.get(key) for key in ("stream", "step", "time", "regime", "recovered")]
    own.append(sorted(event.columns) if "recovered" in fields or not fields["decision"] else [])
    return fields | {"id": hashlib.sha256(json.dumps(own).encode()).hexdigest()[:16]}


def in_words(event: Fields, *, columns: bool) -> str:
    """One line, whatever the names hold."""
    where = "" if event["row"] is None else f" at {_place(event['row'], event.get('time'))}"
    where += f" in {event['stream']}" if "stream" in event else ""
    regime = event.get("regime") or event["recovered"]
    others = columns and any(not f"{regime} ".startswith(f"{name} ") for name in event["columns"])
    moved = f" ({', '.join(event['columns'][:5])})" if others else ""
    if "recovered" in event:
        text = f"recovered{where}: {regime}{moved} is over"
    else:
        text, posterior = f"alarm{where}: {regime}{moved}", event["posterior"]
        if 0 < event["decision"] < len(posterior):
            text += f", with posterior {posterior[event['decision']]:.3f}; most likely"
        unknown = f"its step {event['change_step']}" if "stream" in event else "before row 0"
        since = event["change_row"], event.get("change_time")
        text += f" since {_place(*since, unknown if event['row'] is not None else 'the last row')}"
    return printable(text).replace("\n", r"\n")


def _place(row: int | None, time: Any, unknown: str = "") -> str:
    return (unknown if row is None else f"row {row}") + ("" if time is None else f" ({time})")
