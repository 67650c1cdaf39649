"""A second check of a solution's bounds, by the plain equations of `Model` and no kernel.

The solver's proofs are hints that are not trusted. From them and the problem's own laws, this finds
the bounds on R* that follow, and requires the solution to claim no more. docs/method.md says why
each inequality gives a bound.
"""

from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import Signals, directions, whole_signals
from cpid._model.helix import helix
from cpid._model.model import Function, Model, Outcomes
from cpid._model.problem import Problem
from cpid._solver.constants import HELIX_START
from cpid._solver.planes.exact import is_short
from cpid._solver.proof import (
    Cells,
    MeshProof,
    SignalsProof,
    cut_off_loss,
    interpolation,
    is_free,
)
from cpid._types import Floats

# The two sides of an inequality are summed in different orders here and in the solver.
_ROUNDING = 1e-12


class Unproven(Exception):
    """Says which inequality fails."""


class Bounds(NamedTuple):
    """What a proof shows."""

    lower: float
    """On R*."""
    planes: Floats
    """Of real strategies, so each bounds V from above."""
    at_nodes: Floats
    """A lower bound on V at a mesh's nodes."""


def require(smaller: Any, larger: Any, claim: str) -> None:
    if not np.all(smaller <= larger + _ROUNDING * np.abs(larger) + 1e-280):
        raise Unproven(claim)


class Check:
    """The bounds that proofs give for one problem."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.model, self.horizon = problem._model, horizon
        self._checked: dict[int, Bounds] = {}

    def bracket(self, proofs: tuple[MeshProof, ...]) -> tuple[float, float]:
        """The narrowest bracket that they give."""
        model, found = self.model, [self.bounds(proof) for proof in proofs]
        lower = max(each.lower for each in found)
        upper = min(float(model.V(each.planes, model.start)) for each in found)
        if self.horizon is None:
            return lower, 0.0 if is_free(model) else upper
        if is_short(model, self.horizon) and (signals := whole_signals(model.space)):
            poorer = Outcomes(signals.poorer[signals.poorer.any(1)])
            lower = max(lower, self._listed(Outcomes(*signals[:2]), self.horizon))
            upper = min(upper, self._listed(poorer, self.horizon))
        return lower, upper

    def _listed(self, x: Outcomes, steps: int) -> float:
        """(M^steps h) at the start, by listing every history."""

        def value(left: int) -> Function:
            return lambda pi: self.model.M(value(left - 1), pi, x) if left else self.model.h(pi)

        return float(value(steps)(self.model.start))

    def bounds(self, proof: MeshProof) -> Bounds:
        if id(proof) not in self._checked:
            self._checked[id(proof)] = self._on_mesh(proof)
        return self._checked[id(proof)]

    def _on_mesh(self, proof: MeshProof) -> Bounds:
        model, nodes, size = self.model, proof.cells.nodes, self.model.size
        signals = _signals(model, proof.signals)
        richer = Outcomes(signals.direction, signals.mass)
        successors = _means(
            proof.cells, model.update(nodes[:, None], richer.f)[0].reshape(-1, size)
        )
        stopping, quits = model.stopping.T[proof.decision], proof.quitting.clip(0, 1)[:, None]

        def M(v: Floats) -> Any:
            return model.M(lambda _: successors @ v, nodes, richer)

        def going_on(planes: Floats) -> Any:
            after = (successors @ planes).reshape(len(nodes), -1, size)
            return (1 - quits) * model.back_up(after, signals.poorer) + quits * stopping

        lower, found = np.zeros(len(nodes)), [model.stopping.T]
        if proof.endless is not None:
            planes, lower = proof.endless[:, :size], proof.endless[:, size]
            require(np.abs(proof.endless), 1e300, "the values at the nodes are not all finite")
            require(lower, M(lower), "the lower bound v is above M v at some node")
            stops = (planes >= stopping).all(1, keepdims=True)
            require(0, planes, "a plane is below 0")
            backups = np.where(stops, stopping, going_on(planes))
            require(backups, planes, "a plane is below the cost of its own strategy")
            found.append(planes + (0 if self.horizon is None else self._cut_off()))
        if proof.first is not None and self.horizon is not None:
            require(proof.stages, self.horizon, "the proof has more stages than the horizon")
            v, planes = model.h(nodes), stopping
            for stage in range(1, proof.stages + 1):
                v = M(v)
                planes = np.where((proof.first <= stage)[:, None], going_on(planes), stopping)
            found.append(planes)
            lower = v if proof.stages == self.horizon else lower

        def between_nodes(pi: Floats) -> Any:
            return _means(proof.cells, pi) @ lower

        # M of a lower bound is one too, and can show that stopping at once is best.
        at_start = between_nodes(model.start[None])[0], model.M(between_nodes, model.start, richer)
        return Bounds(float(max(at_start)), np.vstack(found), lower)

    def _cut_off(self) -> float:
        return min(cut_off_loss(self.model, self.horizon or 0), 1e300)


def _means(cells: Cells, points: Floats) -> Any:
    """`interpolation`, checked: a concave function is above it, and its rows are chances."""
    matrix = interpolation(cells, points)
    back = matrix @ cells.nodes
    require(0, np.minimum(matrix.data.min(initial=0), cells.nodes.min()), "a weight is below 0")
    require(np.abs(cells.nodes.sum(1) - 1), _ROUNDING, "a node is not a belief")
    require(np.abs(back - points), _ROUNDING * points, "a point is not the mean of its corners")
    return matrix


def _signals(model: Model, source: SignalsProof | None) -> Signals:
    """Make the signals again from the laws. Splitting adds information, and chance loses some."""
    if source is None:
        if (whole := whole_signals(model.space)) is None:
            raise Unproven("the proof is for discrete laws")
        return whole
    detail, count, cells = source
    if not 0 <= count <= max(detail, HELIX_START):
        raise Unproven("the helix has more signals than there are bins")
    wound, (richer, poorer, certified, _) = helix(model.space, detail, count)
    if not certified:
        raise Unproven("these laws have no certified bins")
    mass = _means(cells, directions(richer)).T @ richer.sum(1)
    reported = _means(cells, directions(poorer)).T @ poorer
    used = (mass > 0) | reported.any(1)
    signals = wound.joined(Signals(cells.nodes[used], mass[used], reported[used]))
    for laws in (signals.mass @ signals.direction, signals.poorer.sum(0)):
        require(np.abs(laws - 1), 1e-9, "the signals' probabilities do not sum to 1")
    return signals
