"""Bounds on R*, with what proves them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from cpid._model.problem import Problem
from cpid._solver.mesh import Mesh
from cpid._types import Floats

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Bracket:
    """lower <= R* <= upper."""

    lower: float
    upper: float
    certified: bool
    doubt: float
    """What each bound allows for the sampling of the laws."""
    mesh: Mesh
    values: Floats
    """At the mesh's nodes."""
    planes: Floats
    """Those of the nodes that continue."""
    stages: Callable[[], Iterator[Floats]] | None
    """With a horizon: gives the planes for 1, 2, ... steps left."""

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.upper if self.upper else 0.0

    def meets(self, rtol: float, problem: Problem) -> bool:
        return self.width <= rtol or self.upper <= negligible(problem)


def negligible(problem: Problem) -> float:
    """A risk below this is zero as far as floating point can tell."""
    return float(_NEGLIGIBLE * min(problem.c, problem.a.max()))


def better(old: Bracket | None, new: Bracket) -> Bracket:
    """The higher lower bound with the lower upper bound."""
    if old is None:
        return new
    best = new if new.upper <= old.upper * (1 + 1e-9) else old
    return replace(best, lower=min(max(old.lower, new.lower), best.upper), values=new.values)
