"""The monitor behind the command: restoring it, feeding it, and what it has to tell."""

import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cpid._data.block import Block
from cpid._data.times import SECOND, Times
from cpid._errors import InputError
from cpid._monitor.events import SILENCE, Alarm, Event, Recovery
from cpid._monitor.monitor import Monitor
from cpid._solver.solution import Solution
from cpid._spans import read_span
from cpid._text import note
from cpid._watch.metrics import Samples
from cpid._watch.settings import Settings
from cpid._watch.state import understood


class Running:
    """A monitor, and the wall clock by which it knows that rows have stopped coming."""

    def __init__(self, solution: Solution, settings: Settings, saved: Mapping[str, Any]) -> None:
        trained = solution._detector
        if not trained and solution.decide(solution.problem.start):
            raise InputError(
                "with these costs it is best to stop before any observation; raise false_alarm or "
                "lower c"
            )
        keys = "restart", "hold", "skip_impossible", "by", "silence"
        options = {key: getattr(settings, key) for key in keys}
        span = settings.silence and read_span(settings.silence, "--silence")
        self._patience = span.amount if span and span.timed else np.inf
        self.monitor = monitor = Monitor(solution, **options)
        with understood(settings.state):
            if saved:
                adopt = settings.adopt or settings.follow
                self.monitor = monitor = Monitor.from_state(solution, saved, adopt=adopt, **options)
            came, last, waiting = saved.get("heard") or (time.time(), 0, False)
            self._came, self._last, self._waiting = float(came), float(last), bool(waiting)
            """When the last row came, its own time, and whether the lack of any has been told."""
        on = any(regime != SILENCE for _, regime in monitor.active)
        stopped = on and not (saved["restart"] or saved.get("hold"))
        self.ends_at_alarm = not (settings.restart or settings.hold or settings.by)
        self.is_over = stopped and self.ends_at_alarm
        """Whether it has raised its one alarm."""
        if (settings.restart or settings.hold) if stopped else (on and not settings.hold):
            monitor.reset()
        self.rows, self.alarms = 0, Counter[str]()
        self.lock, self._settings = threading.Lock(), settings
        self._missing, self._ready, self._latest = monitor.missing, True, self._last

    def with_rule(self, solution: Solution) -> "Running":
        new = Running(solution, self._settings, self.state())
        new.rows, new.alarms, new._missing = self.rows, self.alarms, self._missing
        return new

    @property
    def missing(self) -> int:
        """In this run."""
        return self.monitor.missing - self._missing

    def state(self) -> dict[str, Any]:
        return self.monitor.state() | {"heard": [self._came, self._last, self._waiting]}

    def take(self, block: Block, came: float) -> Iterator[tuple[int, Event]]:
        """The events of some rows, each with its position among them."""
        if not len(block.lines):
            return
        columns, times = list(block.columns), block.times
        streams = columns.pop() if self.monitor.by else None
        if stand_in := self._patience < np.inf and not (times and times.kind == "date"):
            times = Times("date", np.full(len(block.lines), came * SECOND))
        ticks = times.ticks / SECOND if times and times.kind == "date" else np.array([came])
        if known := ticks[~np.isnan(ticks)][-2:].tolist():
            # In a fleet, one wild time must not make all the other streams late.
            before, self._latest = [self._latest or np.inf, *known][-2:]
            self._last = min(before, self._latest) if self.monitor.by else self._latest
        self._came = came
        if self._waiting:
            self._waiting = False
            yield 0, Recovery(0, SILENCE)
        for position, event in self.monitor._feed(np.column_stack(columns), times, streams):
            if stand_in:
                event = replace(event, time=block.times and block.times[position])
                event = replace(event, change_time=None) if isinstance(event, Alarm) else event
            yield position, self._counted(event)
        if self._ready != (ready := self.monitor.ready):
            learning = f"learning the baseline from the first {self.monitor.warm_up:,} rows"
            note("the baseline is learnt" if ready else learning)
            self._ready = ready

    def tick(self) -> list[Event]:
        """The rows' own clock is carried on by the wall's, so their zone need not be known."""
        waited = time.time() - self._came
        if self._patience == np.inf or self._waiting:
            return []
        if self._last:
            with self.lock:
                return list(map(self._counted, self.monitor.tick(self._last + waited)))
        self._waiting = waited > self._patience
        return [self._counted(Alarm(0, 0, SILENCE, (), 0))] if self._waiting else []

    @property
    def active(self) -> list[tuple[Any, str]]:
        return self.monitor.active + [(None, SILENCE)] * self._waiting

    def samples(self) -> Samples:
        """For Prometheus, whose requests come in other threads."""
        with self.lock:
            names, active, beliefs = self.monitor.names, self.active, self.monitor.posteriors
            return {
                "rows_total": {(): self.rows},
                "alarms_total": {(name,): self.alarms[name] for name in (*names[1:], *self.alarms)},
                "alarm_on": dict.fromkeys(active, 1),
                "alarms_on": {(): len(active)},
                "last_row_timestamp_seconds": {(): self._last} if self._last else {},
                "posterior": {
                    (stream, name): float(chance)
                    for stream, belief in beliefs.items()
                    for name, chance in zip(names, belief, strict=True)
                },
            }

    def _counted(self, event: Event) -> Event:
        self.alarms[event.regime] += isinstance(event, Alarm)
        return event
