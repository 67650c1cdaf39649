"""`cpid.Monitor`: a solution's rule, run on a stream."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cpid._errors import InputError
from cpid._jit import entry_point
from cpid._model.kernels.likelihood import NO_LAWS
from cpid._monitor import kernel
from cpid._monitor.kernel import ARMED, BEST, MISSING, ORIGIN, PI, SAVED, STEP, VERDICT, WHEN
from cpid._monitor.observations import Batch, plain_label, read_batch
from cpid._solver.solution import Solution
from cpid._types import Floats

if TYPE_CHECKING:
    import pandas as pd

_STATE_VERSION = 1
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


class Monitor:
    """Watch a stream with the very rule that `cpid.simulate` runs, in constant memory.

    After an alarm it goes on tracking the posterior, but is silent until `reset`. With
    ``restart=True`` it resets itself after each alarm.

    A missing value (None or NaN) advances time with no evidence. An impossible observation raises
    `InputError` and leaves the monitor as it was before the call.

    >>> import cpid
    >>> coins = [{"family": "bernoulli", "prob": q} for q in (0.1, 0.9)]
    >>> monitor = Monitor(cpid.solve(cpid.Problem.shiryaev(*coins, p=0.01, c=0.02)))
    >>> alarm = monitor.update([0, 0, 0, 0, 1, 1, 1, 1, 1])
    >>> alarm.step, alarm.change_step
    (8, 5)
    """

    def __init__(self, solution: Solution, *, restart: bool = False) -> None:
        if not isinstance(solution, Solution):
            raise InputError(
                f"solution: must come from cpid.solve, not be a {type(solution).__name__}"
            )
        self.solution, self.restart = solution, restart
        problem, self._model = solution.problem, solution.problem._model
        laws, size = problem._space.densities, self._model.size
        self._memory, self._counters = np.zeros((2 * SAVED, size)), np.zeros(5, np.int64)
        self._watch = kernel.Watch(
            solution._rule,
            self._model.hidden.arrivals,
            self._model.hidden.states_before,
            laws or NO_LAWS,
            self._memory,
            self._counters,
            np.empty((size + 1, kernel.CHUNK)),
        )
        self._one = np.zeros((1, problem._space.dimension))
        self._at_once: int = solution.decide(self._model.start)
        if restart and self._at_once:
            raise InputError(
                "restart: this rule stops before any observation, so it would never rest"
            )
        numbers = laws is not None and problem._space.symbols is None and self._one.size == 1
        self._plain = (float, int, np.float64, np.int64) if numbers and not self._at_once else ()
        self._kernel = entry_point(kernel.watch, self._watch, self._one, _NO_TRACE)
        self.alarm: Alarm | None = None
        """The latest alarm."""
        self.reset()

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
        """Go back to the prior and watch for another change. Steps go on counting."""
        self._memory[PI] = self._memory[BEST] = self._model.start
        self._memory[WHEN] = self._counters[ORIGIN] = self.step
        self._counters[ARMED] = 1
        self._change_times: dict[int, Any] = {}

    def update(self, x: Any) -> Alarm | None:
        """Take one observation, or an array, Series, DataFrame or iterator up to its alarm."""
        if type(x) in self._plain:
            self._one[0, 0] = x
            taken = self._kernel(self._watch, self._one, _NO_TRACE)
            if taken:
                return self._raise(None) if self._counters[VERDICT] else None
        if isinstance(x, Iterator):
            return next(filter(None, map(self.update, x)), None)
        return next(self._take(self._read(x), _NO_TRACE), None)

    def run(self, data: Any) -> list[Alarm]:
        """Take all of an array, Series or DataFrame, and return the alarms."""
        return list(self._take(self._read(data), _NO_TRACE))

    def trace(self, data: Any) -> "pd.DataFrame":
        """Like `run`, but return each row's posteriors and its `decision` (0 for no alarm)."""
        import pandas as pd

        batch, before = self._read(data), self.step
        beliefs, decisions = (
            np.empty((len(batch.x), self._model.size)),
            np.zeros(len(batch.x), int),
        )
        for alarm in self._take(batch, beliefs):
            decisions[max(0, alarm.step - before - 1) :][:1] = alarm.decision
        table = pd.DataFrame(
            self._model.by_regime(beliefs), batch.index, list(self.solution.problem.names)
        )
        table.insert(table.shape[1], "decision", decisions, allow_duplicates=True)
        return table

    def _read(self, data: Any) -> Batch:
        return read_batch(self.solution.problem._space, data, self.solution.problem.columns)

    def _take(self, batch: Batch, trace: Floats) -> Iterator[Alarm]:
        saved = self._memory.copy(), self._counters.copy(), dict(self._change_times), self.alarm
        if self._at_once and self._counters[ARMED]:
            self._counters[VERDICT] = self._at_once
            yield self._raise(None)
        done, before = 0, self.step
        while done < len(batch.x):
            x = batch.x[done:]
            if not len(self._watch.laws.kernel):
                x = x[: kernel.CHUNK]
                ratios, possible = self.solution.problem._space.ratios(np.nan_to_num(x))
                self._watch.ratios[:, : len(x)] = np.vstack(
                    [ratios, np.where(possible, 0, -np.inf)]
                )
            done += self._kernel(self._watch, x, trace[done:])
            if (verdict := self._counters[VERDICT]) < 0:
                self._memory[:], self._counters[:], self._change_times, self.alarm = saved
                raise batch.refusal(done, before, ruled_out=verdict == kernel.RULED_OUT)
            if batch.index is not None:
                steps = set(
                    map(
                        self._change_step, range(self._model.hidden.states_before, self._model.size)
                    )
                )
                known = {step: batch.index[step - before - 1] for step in steps if step > before}
                self._change_times = {
                    step: (self._change_times | known).get(step) for step in steps
                }
            if verdict:
                yield self._raise(None if batch.index is None else batch.index[done - 1])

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
        if self.restart:
            self.reset()
        return alarm

    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, as plain data for `json.dump`. Index labels become text."""
        alarm = self.alarm and asdict(self.alarm)
        return {
            "format_version": _STATE_VERSION,
            "problem": self._fingerprint(),
            "restart": self.restart,
            "counters": self._counters[:VERDICT].tolist(),
            "beliefs": self._memory[:SAVED].tolist(),
            "change_times": [
                [step, plain_label(time)] for step, time in self._change_times.items()
            ],
            "alarm": alarm
            and alarm | {key: plain_label(alarm[key]) for key in ("time", "change_time")},
        }

    @classmethod
    def from_state(cls, solution: Solution, state: Mapping[str, Any]) -> Self:
        """Carry on from where `state` was taken, with a solution of the same problem."""
        try:
            if state["format_version"] > _STATE_VERSION:
                raise InputError("state: it was saved by a newer cpid; upgrade to read it")
            monitor = cls(solution, restart=bool(state["restart"]))
            if state["problem"] != monitor._fingerprint():
                raise InputError("state: it was saved for another problem")
            beliefs = np.array(state["beliefs"], float).reshape(monitor._memory[:SAVED].shape)
            solution.problem._beliefs(beliefs[PI])
            monitor._memory[:SAVED] = beliefs
            monitor._counters[:VERDICT] = np.reshape(state["counters"], VERDICT)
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
        status = "watching" if self._counters[ARMED] else "stopped"
        return f"Monitor({status} at step {self.step}: {belief})"
