"""Where a mesh causes the gap between the bounds, and halving those cells.

Let alpha_u be the upper bound's plane at node u, and call (alpha_u - alpha_v) . (v - u) the length
of the edge (u, v): it is V's curvature along it. A point with weights w on its cell's corners adds
the sum over edges of w_u w_v length to the gap each time the chain passes through it. Weighted by
the expected numbers of passes, these terms add up to the whole gap.

The cells with the largest sums are halved across their longest edge, which makes them thin in the
directions where V bends and leaves them long where it is flat. All of this only steers the solver:
no bound depends on it.
"""

import numpy as np

from cpid._solver.kernels.bisection import (
    Errors,
    Marking,
    Traffic,
    group_points,
    halve_all,
    measure,
    plan_halving,
    smooth,
)
from cpid._solver.mesh.cells import Mesh, longer
from cpid._types import Floats


class ErrorEstimate:
    """The gap that a mesh causes, cell by cell."""

    def __init__(self, mesh: Mesh, alphas: Floats, traffic: tuple[Traffic, Traffic]) -> None:
        """Any columns of `alphas` beyond the planes are ignored."""
        self._mesh, self._traffic, size = mesh, traffic, len(mesh.tree.size)
        lanes = (0,) * (4 if size <= 4 else 8 if size <= 8 else 24)
        tangents = np.zeros((len(mesh), 2, len(lanes)))
        tangents[:, 0, :size], tangents[:, 1, :size] = mesh.nodes, alphas[:, :size]
        of_cells = np.zeros(mesh.cells), np.zeros((mesh.cells, 2), np.uint32)
        self._errors = Errors(lanes, tangents, *of_cells, np.empty((0, size)), np.empty(0))
        self.total: float = measure(mesh.tree, self._errors, traffic)

    def halve_worst(self, factor: float, growth: float, marking: Marking) -> bool:
        """Halve cells until the gap should shrink by `factor`, or nodes have grown by `growth`.

        Returns whether any cell was halved.
        """
        mesh, errors = self._mesh, self._errors
        cells_before, most_nodes = mesh.cells, int(growth * len(mesh)) + 8
        most_halvings = 0.4 * most_nodes / len(mesh) * mesh.cells
        leaves, size = np.flatnonzero(mesh.tree.link[: mesh.cells] == 0), len(mesh.tree.size)
        np.abs(errors.error, out=errors.error)
        if marking.prior_count:
            smooth(mesh.tree, errors, leaves, marking.prior_count, np.zeros((len(mesh), 2)))
        bar, halvings = plan_halving(errors.error.take(leaves), size, factor, most_halvings)
        mesh.reserve(most_nodes, 0)
        # Few of the points are kept, and memory that is never written to costs nothing.
        points = 1 + sum(len(passes) for _, passes in self._traffic)
        tangents, weight = longer(errors.tangents, most_nodes), np.empty((points, size))
        errors = errors._replace(tangents=tangents, weight=weight, passes=np.empty(points))
        group_points(errors, self._traffic, marking.prior_count, bar * marking.closing)
        for closing in (False, True):
            least = bar * (marking.closing if closing else 1)
            while mesh.cells + 2 > len(errors.error) or not halve_all(
                mesh.tree, errors, least, closing, marking
            ):
                room = mesh.cells + max(int(4 * halvings), mesh.cells // 4) + 64
                mesh.reserve(0, room)
                span, error = longer(errors.span, room), longer(errors.error, room)
                errors, halvings = errors._replace(span=span, error=error), 0
        return mesh.cells > cells_before
