"""A rule of the user's own, which takes a step on all of a batch's paths at once."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._jit import entry_point
from cpid._model.problem import Problem
from cpid._paths.kernels.batch import advance_all
from cpid._paths.sampler import Sampler
from cpid._simulation.kernels.own import settle
from cpid._simulation.kernels.sums import Ledger
from cpid._simulation.tally import Tally, prices_of
from cpid._types import Floats, Ints


@dataclass(frozen=True)
class OwnRule:
    """It never sees the belief. Only where a horizon or the cap ends a path does that decide."""

    problem: Problem
    name: str
    horizon: int
    cap: int
    rule: Any
    slowness = 10
    """About how many times as long a step takes as a compiled one."""

    def tally(self, sampler: Sampler, first: int, count: int, columns: int = 0) -> Tally:
        paths, a = sampler.paths(first, count, keep_x=True), self.problem._model.stopping
        ledger = Ledger.of(prices_of([self.problem]), count, columns)
        state, step = self._call("start", count), 0
        decisions: Ints = np.zeros(count, np.int64)
        with sampler.feeding(paths) as source:
            advance = entry_point(advance_all, source, paths, count, step)
            finish = entry_point(settle, paths, decisions, step, 0, a, ledger)
            while True:
                forced = 1 if step >= self.horizon else -(step >= self.cap)
                if forced or decisions.any():
                    count = finish(paths, decisions, step, forced, a, ledger)
                    state = self._select(state, decisions[:count], len(decisions))
                step += 1
                if not count or not advance(source, paths, count, step):
                    break
                state, decisions = self._step(state, paths.x[:count], step)
        return Tally.of(ledger)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self.rule, method)(*arguments)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"rules.{self.name}: its `{method}` raised {reason}") from error

    def _step(self, state: Any, x: Floats, step: int) -> tuple[Any, Ints]:
        shown = x[:, 0].copy() if x.shape[1] == 1 else x.copy()
        if symbols := self.problem._space.symbols:
            # Another truth may have symbols that the problem does not know.
            shown = np.array([*symbols, None], object)[shown.astype(int).clip(-1)]
        answer, m = self._call("step", state, shown), self.problem.M
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            given = f"a {type(answer).__name__}"
        elif (decisions := _array(answer[1])).shape != (len(x),):
            given = f"decisions of shape {decisions.shape} for {len(x)} paths"
        elif decisions.dtype.kind not in "biuf":
            given = f"decisions of type {decisions.dtype}"
        elif not (
            valid := (decisions >= 0) & (decisions <= m) & (decisions == np.rint(decisions))
        ).all():
            given = f"the decision {decisions[~valid][0]}"
        else:
            return answer[0], decisions.astype(np.int64)
        raise InputError(
            f"rules.{self.name}: its `step` must return the state, and a whole number from 0 to "
            f"{m} for each path; at step {step} it gave {given}"
        )

    def _select(self, state: Any, places: Ints, count: int) -> Any:
        """The state of the paths that go on. A lone number or None belongs to them all."""
        if state is None or np.isscalar(state) or getattr(state, "shape", None) == ():
            return state
        if isinstance(state, np.ndarray) and len(state) == count:
            return state[places]
        if isinstance(state, Mapping):
            return {key: self._select(part, places, count) for key, part in state.items()}
        if isinstance(state, tuple | list):
            parts = [self._select(part, places, count) for part in state]
            return getattr(state, "_make", type(state))(parts)
        if hasattr(state, "__dict__") and not hasattr(state, "shape"):
            state = copy.copy(state)
            vars(state).update(self._select(vars(state), places, count))
            return state
        given = f"shape {state.shape}" if isinstance(state, np.ndarray) else type(state).__name__
        raise InputError(
            f"rules.{self.name}: its state must be a NumPy array whose first axis is the {count} "
            f"paths, or a tuple or dict of those, not one of {given}"
        )


def _array(given: Any) -> np.ndarray:
    try:
        return np.asarray(given)
    except ValueError:  # Its rows are of unequal lengths.
        return np.asarray(given, object)
