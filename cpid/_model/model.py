"""The paper on one page of NumPy: the hidden chain, the posterior, and h, T, M, V and Gamma.

A Markov chain of *states* is hidden. Each state has a law for the observation, and belongs to a
*regime*: 0 before the change, and j after a change to alternative j. A *belief* pi gives each
state a probability. In the paper each regime is one state; see `Model.of_regimes`.

The methods take one belief or an array of them. `kernels.belief` has the compiled `predict`,
`update` and `h` that the solver, the simulation and the monitor run. `Solution.verify` checks the
solver with this page alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from cpid._model.hidden import HiddenChain, hidden_chain
from cpid._model.space import Space
from cpid._types import Floats, Ints

Function = Callable[[Floats], Floats]
"""From rows of beliefs to a number for each."""


class Outcomes(NamedTuple):
    """An observation that takes finitely many values x."""

    f: Floats
    """f_i(x): a row for each x, a column for each state. No row is all zeros."""
    m: Floats | float = 1.0
    """The measure m(x) against which the f_i are densities."""


class Prior(NamedTuple):
    """When the change comes, and to which alternative."""

    p0: float
    p: Floats
    """From each state of regime 0."""
    nu: Floats


class InnerChain(NamedTuple):
    """How a regime is entered, and how its states follow one another."""

    start: Floats
    transitions: Floats


@dataclass(frozen=True, eq=False)
class Model:
    """States are listed in the order of their regimes. The change is certain, and final."""

    start: Floats
    """The belief before any observation."""
    transitions: Floats
    """Row i holds the chances of the next state, from state i."""
    running: Floats
    """The cost of going on in each state: 0 before the change, and then its alternative's c."""
    stopping: Floats
    """a_ij: the cost of stopping in state i with decision j + 1. It is 0 if that is i's regime."""
    regime: Ints
    space: Space
    """The law of the observation in each state."""

    @classmethod
    def of_regimes(
        cls, prior: Prior, inner: Sequence[InnerChain], c: Floats, a: Floats, space: Space
    ) -> Self:
        """Section 2: the chain leaves regime 0 with chance p, for regime j with chance nu_j.

        Otherwise it moves within its regime.
        """
        (p0, p, nu), sizes = prior, [len(chain.start) for chain in inner]
        regime, before = np.repeat(np.arange(len(a)), sizes), sizes[0]
        transitions = np.zeros((len(regime), len(regime)))
        for r, chain in enumerate(inner):
            transitions[np.ix_(regime == r, regime == r)] = chain.transitions
        entry = np.concatenate([w * chain.start for w, chain in zip(nu, inner[1:], strict=True)])
        transitions[:before] *= 1 - p[:, None]
        transitions[:before, before:] = p[:, None] * entry
        start = np.concatenate([(1 - p0) * inner[0].start, p0 * entry])
        return cls(start, transitions, np.append(0.0, c)[regime], a[regime], regime, space)

    def predict(self, pi: Floats) -> Any:
        """The chances of the next state, before its observation."""
        # Adding in the order of the states, here and in `update`, gives the kernels' last digits.
        return sum(pi[..., i, None] * row for i, row in enumerate(self.transitions))

    def update(self, pi: Floats, f: Floats) -> tuple[Floats, Floats]:
        """Equation (4): the next belief D_i / D when the likelihoods are f, and D itself.

        Where pi rules the observation out, D is 0 and the next belief is in proportion to f.
        """
        joint = self.predict(pi) * f
        D = joint.cumsum(-1)[..., -1:]
        with np.errstate(all="ignore"):
            return np.where(D > 1e-280, joint * (1 / D), f / f.cumsum(-1)[..., -1:]), D[..., 0]

    def h(self, pi: Floats) -> Any:
        """The cost of stopping now with the best decision: the least h_j(pi)."""
        # NumPy's own `min` is slow along a short last axis.
        return reduce(np.minimum, np.moveaxis(pi @ self.stopping, -1, 0))

    def T(self, g: Function, pi: Floats, x: Outcomes) -> Any:
        """Equation (3): the mean of g at the next belief."""
        after, D = self.update(pi[..., None, :], x.f)
        return (x.m * D * g(after.reshape(-1, self.size)).reshape(D.shape)).sum(-1)

    def M(self, g: Function, pi: Floats, x: Outcomes) -> Any:
        """Stop, or pay for one more step and then g. The value function solves V = M V."""
        return np.minimum(self.h(pi), pi @ self.running + self.T(g, pi, x))

    def back_up(self, planes: Floats, f: Floats) -> Any:
        """M's second term for strategies: observe x, then follow the one with planes[..., x, :].

        A strategy's *plane* alpha is its cost from each state, so its risk from pi is alpha . pi.
        The rows of f are the probabilities of the x.
        """
        after = np.einsum("xi,...xi->...i", f, planes)
        return self.running + np.einsum("ij,...j->...i", self.transitions, after)

    def V(self, planes: Floats, pi: Floats) -> Any:
        """The value function, bounded from above: stop, or follow the best of these strategies."""
        return np.minimum(self.h(pi), (pi @ planes.T).min(-1, initial=np.inf))

    def Gamma(self, planes: Floats, pi: Floats) -> Any:
        """j where pi is in Gamma^(j), so that the rule stops and announces j; otherwise 0."""
        return np.where(self.V(planes, pi) < self.h(pi), 0, 1 + (pi @ self.stopping).argmin(-1))

    def by_regime(self, pi: Floats) -> Floats:
        """The probability of each regime."""
        return np.add.reduceat(pi, self.hidden.first_states, axis=-1)

    @property
    def size(self) -> int:
        return len(self.regime)

    @cached_property
    def least_c(self) -> float:
        """The least cost of a step of delay, which limits how long a rule can afford to wait."""
        return float(self.running[self.regime > 0].min())

    @cached_property
    def hidden(self) -> HiddenChain:
        """What follows from the transitions, such as the mean wait for the change."""
        return hidden_chain(self.transitions, self.regime)

    @property
    def wait_ahead(self) -> float:
        """The paper's 1 / p, or 0 if the change has surely come before the start."""
        return float(self.start @ self.hidden.unchanged > 0) / self.hidden.hazard
