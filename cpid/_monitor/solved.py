"""The belief of a solved rule, whose inputs are its problem's observations."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np

from cpid._model.kernels.likelihood import NO_LAWS
from cpid._model.problem import Problem
from cpid._model.space import Space
from cpid._monitor import kernel
from cpid._monitor.belief import Belief, Impossible, Verdict
from cpid._monitor.kernel import ARMED, BEST, HELD, ORIGIN, PI, SAVED, VERDICT, WHEN
from cpid._solver.solution import Solution
from cpid._types import Floats, Sparse

NO_TRACE = np.empty((0, 0))


class SolvedBelief(Belief):
    """Its regimes exclude one another, so one alarm is held at a time."""

    def __init__(self, solution: Solution) -> None:
        self._problem, self._model = solution.problem, solution.problem._model
        size, hidden = self._model.size, self._model.hidden
        self.memory, self.counters = np.zeros((2 * SAVED, size)), np.zeros(VERDICT + 1, np.int64)
        self.watch = kernel.Watch(
            solution._rule,
            hidden.arrivals,
            hidden.states_before,
            _held_chain(self._problem),
            self._problem._space.densities or NO_LAWS,
            self.memory,
            self.counters,
            np.empty((size + 1, kernel.CHUNK)),
        )
        self.at_once = solution.decide(self._model.start)
        self.reset()

    def copy(self) -> Self:
        other = super().copy()
        other.watch = self.watch._replace(memory=other.memory, counters=other.counters)
        return other

    def take(self, inputs: Floats, trace: Floats | None) -> int:
        if self.at_once and self.armed:
            self.counters[VERDICT] = self.at_once
            return 0
        x, watch, space = inputs[: 16 * kernel.CHUNK], self.watch, self._problem._space
        gaps = np.isnan(x) if x.shape[1] > 1 and not self._problem._scoring else None
        if space.densities is None or (gaps is not None and (gaps.any(1) & ~gaps.all(1)).any()):
            x, ratios = _ratios(space, x[: kernel.CHUNK])
            watch.ratios[:, : len(x)], watch = ratios, watch._replace(laws=NO_LAWS)
        beliefs = NO_TRACE if trace is None else np.empty((len(x), self._model.size))
        taken = kernel.watch(watch, x, beliefs)
        if trace is not None:
            trace[:taken] = self._model.by_regime(beliefs[:taken])
        if (verdict := self.counters[VERDICT]) in (kernel.IMPOSSIBLE, kernel.RULED_OUT):
            self.counters[VERDICT] = 0
            raise Impossible(taken, ruled_out=verdict == kernel.RULED_OUT)
        return taken

    def settle(self, *, restart: bool, hold: bool) -> Verdict | None:
        if not (decision := int(self.counters[VERDICT])):
            return None
        self.counters[VERDICT] = 0
        if decision == kernel.RECOVERED:
            (recovery,) = self.held()
            self.reset()
            return recovery
        own = self._model.regime == decision
        state = int(np.where(own, self.memory[PI if self.counters[HELD] else BEST], -1).argmax())
        alarm = Verdict(
            decision, True, (), tuple(self.posterior.tolist()), self._change_step(state)
        )
        self.counters[ARMED] = 0
        if hold:
            self.hold(decision, ())
        elif restart:
            self.reset()
        return alarm

    def _change_step(self, state: int) -> int:
        """A change that came before a reset is first seen in the row after it."""
        origin = int(self.counters[ORIGIN])
        return min(max(int(self.memory[WHEN, state]), origin + (origin > 0)), self.step)

    def reset(self) -> None:
        self.memory[PI] = self.memory[BEST] = self._model.start
        self.memory[WHEN] = self.counters[ORIGIN] = self.step
        self.counters[ARMED], self.counters[HELD] = 1, 0

    @property
    def posterior(self) -> Floats:
        return self._model.by_regime(self.memory[PI])

    @property
    def armed(self) -> bool:
        return bool(self.counters[ARMED])

    def held(self) -> list[Verdict]:
        return [Verdict(int(self.counters[HELD]), False)] * bool(self.counters[HELD])

    def hold(self, regime: int, columns: tuple[int, ...]) -> None:
        """The alarm is taken at its word, so that only new evidence can end it."""
        named = self.memory[PI] * (self._model.regime == regime)
        self.memory[PI] = named / named.sum() if named.any() else self._problem._entries[regime]
        self.counters[ARMED], self.counters[HELD] = 0, regime

    def change_steps(self) -> set[int]:
        return set(
            map(self._change_step, range(self._model.hidden.states_before, self._model.size))
        )

    def state(self) -> dict[str, Any]:
        counters, held = self.counters[:HELD].tolist(), int(self.counters[HELD])
        return {"counters": counters, "held": held, "beliefs": self.memory[:SAVED].tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        beliefs = np.array(state["beliefs"], float).reshape(self.memory[:SAVED].shape)
        self._problem._beliefs(beliefs[PI])
        self.memory[:SAVED] = beliefs
        self.counters[:HELD] = np.reshape(state["counters"], HELD)
        self.counters[HELD] = range(self._problem.M + 1).index(state.get("held", 0))


def _held_chain(problem: Problem) -> kernel.Hold:
    model = problem._model
    within = np.zeros((model.size, model.size))
    ends = np.append(model.hidden.first_states, model.size).astype(np.int64)
    for first, stop, chain in zip(ends, ends[1:], problem._inner, strict=False):
        within[first:stop, first:stop] = chain.transitions
    # Trained rules of the first format go on giving the alarms that they always gave.
    extra = getattr(problem._scoring, "while_held", None)
    if extra is not None and len(extra) == model.size - 1:
        within *= np.exp(np.append(0, extra.clip(max=10)))
    entries, trained = np.append(1, problem.nu) @ problem._entries, bool(problem._scoring)
    return kernel.Hold(Sparse.of(within.T), entries, ends, extra is None, trained and extra is None)


def _ratios(space: Space, x: Floats) -> tuple[Floats, Floats]:
    """Where no kernel can find them. Rows with gaps get those of the values that are there."""
    ratios, possible = space.ratios(np.nan_to_num(x))
    x, there = x.copy(), ~np.isnan(x)
    for kept in np.unique(there[there.any(1) & ~there.all(1)], axis=0):
        rows, own = (there == kept).all(1), _marginal(space, tuple(kept.tolist()))
        ratios[:, rows], possible[rows] = own.ratios(np.nan_to_num(x[rows][:, kept]))
        x[np.ix_(rows, ~kept)] = 0
    return x, np.vstack([ratios, np.where(possible, 0, -np.inf)])


@lru_cache(maxsize=32)
def _marginal(space: Space, kept: tuple[bool, ...]) -> Space:
    from cpid._model.families.multivariate_normal import MultivariateNormal

    laws: Any = space.laws
    which = np.flatnonzero(kept)
    return Space(
        [
            MultivariateNormal(
                mean=np.take(law.mean, which).tolist(),
                cov=np.array(law.cov)[np.ix_(which, which)].tolist(),
            )
            for law in laws
        ]
    )
