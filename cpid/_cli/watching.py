"""`cpid monitor`: feed a file or a pipe to a monitor, and print its alarms as they happen."""

import json
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path

import numpy as np

from cpid._cli.output import say, say_json
from cpid._cli.source import Chosen
from cpid._data.account import counted
from cpid._data.block import Block
from cpid._data.observations import Observations
from cpid._data.options import ReadOptions
from cpid._data.reader import Reader
from cpid._data.seen import Seen
from cpid._errors import InputError
from cpid._monitor.monitor import Alarm, Monitor, Recovery
from cpid._monitor.observations import ImpossibleObservation, plain_label
from cpid._text import note, read_bytes, write_text

_MOST_STATE_BYTES = 10**6
_NO_TRACE = np.empty((0, 0))


class Watcher:
    def __init__(
        self, chosen: Chosen, *, as_json: bool, state: str | None, **options: bool
    ) -> None:
        """`options` are those of `Monitor`."""
        self._chosen, self._as_json, self._state, self._options = chosen, as_json, state, options
        self._restart = options["restart"] or options["hold"]
        self._alarms, self._seen, self._may_save = 0, Seen(), False

    @cached_property
    def _monitor(self) -> Monitor:
        """Made on first use, so that a bad file is refused before a long solve."""
        solution = self._chosen.solve()
        if solution.decide(solution.problem.start):
            raise InputError(
                "with these costs it is best to stop before any observation; raise false_alarm "
                "or lower c"
            )
        monitor = Monitor(solution, **self._options)
        if self._state and Path(self._state).expanduser().exists():
            try:
                saved = json.loads(read_bytes(self._state, _MOST_STATE_BYTES))
                monitor, self._seen = Monitor.from_state(solution, saved), Seen(saved.get("seen"))
            except ValueError as error:
                raise InputError(f"{self._state}: {error}") from None
            stopped = monitor.alarm and not (monitor.restart or monitor.hold)
            if stopped and not self._restart:
                raise InputError(
                    f"{self._state}: its monitor has raised the alarm; add --restart to go on"
                )
            if stopped or (monitor.holding and not self._options["hold"]):
                monitor.reset()
        vars(monitor).update(self._options)
        self._may_save = True
        self._before = monitor.step, monitor.missing
        return monitor

    def watch(self, data: str, columns: Sequence[str], options: ReadOptions) -> None:
        reader = Observations(self._chosen.problem, data, columns, options, note)
        if data == "-" or Path(data).is_fifo() or Path(data).is_char_device():
            _ = self._monitor  # the first row of a live pipe must not wait for the solver
        try:
            with closing(reader.blocks(as_they_come=True)) as blocks:
                for block in blocks:
                    self._take(block, reader)
                    if self._alarms and not self._restart:
                        break
        finally:
            self._save()
        steps = self._monitor.step - self._before[0]
        if self._seen.skipped:
            note(
                f"skipped {counted(self._seen.skipped, 'row')} that {self._state} has already seen"
            )
        if self._seen.remark:
            note(f"warning: {self._seen.remark}")
        if missing := self._monitor.missing - self._before[1]:
            note(f"{missing:,} missing value(s) advanced time with no evidence")
        if held := self._monitor.holding:
            note(f"the alarm for {held} is still held, as the stream has not recovered")
        elif not self._alarms:
            (note if self._as_json else say)(f"no alarm in {steps:,} rows")

    def _take(self, block: Block, reader: Reader) -> None:
        monitor = self._monitor
        block, start = self._seen.unseen(block), monitor.step
        batch = monitor._read(np.column_stack(block.columns))._replace(index=block.times)
        recorded = 0

        def record() -> None:
            nonlocal recorded
            if self._state:
                self._seen.add(block.take(slice(recorded, monitor.step - start)))
                recorded = monitor.step - start

        try:
            for event in monitor._take(batch, _NO_TRACE):
                if isinstance(event, Recovery):
                    self._announce_recovery(event, timed=block.times is not None)
                else:
                    self._announce(event, timed=block.times is not None)
                if not self._restart:
                    break
                if reader.live:
                    record()
                    self._save()
        except ImpossibleObservation as error:
            # The monitor has gone back to the block's start. A file can be mended and given
            # again, so it changes nothing; a pipe's earlier rows are gone, so they must count.
            self._may_save = reader.live
            list(monitor._take(batch._replace(x=batch.x[: error.position]), _NO_TRACE))
            place = (
                f"row {self._row(start + error.position + 1)} (line {block.lines[error.position]})"
            )
            advice = "--skip-impossible takes such a value as missing"
            raise InputError(f"{reader.place}: {place}: {error.reason}; {advice}") from None
        finally:
            record()

    def _row(self, step: int) -> int:
        """Rows count from 0 within this input, whatever a saved state saw before."""
        return step - 1 - self._before[0] + self._seen.skipped

    def _announce(self, alarm: Alarm, *, timed: bool) -> None:
        self._alarms += 1
        row, change = self._row(alarm.step), self._row(alarm.change_step)
        time, change_time = plain_label(alarm.time), plain_label(alarm.change_time)
        if self._as_json:
            fields = {
                "row": row,
                "decision": alarm.decision,
                "regime": alarm.regime,
                "posterior": alarm.posterior,
            }
            times = {"time": time, "change_time": change_time} if timed else {}
            say_json(fields | {"change_row": change if change >= 0 else None} | times)
            return
        when = f"row {row}" + ("" if time is None else f" ({time})")
        since = (f"row {change}" if change >= 0 else "before row 0") + (
            "" if change_time is None else f" ({change_time})"
        )
        say(
            f"alarm at {when}: {alarm.regime}, with posterior "
            f"{alarm.posterior[alarm.decision]:.3f}; most likely since {since}"
        )

    def _announce_recovery(self, recovery: Recovery, *, timed: bool) -> None:
        row, time = self._row(recovery.step), plain_label(recovery.time)
        if self._as_json:
            say_json({"row": row, "recovered": recovery.regime} | ({"time": time} if timed else {}))
        else:
            when = f"row {row}" + ("" if time is None else f" ({time})")
            say(f"recovered at {when}: {recovery.regime} is over")

    def _save(self) -> None:
        if self._state and self._may_save:
            write_text(
                self._state, json.dumps(self._monitor.state() | {"seen": self._seen.state()})
            )
