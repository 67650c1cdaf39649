"""One stream of a monitor: its rows go through the model, the belief and the decision to events."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from cpid._columns import plain_label
from cpid._evidence.protocol import Rows
from cpid._monitor.belief import Impossible, Verdict, to_json
from cpid._monitor.events import SILENCE, Alarm, Event, Recovery
from cpid._monitor.observations import Batch
from cpid._monitor.plan import Plan
from cpid._monitor.silence import Silence
from cpid._spans import Span
from cpid._types import Bools, Floats

# Rows are scored this many at a time, beginning with fewer lest an early alarm end the call.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 256, 16_384


class Options(NamedTuple):
    restart: bool
    hold: bool
    skip_impossible: bool
    to_the_end: bool = False
    """Whether all the events will be taken, so that the model need not stand still at each."""


class Stream:
    def __init__(self, plan: Plan, key: Any, name: str | None, silence: Span | None) -> None:
        self.plan, self.key, self.belief = plan, key, plan.blank.copy()
        self.memory = plan.start(name)
        """The model's, as of the last row that the belief has taken."""
        self.silence = silence and Silence(silence, plan.dimension)
        self.labels: dict[int, Any] = {}
        """The index labels of the steps at which a change may turn out to have come."""
        self.alarm: Alarm | None = None
        self.missing = self.impossible = 0
        self.ready_at = (
            0 if not plan.detector or name in plan.detector._streams else plan.detector.warm_up
        )

    def take(
        self, batch: Batch, options: Options, trace: Floats | None = None
    ) -> Iterator[tuple[int, Event]]:
        """Each event with its row. At each, the stream stands just after that row.

        An impossible row raises `Impossible`, unless it is to be skipped.
        """
        rows, bad = self.plan.usable(batch.rows)
        count = len(rows.x)
        end = int(bad.argmax()) if bad.any() and not options.skip_impossible else count
        cuts = self.silence.cuts(rows, self.belief.step) if self.silence and count else np.empty(0)
        done, size, before = 0, _FEWEST_AT_ONCE, self.belief.step
        while True:
            stop = int(min(end, done + size, *cuts[cuts.searchsorted(done, "right") :][:1]))
            for first, done, verdict in self._follow(rows, done, stop, options, trace):  # noqa: B020
                self.impossible += int(np.count_nonzero(bad[first:done]))
                if batch.index is not None:
                    self._note_labels(batch.index, before)
                time = None if batch.index is None or not done else batch.index[done - 1]
                for event in self._events(rows.take(slice(first, done)), verdict, time, options):
                    yield done - 1, event
            if done == end:
                break
            size = min(4 * size, _MOST_AT_ONCE)
        if end < count:
            raise Impossible(end, ruled_out=False)

    def _follow(
        self, rows: Rows, done: int, stop: int, options: Options, trace: Floats | None
    ) -> Iterator[tuple[int, int, bool]]:
        """Take rows up to `stop` in parts. Yield the ends of each, and whether a verdict is due."""
        model, origin, part = self.plan.model, done, rows.take(slice(done, stop))
        ahead = self.memory.copy()
        inputs = self.plan.inputs(model.score(part, ahead)) if model and stop > done else part.x
        while done < stop or (self.belief.at_once and self.belief.armed):
            first, beliefs = done, None if trace is None else trace[done:]
            try:
                done += self.belief.take(inputs[done - origin :], beliefs)
            except Impossible as error:
                done += error.taken
                if not options.skip_impossible:
                    raise Impossible(done, ruled_out=error.ruled_out) from None
                self.belief.take(np.nan * inputs[:1], None if trace is None else trace[done:])
                done += 1
                self.missing, self.impossible = self.missing + 1, self.impossible + 1
            if done == stop:
                self.memory[:] = ahead
            elif model and not (options.to_the_end and self.plan.dimension == 1):
                model.score(rows.take(slice(first, done)), self.memory)
            yield first, done, bool(self.belief.counters[-1])

    def _events(self, rows: Rows, due: bool, time: Any, options: Options) -> list[Event]:
        events = [self.settle(time, options)] if due else []
        if np.isnan(rows.x.sum()):
            self.missing += int(np.isnan(rows.x).all(1).sum())
        if self.silence and len(rows.x):
            raised, over = self.silence.take(rows, self.belief.step - len(rows.x))
            events += self.silent(raised, time)
            if over.any():
                events.append(
                    Recovery(self.belief.step, SILENCE, time, self._named(over), self.key)
                )
        return events

    def settle(self, time: Any, options: Options) -> Event:
        """The event of the verdict that is due."""
        verdict = self.belief.settle(restart=options.restart, hold=options.hold)
        assert verdict
        if not verdict.is_alarm:
            return self._recovery(verdict, time)
        self.alarm = Alarm(
            step=self.belief.step,
            decision=verdict.regime,
            regime=self.plan.names[verdict.regime],
            posterior=verdict.posterior,
            change_step=verdict.change_step,
            time=time,
            change_time=self.labels.get(verdict.change_step),
            columns=self.plan.blame(verdict, self.memory),
            stream=self.key,
        )
        return self.alarm

    def _recovery(self, verdict: Verdict, time: Any) -> Recovery:
        columns = tuple(self.plan.titles[k] for k in verdict.columns)
        return Recovery(self.belief.step, self.plan.names[verdict.regime], time, columns, self.key)

    def silent(self, columns: Bools, time: Any) -> list[Alarm]:
        if not columns.any():
            return []
        step, belief = self.belief.step, tuple(self.belief.posterior.tolist())
        return [Alarm(step, 0, SILENCE, belief, step, time, time, self._named(columns), self.key)]

    def _named(self, columns: Bools) -> tuple[str, ...]:
        return tuple(self.plan.titles[k] for k in np.flatnonzero(columns))

    def _note_labels(self, index: Any, before: int) -> None:
        steps = sorted(self.belief.change_steps())
        self.labels = {
            k: index[k - before - 1] if k > before else self.labels.get(k) for k in steps
        }

    def active(self) -> list[Recovery]:
        """The recovery that would end each alarm of the rule that is on."""
        held = self.belief.held()
        if not (held or self.belief.armed) and self.alarm:
            held = [Verdict(self.alarm.decision, False)]
        return [self._recovery(verdict, None) for verdict in held]

    def accept(self) -> list[Recovery]:
        assert self.plan.model
        ended = self.active()
        self.plan.model.accept(self.memory)
        self.belief.reset()
        self.ready_at = self.belief.step + self.plan.model.warm_up
        return ended

    def state(self) -> dict[str, Any]:
        alarm = self.alarm and asdict(self.alarm)
        steps, silence = self.belief.change_steps(), self.silence
        return self.belief.state() | {
            "memory": to_json(self.memory),
            "missing": self.missing,
            "ready_at": self.ready_at,
            "change_times": [
                [k, plain_label(t)] for k, t in sorted(self.labels.items()) if k in steps
            ],
            "alarm": alarm
            and alarm | {key: plain_label(alarm[key]) for key in ("time", "change_time", "stream")},
            "on": [[each.regime, list(each.columns)] for each in self.active()],
            "silent": silence and [to_json(silence.last), silence.on.tolist()],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.belief.restore(state)
        if "memory" in state:
            self.memory[:] = np.array(state["memory"], float).reshape(self.memory.shape)
            self.missing, self.ready_at = int(state["missing"]), int(state["ready_at"])
        else:  # Formats 1 and 2 kept the last rows, and counted missing ones with the steps.
            recent = np.array(state.get("recent", []), float).ravel()
            self.memory[len(self.memory) - len(recent) :] = recent
            self.missing = int(state["counters"][2])
        self.labels = dict(state["change_times"])
        if alarm := state["alarm"]:
            self.alarm = Alarm(
                **alarm | {k: tuple(alarm.get(k, ())) for k in ("posterior", "columns")}
            )

    def adopt(self, state: Mapping[str, Any], *, hold: bool) -> None:
        """Carry on from another rule's state: with its steps, and its alarms of known names."""
        self.belief.counters[0], self.missing = int(state["counters"][0]), state.get("missing", 0)
        self.belief.reset()
        self.ready_at += self.belief.step
        for name, columns in state.get("on", ()) if hold else ():
            if name in self.plan.names[1:]:
                places = tuple(k for k, title in enumerate(self.plan.titles) if title in columns)
                self.belief.hold(self.plan.names.index(name), places)

    def restore_silence(self, state: Mapping[str, Any]) -> None:
        if self.silence and (saved := state.get("silent")) and len(saved[0]) == self.plan.dimension:
            self.silence.last[:], self.silence.on[:] = np.array(saved[0], float), saved[1]
