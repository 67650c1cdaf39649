"""`cpid monitor`: feed a file or a pipe to a monitor, and print its alarms as they happen."""

import json
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cpid._cli.output import note, say, say_json
from cpid._cli.source import Chosen
from cpid._data.options import ReadOptions
from cpid._data.stream import read_stream
from cpid._data.table import Data, read_table
from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._monitor.monitor import Alarm, Monitor
from cpid._monitor.observations import Batch, ImpossibleObservation, plain_label
from cpid._text import read_bytes, write_text

_MOST_STATE_BYTES = 10**6


def read_observations(
    problem: Problem, path: str, columns: Sequence[str], options: ReadOptions
) -> Data:
    data = read_table(path, columns, options, problem._space.symbols or (), note)
    _check_width(problem, data.frame.shape[1], path)
    return data


def _check_width(problem: Problem, found: int, place: str) -> None:
    if found != (wanted := problem._space.dimension):
        raise InputError(
            f"{place}: the problem observes {wanted} column(s), not {found}; choose with --column"
        )


class Watcher:
    def __init__(self, chosen: Chosen, *, as_json: bool, restart: bool, state: str | None) -> None:
        self._chosen, self._as_json, self._restart, self._state = chosen, as_json, restart, state
        self._alarms = 0

    @cached_property
    def _monitor(self) -> Monitor:
        """Made on first use, so that a bad file is refused before a long solve."""
        solution = self._chosen.solve()
        if solution.decide(solution.problem.start):
            raise InputError(
                "with these costs it is best to stop before any observation; raise false_alarm "
                "or lower c"
            )
        monitor = Monitor(solution)
        if self._state and Path(self._state).expanduser().exists():
            try:
                monitor = Monitor.from_state(
                    solution, json.loads(read_bytes(self._state, _MOST_STATE_BYTES))
                )
            except ValueError as error:
                raise InputError(f"{self._state}: {error}") from None
            if monitor.alarm and not monitor.restart:
                if not self._restart:
                    raise InputError(
                        f"{self._state}: its monitor has raised the alarm; add --restart to go on"
                    )
                monitor.reset()
        monitor.restart = self._restart
        self._before = monitor.step, monitor.missing
        return monitor

    def watch(self, data: str, columns: Sequence[str], options: ReadOptions) -> None:
        live = data == "-" or Path(data).is_fifo() or Path(data).is_char_device()
        try:
            (self._watch_pipe if live else self._watch_file)(data, columns, options)
        finally:
            self._save()
        steps, missing = (
            self._monitor.step - self._before[0],
            self._monitor.missing - self._before[1],
        )
        if missing:
            note(f"{missing:,} missing value(s) advanced time with no evidence")
        if not self._alarms:
            (note if self._as_json else say)(f"no alarm in {steps:,} rows")

    def _watch_file(self, path: str, columns: Sequence[str], options: ReadOptions) -> None:
        data = read_observations(self._chosen.problem, path, columns, options)
        batch, monitor = self._monitor._read(data.frame), self._monitor
        batch = Batch(batch.x, batch.given, batch.index if data.timed else None)
        try:
            for alarm in monitor._take(batch, np.empty((0, 0))):
                self._announce(alarm, data.frame.index.name if data.timed else None)
                if not self._restart:
                    return
        except ImpossibleObservation as error:
            raise InputError(
                f"{path}: row {error.position} (line {data.lines[error.position]}): {error.reason}"
            ) from None

    def _watch_pipe(self, path: str, columns: Sequence[str], options: ReadOptions) -> None:
        problem, monitor, place = (
            self._chosen.problem,
            self._monitor,
            "the input" if path == "-" else path,
        )
        pipe: Any
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as pipe:
            try:
                for line, values, time in read_stream(
                    pipe, columns, options, problem._space.symbols or ()
                ):
                    _check_width(problem, len(values), f"line {line}")
                    if time is None:
                        alarm = monitor.update(values[0] if len(values) == 1 else values)
                    else:
                        alarm = next(
                            monitor._take(
                                monitor._read([values])._replace(index=[time]), np.empty((0, 0))
                            ),
                            None,
                        )
                    if alarm:
                        self._announce(alarm, None if time is None else "time")
                        if not self._restart:
                            return
                        self._save()
            except ImpossibleObservation as error:
                row = monitor.step - self._before[0]
                raise InputError(f"{place}: row {row} (line {line}): {error.reason}") from None
            except InputError as error:
                raise InputError(f"{place}: {error}") from None

    def _announce(self, alarm: Alarm, clock: str | None) -> None:
        """Rows count from 0 within this input, whatever a saved state saw before."""
        self._alarms += 1
        row, change = alarm.step - 1 - self._before[0], alarm.change_step - 1 - self._before[0]
        time, change_time = plain_label(alarm.time), plain_label(alarm.change_time)
        if self._as_json:
            fields = {
                "row": row,
                "decision": alarm.decision,
                "regime": alarm.regime,
                "posterior": alarm.posterior,
            }
            times = {"time": time, "change_time": change_time} if clock else {}
            say_json(fields | {"change_row": change if change >= 0 else None} | times)
            return
        when = f"row {row}" + (f" ({time})" if clock else "")
        since = (f"row {change}" if change >= 0 else "before row 0") + (
            "" if change_time is None else f" ({change_time})"
        )
        say(
            f"alarm at {when}: {alarm.regime}, with posterior "
            f"{alarm.posterior[alarm.decision]:.3f}; most likely since {since}"
        )

    def _save(self) -> None:
        if self._state and "_monitor" in vars(self):
            write_text(self._state, json.dumps(self._monitor.state()))
