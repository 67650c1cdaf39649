"""`cpid.Monitor`: a rule, run on a stream or on a fleet of them."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cpid._columns import plain_label
from cpid._errors import DataWarning, InputError
from cpid._monitor.belief import Impossible
from cpid._monitor.events import SILENCE, Alarm, Event, Recovery
from cpid._monitor.fleet import split_streams, stream_name, take_streams
from cpid._monitor.observations import Batch, read_batch
from cpid._monitor.plan import Plan
from cpid._monitor.single import one_at_a_time
from cpid._monitor.stream import Options, Stream
from cpid._solver.solution import Solution
from cpid._spans import read_span
from cpid._types import Floats

if TYPE_CHECKING:
    import pandas as pd

# Format 2 added `hold` and the last rows, and format 3 a model's memory, fleets and silence.
_STATE_VERSION = 3
_FLAGS = "restart", "hold", "skip_impossible"


class Monitor:
    """Watch a stream with a rule, in constant memory.

    After an alarm it goes on tracking the posterior, but is silent until `reset`.

    A missing value (None or NaN) advances time with no evidence; the other columns of its row still
    count. An impossible observation raises `InputError` and leaves the monitor as it was before the
    call. A monitor can be pickled.

    Args:
        solution: From `solve`, `train` or `load_solution`.
        restart: Reset after each alarm. A lasting change then raises one alarm after another.
        hold: Raise one alarm for a lasting change, and a `Recovery` when it is over. Another
            change in the meantime raises its own.
        skip_impossible: Take an impossible observation, such as an unknown symbol, as missing.
        by: The column that names each row's stream. Each is then watched apart from the others.
        silence: Raise an alarm for a column that has had no value for so many rows, or for a span
            of time such as "6h". A span also counts the time between rows.

    Examples:
        >>> import cpid
        >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.1, 0.9)]
        >>> monitor = Monitor(cpid.solve(cpid.Problem.shiryaev(*coins, p=0.01, c=0.02)))
        >>> alarm = monitor.update([0, 0, 0, 0, 1, 1, 1, 1, 1])
        >>> alarm.step, alarm.change_step
        (8, 5)
    """

    def __init__(
        self,
        solution: Solution,
        *,
        restart: bool = False,
        hold: bool = False,
        skip_impossible: bool = False,
        by: str | None = None,
        silence: int | str | timedelta | None = None,
    ) -> None:
        self._plan = plan = Plan(solution)
        self.solution, self.restart, self.hold = solution, restart, hold
        silence = f"{silence.total_seconds()}s" if isinstance(silence, timedelta) else silence
        self.skip_impossible, self.by, self.silence = skip_impossible, by, silence
        self._limit = None if silence is None else read_span(silence, "silence")
        plan.refuse_restless(restart=restart, hold=hold)
        self._streams: dict[str | None, Stream] = {}
        self._plain: tuple[type, ...] = ()
        if by is None:
            self._quick, self._plain = one_at_a_time(self._stream(None))
        self.alarm: Alarm | None = None
        """The latest alarm."""
        self.recovery: Recovery | None = None
        """The latest recovery."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels' addresses are only good in one process. A state has its times as text.
        own = {name: (each.key, each.labels, each.alarm) for name, each in self._streams.items()}
        return (
            type(self).from_state,
            (self.solution, self.state()),
            (self.alarm, self.recovery, own),
        )

    def __setstate__(self, exact: tuple[Any, ...]) -> None:
        self.alarm, self.recovery, own = exact
        for name, stream in self._streams.items():
            stream.key, stream.labels, stream.alarm = own[name]

    def _stream(self, key: Any) -> Stream:
        name = None if self.by is None else stream_name(key)
        if name not in self._streams:
            self._streams[name] = Stream(self._plan, key, name, self._limit)
        return self._streams[name]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the regimes, the healthy one first."""
        return self._plan.names

    @property
    def active(self) -> list[tuple[Any, str]]:
        """The stream and the regime of each alarm that is on. Without `by` the stream is None."""
        found = []
        for stream in self._streams.values():
            regimes = [each.regime for each in stream.active()]
            regimes += [SILENCE] * bool(stream.silence and stream.silence.on.any())
            found += [(stream.key, regime) for regime in dict.fromkeys(regimes)]
        return found

    @property
    def holding(self) -> str | None:
        """The regime for which an alarm is being held, if one is. `active` lists them all."""
        held = (each for stream in self._streams.values() for each in stream.belief.held())
        return next((self.names[each.regime] for each in held), None)

    @property
    def step(self) -> int:
        """The number of observations so far, missing ones included, of all the streams."""
        return sum(stream.belief.step for stream in self._streams.values())

    @property
    def missing(self) -> int:
        return sum(stream.missing for stream in self._streams.values())

    @property
    def impossible(self) -> int:
        """The observations that `skip_impossible` has skipped, since this monitor was made."""
        return sum(stream.impossible for stream in self._streams.values())

    @property
    def warm_up(self) -> int:
        """The first rows of a stream, from which the rule learns its baseline."""
        return self._plan.model.warm_up if self._plan.model else 0

    @property
    def ready(self) -> bool:
        """Whether every stream has had those. Until then its labelled faults raise no alarm."""
        return all(stream.belief.step >= stream.ready_at for stream in self._streams.values())

    @property
    def posterior(self) -> Floats:
        """The probability of each regime: no change, then each alternative."""
        if self.by is not None:
            raise InputError("posterior: a fleet has one for each stream; see `posteriors`")
        return self._streams[None].belief.posterior

    @property
    def posteriors(self) -> dict[Any, Floats]:
        """Each stream's `posterior`."""
        return {stream.key: stream.belief.posterior for stream in self._streams.values()}

    def reset(self) -> None:
        """Forget the evidence and watch for another change. Steps go on counting.

        A trained model keeps its baseline and its last rows, so another stream needs a new monitor.

        Examples:
            >>> monitor = cpid.Monitor(solution)
            >>> _ = monitor.run([2, 3, 2, 3])
            >>> monitor.reset()
            >>> monitor.step, monitor.posterior.tolist()
            (4, [1.0, 0.0, 0.0])
        """
        for stream in self._streams.values():
            stream.belief.reset()

    def accept(self, stream: Any = None) -> list[Recovery]:
        """Take the present level as healthy, with no retraining, where an alarm is on.

        Args:
            stream: Only this one, of a fleet. Default: all.

        Returns:
            The end of each alarm that was on.

        Examples:
            >>> rule = cpid.train(np.random.default_rng(0).normal(size=999), shift={"up": 3})
            >>> monitor = cpid.Monitor(rule, hold=True)
            >>> len(monitor.run([9, 8, 10] * 20)), len(monitor.accept()), monitor.run([9, 8, 10])
            (1, 1, [])
        """
        if not self._plan.detector:
            raise InputError(
                "accept: this rule's healthy level is fixed; state the new one, or train again"
            )
        if stream is not None and stream_name(stream) not in self._streams:
            raise InputError(f"accept: there is no stream {stream!r}")
        chosen = self._streams.values() if stream is None else [self._stream(stream)]
        return [ended for each in chosen if each.active() for ended in each.accept()]

    def tick(self, now: float) -> list[Alarm]:
        """Let time pass with no rows, for a monitor whose `silence` is a span of time.

        Args:
            now: The seconds since 1970, as `time.time()` gives them.

        Returns:
            An alarm for each stream that has now been silent for too long.

        Examples:
            >>> import datetime
            >>> monitor = cpid.Monitor(solution, silence="1h")
            >>> monitor.update(0.1, time=datetime.datetime(1970, 1, 1))
            >>> [alarm.regime for alarm in monitor.tick(4000)]
            ['silence']
        """
        streams = [each for each in self._streams.values() if each.silence]
        return [a for each in streams for a in each.silent(each.silence.tick(now), None)]  # type: ignore[union-attr]

    def update(self, x: Any, *, time: Any = None) -> Alarm | None:
        """Take one observation, or several up to their first alarm.

        Args:
            x: An observation; or an array, a Series, a DataFrame or an iterator of them.
            time: That of a single observation. A rule that follows a cycle needs it.

        Returns:
            The alarm, or None if there is none yet.

        Examples:
            >>> monitor = cpid.Monitor(solution)
            >>> monitor.update(0.3) is None
            True
            >>> monitor.update([-3, -2, -3]).regime
            'low'
        """
        if type(x) in self._plain and (due := self._quick(x, time)) is not None:
            if not due:
                return None
            event = self._noted(self._streams[None].settle(time, self._options))
            return event if isinstance(event, Alarm) else None
        if isinstance(x, Iterator):
            return next(filter(None, map(self.update, x)), None)
        batch = self._read(x, None if time is None else [time])
        # In a fleet, no stream may run past another's alarm.
        parts = [batch] if self.by is None else map(batch.take, np.arange(len(batch.x))[:, None])
        events = (event for part in parts for _, event in self._take(part))
        return next((event for event in events if isinstance(event, Alarm)), None)

    def run(self, data: Any) -> list[Alarm]:
        """Take every row of some data.

        Args:
            data: An array, a Series or a DataFrame, oldest row first.

        Returns:
            The alarms. There is at most one, unless the monitor has `restart` or `hold`.

        Examples:
            >>> alarms = cpid.Monitor(solution, restart=True).run([0, 4, 4, 0, -4, -4])
            >>> [alarm.regime for alarm in alarms]
            ['high', 'low']
        """
        return [event for event in self.events(data) if isinstance(event, Alarm)]

    def events(self, data: Any) -> list[Alarm | Recovery]:
        """Like `run`, but with `hold` tell of recoveries too.

        Args:
            data: An array, a Series or a DataFrame, oldest row first.

        Returns:
            Each `Alarm` and `Recovery`, in the order of their rows.

        Examples:
            >>> events = cpid.Monitor(solution, hold=True).events([3] * 10 + [0] * 30)
            >>> [type(event).__name__ for event in events]
            ['Alarm', 'Recovery']
        """
        return [event for _, event in self._take(self._read(data), to_the_end=True)]

    def trace(self, data: Any) -> "pd.DataFrame":
        """Like `run`, but keep the belief after every row.

        Args:
            data: An array, a Series or a DataFrame, oldest row first.

        Returns:
            Each row's posteriors, and its `decision`, which is 0 where there is no alarm.

        Examples:
            >>> cpid.Monitor(solution).trace([0, 4, 4]).decision.tolist()
            [0, 0, 2]
        """
        import pandas as pd

        batch = self._read(data)
        beliefs, decisions = (
            np.empty((len(batch.given), len(self.names))),
            np.zeros(len(batch.given), int),
        )
        for row, event in self._take(batch, beliefs):
            if isinstance(event, Alarm) and event.decision:
                decisions[max(0, row) :][:1] = event.decision
        table = pd.DataFrame(beliefs, batch.index, list(self.names))
        table.insert(table.shape[1], "decision", decisions, allow_duplicates=True)
        return table

    @property
    def _options(self) -> Options:
        return Options(self.restart, self.hold, self.skip_impossible)

    def _read(self, data: Any, index: Any = None) -> Batch:
        data, keys = (data, None) if self.by is None else split_streams(data, self.by)
        return read_batch(self._plan, data, index)._replace(streams=keys)

    def _feed(self, x: Any, times: Any, streams: Any = None) -> Iterator[tuple[int, Event]]:
        """For the command: a block of columns as the reader gives it."""
        return self._take(read_batch(self._plan, x, times)._replace(streams=streams))

    def _take(
        self, batch: Batch, trace: Floats | None = None, *, to_the_end: bool = False
    ) -> Iterator[tuple[int, Event]]:
        """Each event with its row. A single stream goes no further than it has been asked to."""
        model, before = self._plan.model, self.step if self.by is None else 0
        timed = (model and model._needs_times, self._limit and self._limit.timed)
        if any(timed) and len(batch.given) and np.isnan(batch.rows.seconds).all():
            effect = "the rule is slower without its cycle" if timed[0] else "silence goes unseen"
            warnings.warn(f"these rows have no times, so {effect}", DataWarning, stacklevel=3)
        options = self._options._replace(to_the_end=to_the_end)
        undo, latest = [], (self.alarm, self.recovery)

        def stream(key: Any) -> Stream:
            own = self._stream(key)
            if not self.skip_impossible:
                known = (
                    copy.copy(own),
                    own.belief.copy(),
                    own.memory.copy(),
                    copy.deepcopy(own.silence),
                )
                undo.append((own, known))
            return own

        try:
            if self.by is None:
                events = stream(None).take(batch, options, trace)
            else:
                events = take_streams(batch, stream, options, trace)
            for row, event in events:
                yield row, self._noted(event)
        except Impossible as error:
            self.alarm, self.recovery = latest
            for own, (fields, belief, memory, silence) in undo:
                vars(own).update(vars(fields), silence=silence)
                own.belief.memory[:], own.belief.counters[:] = belief.memory, belief.counters
                own.memory[:] = memory
            raise batch.refusal(error.taken, before, ruled_out=error.ruled_out) from None

    def _noted(self, event: Event) -> Event:
        if isinstance(event, Alarm):
            self.alarm = event
        else:
            self.recovery = event
        return event

    def state(self) -> dict[str, Any]:
        """Save what the monitor has seen, for `from_state`.

        Returns:
            Plain data for `json.dump`. Index labels become text.

        Examples:
            >>> import json
            >>> text = json.dumps(cpid.Monitor(solution).state())
        """
        settings = {key: getattr(self, key) for key in (*_FLAGS, "by", "silence")}
        state = {"format_version": _STATE_VERSION, "problem": self._plan.fingerprint} | settings
        if self.by is None:
            return state | self._streams[None].state()
        streams = self._streams.values()
        return state | {"streams": [[plain_label(each.key), each.state()] for each in streams]}

    @classmethod
    def from_state(
        cls, solution: Solution, state: Mapping[str, Any], *, adopt: bool = False, **options: Any
    ) -> Self:
        """Carry on from a saved state.

        Args:
            solution: One of the same problem.
            state: From `state`.
            adopt: Also take the state of another rule. Its steps are kept, and its held alarms
                where this rule has regimes of the same names.
            **options: Those of `Monitor`, in place of the saved ones.

        Returns:
            A monitor that stands where the saved one stood.

        Examples:
            >>> monitor = cpid.Monitor(solution)
            >>> monitor.update([0.1, -0.4])
            >>> cpid.Monitor.from_state(solution, monitor.state()).step
            2
        """
        try:
            if state["format_version"] > _STATE_VERSION:
                raise InputError("state: it was saved by a newer cpid; upgrade to read it")
            saved: dict[str, Any] = {key: bool(state.get(key)) for key in _FLAGS}
            saved |= {key: state.get(key) for key in ("by", "silence")}
            monitor = cls(solution, **saved | options)
            if monitor.by != saved["by"]:
                raise InputError(f"state: it was saved with by={saved['by']!r}, not {monitor.by!r}")
            same = state["problem"] == monitor._plan.fingerprint
            if not (same or adopt):
                raise InputError("state: it was saved for another problem")
            timed = saved["silence"] is not None and read_span(saved["silence"], "state").timed
            for key, own in [(None, state)] if monitor.by is None else state["streams"]:
                stream = monitor._stream(key)
                if same:
                    stream.restore(own)
                else:
                    stream.adopt(own, hold=monitor.hold)
                if stream.silence and monitor._limit.timed == timed:  # type: ignore[union-attr]
                    stream.restore_silence(own)
                monitor.alarm = stream.alarm or monitor.alarm
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError("state: it is damaged, or did not come from Monitor.state") from None
        return monitor

    def __repr__(self) -> str:
        if self.by is not None:
            return (
                f"Monitor({len(self._streams)} streams by {self.by}: {len(self.active)} alarms on)"
            )
        belief = ", ".join(
            f"{name}={q:.3g}" for name, q in zip(self.names, self.posterior, strict=True)
        )
        status = (
            "holding"
            if self.holding
            else "watching"
            if self._streams[None].belief.armed
            else "stopped"
        )
        return f"Monitor({status} at step {self.step}: {belief})"
