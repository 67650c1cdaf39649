"""A solution from a mesh: planes for V and the rule, and the proofs of both bounds."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from cpid._archive import Arrays, insist
from cpid._model.kernels.rule import Rules
from cpid._model.rule import constraints, rule_of
from cpid._solver.bellman.chain import width
from cpid._solver.mesh.cells import Mesh
from cpid._solver.planes.envelope import lowest
from cpid._solver.proof import Cells, MeshProof, SignalsProof
from cpid._solver.solution import Solution
from cpid._solver.verify import Check, Unproven, require
from cpid._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeshSolution(Solution):
    method: ClassVar[str] = "mesh"
    _planes_rule: Rules
    _planes: Floats
    _mesh: Mesh
    _values: Floats
    _proofs: tuple[MeshProof, ...]
    """Of `_values`, of the lower bound and of the upper."""

    @property
    def _rule(self) -> Rules:
        return self._planes_rule

    @property
    def _memory(self) -> int:
        return self._mesh.memory

    @property
    def _last_stage(self) -> int:
        return int(self._rule.spans.shape[1]) - 1

    def _value_and_gamma(self, rows: Floats) -> tuple[Floats, Ints]:
        v, gamma = np.array(self.problem._model.h(rows)), self._decide(rows, None)
        # The rule stops just where none of the planes lies below h.
        going = np.flatnonzero(gamma == 0)
        v[going] = np.minimum(v[going], lowest(self._planes, rows.take(going, axis=0)))
        return v, gamma

    def _value_lower(self, rows: Floats) -> Floats:
        return self._mesh.mean(self._mesh.locate(rows), self._values)[:, self.problem._model.size]

    def _thresholds(self) -> tuple[float, ...]:
        model, levels = self.problem._model, []
        possible = (model.regime > 0) | (model.wait_ahead > 0)
        for j in range(self.problem.M):
            g = constraints(self._rule, self._stage(None), j)
            own, against = g[:, model.regime == j + 1].min(1, keepdims=True), -g[:, possible]
            with np.errstate(all="ignore"):
                crossings = np.where(against > 0, against / (own + against), 0)
            levels.append(float(crossings.max(initial=0)))
        return tuple(levels)

    def _flaw(self) -> str | None:
        if not self.certified:
            return "there is no proof to check, as the bounds rest on a sample or an assumption"
        check, size = Check(self.problem, self.horizon), self.problem._model.size
        try:
            lower, upper = check.bracket(self._proofs)
            require(self.risk_lower, lower, f"risk_lower is above {lower:.9g}, which is proven")
            require(upper, self.risk_upper, f"risk_upper is below {upper:.9g}, which is proven")
            proven: Any = check.bounds(self._proofs[0]).at_nodes
            claimed = self._values[: len(proven), size]
            require(claimed, proven, "value_lower is above what is proven")
            if self.horizon is None:
                self._check_rule(check.bounds(self._proofs[2]).planes)
        except Unproven as failure:
            return str(failure)
        except (IndexError, ValueError):
            return "the proof does not fit the problem"
        return None

    def _check_rule(self, proven: Floats) -> None:
        """At the start and at some nodes, V and the rule must be those of the proven planes."""
        model, nodes = self.problem._model, self._mesh.nodes
        for pi in (model.start, *nodes[:: 1 + len(nodes) // 200]):
            value, h = model.V(self._planes, pi), model.h(pi)
            require(model.V(proven, pi), value * (1 + 1e-9), "value is below what is proven")
            # Rounding decides a belief that is on the boundary of Gamma.
            if not 0 < h - value <= 1e-6 * h:
                bounds = (constraints(self._rule, 0, j) @ pi for j in range(self.problem.M))
                stops = any((g >= -1e-9 * h).all() for g in bounds)
                if stops != bool(model.Gamma(self._planes, pi)):
                    raise Unproven("the rule does not stop where value equals h")

    def _parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {
            "facets": self._rule.planes[: self.problem._model.size].T,
            "spans": self._rule.spans[0],
            "planes": self._planes,
            "values": self._values,
            **self._mesh.snapshot()._asdict(),
        }
        distinct, proofs = list({id(proof): proof for proof in self._proofs}.values()), []
        for k, (cells, signals, *rest) in enumerate(distinct):
            # A proof's mesh is how the last one stood at that round.
            counts = {"nodes": len(cells.nodes), "cells": len(cells.corners)}
            made = {"detail": signals and signals.detail, "helix": signals.helix if signals else 0}
            proofs.append(counts | made | {"stages": rest[3]})
            own = dict(zip(MeshProof._fields[2:], rest, strict=True))
            own |= signals.cells._asdict() if signals else {}
            arrays |= {f"{key}.{k}": x for key, x in own.items() if isinstance(x, np.ndarray)}
        used = [list(map(id, distinct)).index(id(proof)) for proof in self._proofs]
        return {"proofs": proofs, "used": used}, arrays

    @classmethod
    def _from_parts(cls, common: dict[str, Any], own: dict[str, Any], arrays: Arrays) -> Self:
        model = common["problem"]._model
        size, m = model.stopping.shape
        facets, spans = arrays.get("facets", float, -1, size), arrays.get("spans", int, -1, m, 2)
        insist(len(spans) > 0 and spans.min() >= 0 and spans.max() <= len(facets))
        mesh = Mesh.of(cells := _read_cells(arrays, "", size))
        proofs = [_read_proof(arrays, f".{k}", cells, each) for k, each in enumerate(own["proofs"])]
        return cls(
            **common,
            _planes_rule=rule_of(model.stopping, facets, spans, common["horizon"]),
            _planes=arrays.get("planes", float, -1, size),
            _mesh=mesh,
            _values=arrays.get("values", float, len(mesh), width(size)),
            _proofs=tuple(proofs[k] for k in own["used"]),
        )


def _read_cells(arrays: Arrays, suffix: str, size: int) -> Cells:
    nodes = arrays.get(f"nodes{suffix}", float, -1, size)
    corners = arrays.get(f"corners{suffix}", np.uint32, -1, size)
    link = arrays.get(f"link{suffix}", np.uint64, len(corners))
    insist(corners.max() < len(nodes))
    return Cells(nodes, corners, link)


def _read_proof(arrays: Arrays, suffix: str, last: Cells, own: dict[str, Any]) -> MeshProof:
    """No kernel reads a proof, and `verify` trusts none of it."""
    cells = Cells(last.nodes[: own["nodes"]], *(array[: own["cells"]] for array in last[1:]))
    size, detail = last.nodes.shape[1], own["detail"]
    signals = None
    if detail is not None:
        length = int(own.get("helix", 0))
        signals = SignalsProof(int(detail), length, _read_cells(arrays, suffix, size))
    found = {
        key: arrays.any(f"{key}{suffix}") for key in ("decision", "quitting", "endless", "first")
    }
    return MeshProof(cells, signals, stages=int(own["stages"]), **found)
