"""`cpid.Monitor`: a solution's rule, run on a stream."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cpid._errors import InputError
from cpid._jit import entry_point
from cpid._model.kernels.likelihood import NO_LAWS
from cpid._model.problem import Problem
from cpid._model.scoring.scorer import Rows
from cpid._monitor import kernel
from cpid._monitor.feed import Feed
from cpid._monitor.kernel import ARMED, BEST, HELD, MISSING, ORIGIN, PI, SAVED, STEP, VERDICT, WHEN
from cpid._monitor.observations import Batch, plain_label, read_batch
from cpid._solver.solution import Solution
from cpid._types import Floats, Sparse

if TYPE_CHECKING:
    import pandas as pd

# Format 2 added what `hold` and trained rules need. Format 1 is the same without it.
_STATE_VERSION = 2
_NO_TRACE = np.empty((0, 0))


@dataclass(frozen=True)
class Alarm:
    """The rule has stopped."""

    step: int
    """The number of observations so far; 0 if the rule stops before the first."""
    decision: int
    """d*, from 1 to M."""
    regime: str
    posterior: tuple[float, ...]
    """The belief: no change, then each alternative."""
    change_step: int
    """The likeliest first observation of the new regime; 0 if it came before them all.

    After a reset it is one of the observations since then.
    """
    time: Any = None
    """The index labels of `step` and of `change_step`, if the data had an index."""
    change_time: Any = None


@dataclass(frozen=True)
class Recovery:
    """A change for which an alarm was held is over."""

    step: int
    """The number of observations so far."""
    regime: str
    """The one that has ended."""
    time: Any = None
    """The index label of `step`, if the data had an index."""


class Monitor:
    """Watch a stream with the very rule that `cpid.simulate` runs, in constant memory.

    After an alarm it goes on tracking the posterior, but is silent until `reset`.

    A missing value (None or NaN) advances time with no evidence; the other columns of its row still
    count. An impossible observation raises `InputError` and leaves the monitor as it was before the
    call. A monitor can be pickled.

    Args:
        solution: From `solve`, `train` or `load_solution`.
        restart: Reset after each alarm. A lasting change then raises one alarm after another.
        hold: After an alarm, stay silent until the stream has recovered, and then reset.
        skip_impossible: Take an impossible observation, such as an unknown symbol, as missing.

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
    ) -> None:
        if not isinstance(solution, Solution):
            raise InputError(
                f"solution: must come from cpid.solve, not be a {type(solution).__name__}"
            )
        self.solution, self.restart, self.hold = solution, restart, hold
        self.skip_impossible = skip_impossible
        problem, self._model = solution.problem, solution.problem._model
        laws, size = problem._space.densities, self._model.size
        self._memory, self._counters = np.zeros((2 * SAVED, size)), np.zeros(VERDICT + 1, np.int64)
        self._watch = kernel.Watch(
            solution._rule,
            self._model.hidden.arrivals,
            self._model.hidden.states_before,
            _held_chain(problem),
            laws or NO_LAWS,
            self._memory,
            self._counters,
            np.empty((size + 1, kernel.CHUNK)),
        )
        self._one = np.zeros((1, problem._space.dimension))
        self._recent = Rows(np.empty((0, problem._observed.dimension)), np.empty(0))
        self._at_once: int = solution.decide(self._model.start)
        if (restart or hold) and self._at_once:
            raise InputError(
                f"{'hold' if hold else 'restart'}: this rule stops before any observation, so it "
                "would never rest"
            )
        if hold and problem.is_hypothesis_test:
            raise InputError("hold: a hypothesis test has no healthy regime to recover to")
        numbers = laws is not None and problem._space.symbols is None and self._one.size == 1
        direct = numbers and not (self._at_once or problem._scoring)
        self._plain = (float, int, np.float64, np.int64) if direct else ()
        self._kernel = entry_point(kernel.watch, self._watch, self._one, _NO_TRACE)
        self.alarm: Alarm | None = None
        """The latest alarm."""
        self.recovery: Recovery | None = None
        """The latest recovery."""
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels' addresses are only good in one process. A state has its times as text.
        exact = {key: vars(self)[key] for key in ("alarm", "recovery", "_change_times")}
        return type(self).from_state, (self.solution, self.state()), exact

    @property
    def holding(self) -> str | None:
        """The regime for which an alarm is being held, if one is."""
        held = self._counters[HELD]
        return self.solution.problem.names[held] if held else None

    @property
    def step(self) -> int:
        """The number of observations so far, missing ones included."""
        return int(self._counters[STEP])

    @property
    def missing(self) -> int:
        return int(self._counters[MISSING])

    @property
    def posterior(self) -> Floats:
        """The probability of each regime: no change, then each alternative."""
        return self._model.by_regime(self._memory[PI])

    def reset(self) -> None:
        """Forget the evidence and watch for another change. Steps go on counting.

        Examples:
            >>> monitor = cpid.Monitor(solution)
            >>> _ = monitor.run([2, 3, 2, 3])
            >>> monitor.reset()
            >>> monitor.step, monitor.posterior.tolist()
            (4, [1.0, 0.0, 0.0])
        """
        self._memory[PI] = self._memory[BEST] = self._model.start
        self._memory[WHEN] = self._counters[ORIGIN] = self.step
        self._counters[ARMED], self._counters[HELD] = 1, 0
        self._change_times: dict[int, Any] = {}

    def update(self, x: Any, *, time: Any = None) -> Alarm | None:
        """Take one observation, or several up to their first alarm.

        Args:
            x: An observation; or an array, a Series, a DataFrame or an iterator of them.
            time: That of a single observation. A rule that follows a daily cycle needs it.

        Returns:
            The alarm, or None if there is none yet.

        Examples:
            >>> monitor = cpid.Monitor(solution)
            >>> monitor.update(0.3) is None
            True
            >>> monitor.update([-3, -2, -3]).regime
            'low'
        """
        if type(x) in self._plain and time is None:
            self._one[0, 0] = x
            if self._kernel(self._watch, self._one, _NO_TRACE):
                if not (verdict := self._counters[VERDICT]):
                    return None
                if verdict > 0:
                    return self._raise(None)
                self._recover(None)
                return None
        if isinstance(x, Iterator):
            return next(filter(None, map(self.update, x)), None)
        batch = self._read(x)
        if time is not None:
            if len(batch.x) != 1:
                raise InputError("time: is for one observation; give many an index of times")
            batch = batch._replace(index=[time])
        return next(_alarms(self._take(batch, _NO_TRACE)), None)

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
        return list(_alarms(self.events(data)))

    def events(self, data: Any) -> list[Alarm | Recovery]:
        """Like `run`, but with `hold` tell of recoveries too.

        Args:
            data: An array, a Series or a DataFrame, oldest row first.

        Returns:
            Each `Alarm`, followed by its `Recovery` if that has come.

        Examples:
            >>> events = cpid.Monitor(solution, hold=True).events([3] * 10 + [0] * 30)
            >>> [type(event).__name__ for event in events]
            ['Alarm', 'Recovery']
        """
        return list(self._take(self._read(data), _NO_TRACE))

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

        batch, before = self._read(data), self.step
        beliefs, decisions = (
            np.empty((len(batch.x), self._model.size)),
            np.zeros(len(batch.x), int),
        )
        for alarm in _alarms(self._take(batch, beliefs)):
            decisions[max(0, alarm.step - before - 1) :][:1] = alarm.decision
        table = pd.DataFrame(
            self._model.by_regime(beliefs), batch.index, list(self.solution.problem.names)
        )
        table.insert(table.shape[1], "decision", decisions, allow_duplicates=True)
        return table

    def _read(self, data: Any) -> Batch:
        return read_batch(self.solution.problem._observed, data, self.solution.problem.columns)

    def _take(self, batch: Batch, trace: Floats) -> Iterator[Alarm | Recovery]:
        saved = self._memory.copy(), self._counters.copy(), dict(vars(self))
        if self._at_once and self._counters[ARMED]:
            self._counters[VERDICT] = self._at_once
            yield self._raise(None)
        done, before, feed = 0, self.step, Feed(self.solution.problem, batch, self._recent)
        while done < len(batch.x):
            (x, ratios), watch, first = feed.take(done), self._watch, done
            if ratios is not None:
                watch.ratios[:, : len(x)], watch = ratios, watch._replace(laws=NO_LAWS)
            done += self._kernel(watch, x, trace[done:])
            if (verdict := self._counters[VERDICT]) in (kernel.IMPOSSIBLE, kernel.RULED_OUT):
                if not self.skip_impossible:
                    self._memory[:], self._counters[:] = saved[:2]
                    vars(self).update(saved[2])
                    raise batch.refusal(done, before, ruled_out=verdict == kernel.RULED_OUT)
                done += self._kernel(watch, np.full_like(self._one, np.nan), trace[done:])
                verdict = self._counters[VERDICT]
            self._recent = feed.recent(done)
            self._counters[MISSING] += feed.unscored(first, done)
            if batch.index is not None:
                self._note_change_times(batch.index, before)
            if verdict:
                time = None if batch.index is None else batch.index[done - 1]
                yield self._raise(time) if verdict > 0 else self._recover(time)

    def _note_change_times(self, index: Any, before: int) -> None:
        """Keep the labels of the rows at which a change may turn out to have come."""
        changed = range(self._model.hidden.states_before, self._model.size)
        steps = set(map(self._change_step, changed))
        known = self._change_times | {k: index[k - before - 1] for k in steps if k > before}
        self._change_times = {step: known.get(step) for step in steps}

    def _change_step(self, state: int) -> int:
        """A change that came before a reset is first seen in the row after it."""
        origin = int(self._counters[ORIGIN])
        return min(max(int(self._memory[WHEN, state]), origin + (origin > 0)), self.step)

    def _raise(self, time: Any) -> Alarm:
        decision = int(self._counters[VERDICT])
        state = np.where(self._model.regime == decision, self._memory[BEST], -1).argmax()
        change, name = self._change_step(int(state)), self.solution.problem.names[decision]
        belief = tuple(self.posterior.tolist())
        alarm = Alarm(
            self.step, decision, name, belief, change, time, self._change_times.get(change)
        )
        self.alarm, self._counters[ARMED] = alarm, 0
        if self.hold:
            # The alarm is taken at its word, so that only new evidence can end it.
            named = self._memory[PI] * (self._model.regime == decision)
            entry = self.solution.problem._entries[decision]
            self._memory[PI] = named / named.sum() if named.any() else entry
            self._counters[HELD] = decision
        elif self.restart:
            self.reset()
        return alarm

    def _recover(self, time: Any) -> Recovery:
        self.recovery = recovery = Recovery(self.step, str(self.holding), time)
        self.reset()
        return recovery

    def state(self) -> dict[str, Any]:
        """Save what the monitor has seen, for `from_state`.

        Returns:
            Plain data for `json.dump`. Index labels become text.

        Examples:
            >>> import json
            >>> text = json.dumps(cpid.Monitor(solution).state())
        """
        alarm, recent = self.alarm and asdict(self.alarm), np.column_stack(self._recent)
        return {
            "format_version": _STATE_VERSION,
            "problem": self._fingerprint(),
            "restart": self.restart,
            "hold": self.hold,
            "skip_impossible": self.skip_impossible,
            "counters": self._counters[:HELD].tolist(),
            "held": int(self._counters[HELD]),
            "recent": np.where(np.isnan(recent), None, recent).tolist(),  # type: ignore[call-overload]
            "beliefs": self._memory[:SAVED].tolist(),
            "change_times": [
                [step, plain_label(time)] for step, time in self._change_times.items()
            ],
            "alarm": alarm
            and alarm | {key: plain_label(alarm[key]) for key in ("time", "change_time")},
        }

    @classmethod
    def from_state(cls, solution: Solution, state: Mapping[str, Any]) -> Self:
        """Carry on from a saved state.

        Args:
            solution: One of the same problem.
            state: From `state`.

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
            options = {key: bool(state.get(key)) for key in ("hold", "skip_impossible")}
            monitor = cls(solution, restart=bool(state["restart"]), **options)
            if state["problem"] != monitor._fingerprint():
                raise InputError("state: it was saved for another problem")
            beliefs = np.array(state["beliefs"], float).reshape(monitor._memory[:SAVED].shape)
            solution.problem._beliefs(beliefs[PI])
            monitor._memory[:SAVED] = beliefs
            monitor._counters[:HELD] = np.reshape(state["counters"], HELD)
            monitor._counters[HELD] = range(solution.problem.M + 1).index(state.get("held", 0))
            width = monitor._recent.x.shape[1]
            recent = np.array(state.get("recent", []), float).reshape(-1, width + 1)
            monitor._recent = Rows(recent[:, :width], recent[:, width])
            monitor._change_times = dict(state["change_times"])
            if alarm := state["alarm"]:
                monitor.alarm = Alarm(**alarm | {"posterior": tuple(alarm["posterior"])})
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            raise InputError("state: it is damaged, or did not come from Monitor.state") from None
        return monitor

    def _fingerprint(self) -> str:
        table = self.solution.problem.to_dict() | {"horizon": self.solution.horizon}
        table.pop("columns", None)
        table["nu"] = self.solution.problem.nu.round(12).tolist()
        text = json.dumps(table, sort_keys=True, default=lambda law: law.dist.name)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def __repr__(self) -> str:
        names = self.solution.problem.names
        belief = ", ".join(f"{name}={q:.3g}" for name, q in zip(names, self.posterior, strict=True))
        status = "watching" if self._counters[ARMED] else "holding" if self.holding else "stopped"
        return f"Monitor({status} at step {self.step}: {belief})"


def _alarms(events: Iterable[Alarm | Recovery]) -> Iterator[Alarm]:
    return (event for event in events if isinstance(event, Alarm))


def _held_chain(problem: Problem) -> kernel.Hold:
    model = problem._model
    within = np.zeros((model.size, model.size))
    ends = np.append(model.hidden.first_states, model.size).astype(np.int64)
    for first, stop, chain in zip(ends, ends[1:], problem._inner, strict=False):
        within[first:stop, first:stop] = chain.transitions
    if problem._scoring and len(relief := problem._scoring.relief) == model.size - 1:
        within *= np.exp(np.append(0, relief.clip(max=10)))
    return kernel.Hold(Sparse.of(within.T), np.append(1, problem.nu) @ problem._entries, ends)
