"""One stream's belief and decision. There are two kinds: of a solved rule, and of thresholds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from cpid._types import Floats, Ints


class Verdict(NamedTuple):
    regime: int
    is_alarm: bool
    """Otherwise it is a recovery."""
    columns: tuple[int, ...] = ()
    """Those that the rule itself has singled out."""
    posterior: tuple[float, ...] = ()
    change_step: int = 0


class Impossible(Exception):
    """The row after those that were `taken` cannot be."""

    def __init__(self, taken: int, *, ruled_out: bool) -> None:
        self.taken, self.ruled_out = taken, ruled_out


class Belief(ABC):
    """All that changes is in `memory` and `counters`, whose first entry counts the steps."""

    memory: Floats
    counters: Ints
    at_once = 0
    """The decision before any observation."""

    @property
    def step(self) -> int:
        return int(self.counters[0])

    def copy(self) -> Self:
        other = copy.copy(self)
        other.memory, other.counters = self.memory.copy(), self.counters.copy()
        return other

    def follow(self, inputs: Floats, *, restart: bool, hold: bool) -> Iterator[tuple[int, Verdict]]:
        """The row of each verdict."""
        done = 0
        while done < len(inputs):
            try:
                done += self.take(inputs[done:], None)
            except Impossible as error:
                raise Impossible(done + error.taken, ruled_out=error.ruled_out) from None
            if verdict := self.settle(restart=restart, hold=hold):
                yield done - 1, verdict

    @abstractmethod
    def take(self, inputs: Floats, trace: Floats | None) -> int:
        """Take rows up to a verdict, and say how many. `trace` gets the posterior after each."""

    @abstractmethod
    def settle(self, *, restart: bool, hold: bool) -> Verdict | None:
        """Act on the verdict that `take` reached, if it reached one."""

    @abstractmethod
    def reset(self) -> None: ...

    @property
    @abstractmethod
    def posterior(self) -> Floats: ...

    @property
    @abstractmethod
    def armed(self) -> bool: ...

    @abstractmethod
    def held(self) -> list[Verdict]:
        """The recovery that would end each alarm that is held."""

    @abstractmethod
    def hold(self, regime: int, columns: tuple[int, ...]) -> None:
        """Hold an alarm that another rule raised."""

    @abstractmethod
    def change_steps(self) -> set[int]:
        """Those at which a change may turn out to have come."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> None: ...


def to_json(numbers: Floats) -> list[Any]:
    """JSON has no NaN and no infinity. NumPy reads these back as floats."""
    finite = np.isfinite(numbers)
    return (
        numbers if finite.all() else np.where(finite, numbers.astype(object), numbers.astype(str))
    ).tolist()
