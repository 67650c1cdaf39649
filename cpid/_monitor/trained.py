"""The belief of a trained rule, whose inputs are evidence and whose decision is thresholds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpid._evidence.detector import Detector
from cpid._evidence.thresholds import (
    AGAINST,
    ARMED,
    STEP,
    VERDICT,
    WHEN,
    R,
    fresh_belief,
    watch,
)
from cpid._monitor.belief import Belief, Verdict
from cpid._types import Floats


class TrainedBelief(Belief):
    """An alarm is held for each state, so the others go on being watched."""

    def __init__(self, detector: Detector) -> None:
        self.detector, self.memory = detector, fresh_belief(len(detector.regimes))
        self.counters = np.zeros(VERDICT + 1, np.int64)
        self.counters[ARMED] = 1

    def take(self, inputs: Floats, trace: Floats | None) -> int:
        if trace is None:
            return watch(self.detector.packed, self.memory, self.counters, inputs)
        watch(self.detector.packed, self.memory, self.counters, inputs[:1])
        trace[0] = self.posterior
        return 1

    def settle(self, *, restart: bool, hold: bool) -> Verdict | None:
        if not (verdict := int(self.counters[VERDICT])):
            return None
        own, state, self.counters[VERDICT] = self.detector, abs(verdict) - 1, 0
        if verdict < 0:
            self._forget(state)
            return self._recovery(state)
        # States that are half way to an alarm have moved too, if less.
        height = np.log(self.memory[R].clip(1)) / own.thresholds.log_threshold.clip(1)
        order = [state, *(s for s in np.argsort(-height, kind="stable") if height[s] >= 0.5)]
        columns = tuple(dict.fromkeys(k for k in own.watches[order].tolist() if k >= 0))
        alarm = Verdict(
            regime=int(own.regimes[state]),
            is_alarm=True,
            columns=columns if own.watches[state] >= 0 else (),
            # Beside alarms that are held, it is the belief about a further change.
            posterior=tuple(self._posterior(self.memory[R]).tolist()),
            change_step=int(self.memory[WHEN, state]),
        )
        if hold:
            self._forget(own.thresholds.group == own.thresholds.group[state], held_too=False)
            # One alarm stands for all the columns in which its regime shows.
            together = [s for s in order if own.regimes[s] == alarm.regime]
            self._forget(together)
            self.memory[AGAINST, together] = 0
        elif restart:
            self.reset()
        else:
            self.counters[ARMED] = 0
        return alarm

    def _forget(self, states: Any, *, held_too: bool = True) -> None:
        states = states if held_too else states & (self.memory[AGAINST] < 0)
        self.memory[:, states] = fresh_belief(self.memory.shape[1])[:, states]

    def _recovery(self, state: int) -> Verdict:
        column = int(self.detector.watches[state])
        return Verdict(int(self.detector.regimes[state]), False, (column,) * (column >= 0))

    def reset(self) -> None:
        self._forget(slice(None))
        self.counters[ARMED] = 1

    @property
    def posterior(self) -> Floats:
        """A held alarm is taken at its word, less the evidence against it."""
        against = self.memory[AGAINST]
        threshold = np.exp(self.detector.thresholds.log_threshold.clip(max=200) + 7 - against)
        return self._posterior(np.where(against < 0, self.memory[R], threshold))

    def _posterior(self, states: Floats) -> Floats:
        odds = states @ self.detector.shares
        odds[0] = 1
        return np.asarray(odds / odds.sum())

    @property
    def armed(self) -> bool:
        return bool(self.counters[ARMED])

    def held(self) -> list[Verdict]:
        return [self._recovery(int(state)) for state in np.flatnonzero(self.memory[AGAINST] >= 0)]

    def hold(self, regime: int, columns: tuple[int, ...]) -> None:
        own = self.detector
        self.memory[AGAINST, (own.regimes == regime) & np.isin(own.watches, [-1, *columns])] = 0

    def change_steps(self) -> set[int]:
        return set(self.memory[WHEN].astype(int).tolist())

    def state(self) -> dict[str, Any]:
        return {"counters": self.counters[:VERDICT].tolist(), "beliefs": self.memory.tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.counters[:VERDICT] = np.reshape(state["counters"], VERDICT)
        self.memory[:] = np.reshape(state["beliefs"], self.memory.shape)
        if not (np.isfinite(self.memory).all() and self.counters[STEP] >= 0):
            raise ValueError
