"""Bounds on R*, with what proves them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from cpid._model.model import Model
from cpid._solver.mesh.cells import Mesh
from cpid._solver.proof import MeshProof
from cpid._types import Floats

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Bracket:
    """lower <= R* <= upper."""

    lower: float
    upper: float
    certified: bool
    sampling_error: float
    """What each bound allows for the sampling of the laws."""
    mesh: Mesh
    values: Floats
    """At the mesh's nodes."""
    planes: Floats
    """Those of the nodes that continue."""
    stages: Callable[[], Iterator[Floats]] | None
    """With a horizon: gives the planes for 1, 2, ... steps left."""
    lower_proof: MeshProof
    upper_proof: MeshProof
    values_proof: MeshProof

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.upper if self.upper else 0.0

    def meets(self, rtol: float, model: Model) -> bool:
        return self.width <= rtol or self.upper <= negligible(model)


def negligible(model: Model) -> float:
    """A risk below this is zero as far as floating point can tell."""
    return float(_NEGLIGIBLE * min(model.least_c, model.stopping.max()))


def better(old: Bracket | None, new: Bracket) -> Bracket:
    """The higher lower bound with the lower upper bound."""
    if old is None:
        return new
    best = new if new.upper <= old.upper * (1 + 1e-9) else old
    higher = new if new.lower >= old.lower else old
    best = replace(best, values=new.values, values_proof=new.values_proof)
    return replace(best, lower=min(higher.lower, best.upper), lower_proof=higher.lower_proof)
