"""What follows from a model's transitions. Models that differ only in costs share it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpid._types import Floats, Ints, Sparse


class HiddenChain(NamedTuple):
    first_states: Ints
    """Of each regime."""
    states_before: int
    """The number of states of regime 0."""
    unchanged: Floats
    """1 for each of those, and 0 for the others."""
    jumps: Floats
    """The transitions to another state."""
    leaving: Ints
    """The states that have any."""
    arrivals: Sparse
    """The transitions as kernels read them: for each state, those that lead to it."""
    wait: Floats
    """The mean number of steps from each state to the change: 1 / p for the paper's state 0."""
    hazard: float
    """The paper's p; in general, one over the longest `wait`."""


def hidden_chain(transitions: Floats, regime: Ints) -> HiddenChain:
    return _derive(transitions.tobytes(), tuple(regime.tolist()))


@lru_cache(maxsize=16)
def _derive(numbers: bytes, regimes: tuple[int, ...]) -> HiddenChain:
    size, before, regime = len(regimes), regimes.count(0), np.array(regimes)
    transitions, wait = np.frombuffer(numbers).reshape(size, size), np.zeros(size)
    jumps = transitions * (1 - np.eye(size))
    # Each diagonal entry of I - transitions is found as a sum, as 1 - (1 - p) would round.
    equations = np.diag(jumps.sum(1)) - jumps
    wait[:before] = np.linalg.solve(equations[:before, :before], np.ones(before))
    return HiddenChain(
        first_states=regime.searchsorted(np.arange(regimes[-1] + 1)),
        states_before=before,
        unchanged=np.asarray(regime == 0, float),
        jumps=jumps,
        leaving=np.flatnonzero(jumps.any(1)),
        arrivals=Sparse.of(transitions.T),
        wait=wait,
        hazard=float(1 / wait.max()),
    )
