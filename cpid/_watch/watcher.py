"""`cpid monitor`: from an input, through a monitor, to events and a saved state."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cpid._data.options import ReadOptions
from cpid._errors import InputError
from cpid._monitor.events import Alarm, Event
from cpid._monitor.observations import ImpossibleObservation
from cpid._text import note
from cpid._watch import live, metrics, notify, state
from cpid._watch.events import fields_of
from cpid._watch.inputs import Input
from cpid._watch.outbox import Outbox
from cpid._watch.running import Running
from cpid._watch.seen import Part
from cpid._watch.settings import Settings
from cpid._watch.signals import Signals

_TICK_EVERY = 0.5
"""Seconds between looks for streams that have fallen silent."""


class Watcher:
    def __init__(self, source: str, load: Callable[[], Any], settings: Settings) -> None:
        """`load` gives what is at `source`: its `problem`, `solve()`, and any `saved` rule."""
        self._source, self._load = Path(source).expanduser(), load
        self._rule_stamp, self._rule = live.stamp(self._source), load()
        trained = self._rule.saved and self._rule.saved._detector
        by = None if settings.by == "none" else settings.by or (trained and trained.by)
        self._settings, self._signals = settings._replace(by=by), Signals()
        self._failure: Exception | None = None

    @cached_property
    def running(self) -> Running:
        """Made on first use, so that a bad file is refused before a long solve."""
        with self._signals.at_once():
            return Running(self._rule.solve(), self._settings, self._saved)

    def watch(self, data: str, columns: Sequence[str], options: ReadOptions) -> None:
        settings, services = self._settings, notify.services(self._settings.notify)
        with state.held(settings.state) as self._saved, self._signals, ExitStack() as stack:
            with state.understood(settings.state):
                self._input = source = Input(data, settings, self._signals, self._saved)
                self.outbox = Outbox(settings, self._signals, self._saved.get("outbox", {}))
            if source.tolerant:
                self._settings = settings._replace(skip_impossible=True)
            if source.tolerant or settings.metrics:
                _ = self.running  # the first row must not wait for the solver
            if settings.metrics:
                stack.enter_context(metrics.served(settings.metrics, self._samples))
            self.outbox.start(services)
            stack.callback(self.outbox.close, self._state)
            for stream in [None] * settings.accept + [*settings.accept_stream]:
                self._accept(stream)
            if settings.state and self.running.is_over:
                raise InputError(
                    f"{settings.state}: its monitor has raised the alarm; add --restart to go on"
                )
            self._ticked = time.monotonic()
            source.read(self._rule.problem, columns, options, self._take, self._tick)
            while settings.follow and not source.piped and self._wait_for_change():
                try:
                    source.read(self._rule.problem, columns, options, self._take, self._tick)
                except InputError as error:  # it may be half written
                    note(f"warning: {error}; waiting for it to change")
            if self._failure:
                raise self._failure
            if settings.state and not self._signals.stop:
                self._tell(self.running.tick())
            self.outbox.changed = True

    def _take(self, part: Part) -> bool:
        """Feed a part's new rows to the monitor; False if it wants no more."""
        running, source, done = self.running, self._input, len(part.new)
        # A file can be read again, but what a pipe has given must count.
        if running.is_over or ((self._signals.stop or self._failure) and not source.piped):
            return False
        rows, impossible = np.flatnonzero(source.usable(part)), running.monitor.impossible
        block, first = (
            part.block.take(rows if len(rows) < done else slice(None)),
            part.start - source.seam.lent,
        )
        try:
            with running.lock:
                for position, event in running.take(block, source.came):
                    self._tell([event], first + int(rows[position]))
                    if isinstance(event, Alarm) and event.decision and running.ends_at_alarm:
                        running.is_over, done = True, int(rows[position]) + 1
                        break
        except ImpossibleObservation as error:
            place = f"row {first + rows[error.position]} (line {block.lines[error.position]})"
            advice = "--skip-impossible takes such a value as missing"
            raise InputError(f"{source.place}: {place}: {error.reason}; {advice}") from None
        running.rows += int(np.count_nonzero(rows < done))
        if count := running.monitor.impossible - impossible:
            lines = f"lines {block.lines.min()} to {block.lines.max()}"
            source.pass_over(count, f"a value in {lines} is impossible, and is taken as missing")
        source.seen.add(part, done, source.reader.warn)
        self.outbox.changed = True
        self._safely(lambda: self.outbox.flush(self._state))
        return not running.is_over

    def _tick(self, idle: bool) -> bool:
        """What there is to do between rows; False to stop reading. The reader calls it."""
        self._safely(lambda: self._between_rows(idle))
        return self._goes_on() and not (idle and self._rule_is_new())

    def _safely(self, work: Callable[[], None]) -> None:
        """An error ends the reading first, so that it is not taken for one of the input's."""
        try:
            work()
        except (InputError, OSError) as error:
            self._failure = self._failure or error

    def _between_rows(self, idle: bool) -> None:
        if idle:
            self._input.release()
            self._input.tell_skipped()
        caught_up = idle or (self._input.piped and self._input.seen.is_sure)
        if caught_up and time.monotonic() - self._ticked > _TICK_EVERY:
            self._ticked = time.monotonic()
            self._tell(self.running.tick())
        if self._signals.accept:
            self._signals.accept = False
            try:
                self._accept(None)
            except InputError as error:
                note(f"warning: {error}")
        self.outbox.flush(self._state)

    def _goes_on(self) -> bool:
        return not (self.running.is_over or self._failure or self._signals.stop)

    def _rule_is_new(self) -> bool:
        watched = self._settings.follow and not self._input.piped and self._source.is_file()
        return watched and live.stamp(self._source) != self._rule_stamp

    def _wait_for_change(self) -> bool:
        """Of the followed file or of its rule. False if the monitor is to end."""
        while self._goes_on() and not self._input.has_changed() and self._tick(True):
            time.sleep(live.PAUSE)
        if self._goes_on() and self._rule_is_new():
            self._rule_stamp, old = live.stamp(self._source), self.running
            try:
                rule = self._load()
                self.running = old.with_rule(rule.solve())
                self._rule, self.outbox.changed = rule, True
                note(f"{self._source}: has been replaced, and its new rule is in use")
            except InputError as error:
                note(f"warning: {error}; going on with the rule as it was")
        return self._goes_on()

    def _accept(self, stream: str | None) -> None:
        with self.running.lock:
            ended = self.running.monitor.accept(stream)
        note("the present level is taken as healthy" if ended else "no alarm is on to accept")
        self.running.is_over = False
        self._tell(ended)

    def _tell(self, events: Sequence[Event], row: int | None = None) -> None:
        for event in events:
            timed = self._input.seen.clock == "date" if row is None else self._input.reader.clock
            wide = len(self._rule.problem.columns or ()) > 1
            self.outbox.add(
                fields_of(event, row, timed=bool(timed)), self._input.place, columns=wide
            )

    def _state(self) -> dict[str, Any]:
        return self.running.state() | self._input.state()

    def _samples(self) -> metrics.Samples:
        own = {"bad_values_total": self._input.faults, "unsent_notifications": self.outbox.unsent}
        return self.running.samples() | {name: {(): value} for name, value in own.items()}
