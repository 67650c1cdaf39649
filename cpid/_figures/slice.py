"""The beliefs that a picture can show: those that only two, three or four regimes share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._figures.style import INK, literal
from cpid._model.rule import constraints
from cpid._simulation.sample import sample_path
from cpid._simulation.slices import corners
from cpid._solver.solution import Solution
from cpid._types import Floats, Ints

# A region that begins beyond this posterior is too thin to see. The report has the same number.
_SLIVER = 0.95
_TRIES = 50


class Slice:
    """Its beliefs have an entry for each corner. Hidden states have the shares of `corners`."""

    def __init__(
        self, solution: Solution, face: Sequence[int] | None, steps_left: int | None = None
    ) -> None:
        problem = solution.problem
        if face is None:
            regimes = list(range(problem.is_hypothesis_test, problem.M + 1))
            face = regimes if len(regimes) <= (3 if solution.tuned else 4) else regimes[:3]
        elif not (len(set(face)) == len(face) in (2, 3) and set(face) <= set(range(problem.M + 1))):
            raise InputError(
                f"face: must be two or three different regimes, by number from 0 to {problem.M}"
            )
        self.solution, self.corners, self.steps_left = solution, list(face), steps_left
        self.names = [literal(problem.names[i]) for i in face]
        self.vertices = corners(solution)[self.corners]
        self.has_planes = not solution.tuned
        self.is_whole = set(range(problem.p0 == 1, problem.M + 1)) <= set(face)
        """Whether it leaves out no regime that can occur."""

    def note_if_trained(self, ax: Any) -> None:
        """Say so if the picture is not of the user's own problem."""
        if self.solution.problem._scoring:
            note = "A trained rule: this shows an idealised problem of scores, not your rows"
            ax.text(0.5, -0.17, note, transform=ax.transAxes, ha="center", fontsize="x-small")

    def decide(self, beliefs: Floats) -> Ints:
        return np.asarray(self.solution.decide(beliefs @ self.vertices, self.steps_left))

    def constraints(self, j: int) -> Floats:
        """Rows g such that the rule announces j where every g . pi >= 0, if it `has_planes`."""
        stage = self.solution._stage(self.steps_left)
        return np.asarray(constraints(self.solution._rule, stage, j - 1) @ self.vertices.T)

    def thresholds(self) -> list[float]:
        """Those of its alternatives, but for any that is 0 or 1."""
        levels = self.solution.thresholds
        return [levels[j - 1] for j in self.corners if j and 0 < levels[j - 1] < 1]

    def has_slivers(self) -> bool:
        return self.steps_left is None and max(self.thresholds(), default=0) > _SLIVER

    def draw_path(self, ax: Any, seed: int | None, place: Callable[[Floats], Floats]) -> None:
        """Draw a simulated path that sees the change, if paths stay in this slice."""
        problem = self.solution.problem
        stays = self.is_whole and len(problem.start) == problem.M + 1
        if seed is None or self.steps_left is not None or not stays:
            return
        for number in range(_TRIES):
            path = sample_path(self.solution, seed, number)
            if path.theta < len(path.beliefs) - 1 or len(path.beliefs) > 20_000:
                break
        points, last = place(path.beliefs[:, self.corners]), len(path.beliefs) - 1
        ax.plot(*points.T, color=INK, lw=0.7, marker=".", ms=3 * (last < 200), zorder=4)
        if path.theta <= last:
            label = f"change at step {path.theta}"
            ax.plot(*points[[path.theta]].T, "o", mfc="white", mec=INK, zorder=5, label=label)
        if path.stopped:
            ax.plot(*points[[-1]].T, "s", color=INK, ms=5, zorder=5, label=f"alarm at step {last}")
        if path.stopped or path.theta <= last:
            ax.legend(
                title=f"a path to {literal(problem.names[path.mu])}",
                loc="upper left",
                frameon=False,
                fontsize="x-small",
                title_fontsize="x-small",
                handletextpad=0.2,
                borderaxespad=0.1,
                alignment="left",
            )
