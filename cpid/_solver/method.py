"""Which method to solve by. It loads no kernel, so specs can be checked quickly."""

from typing import NamedTuple

from cpid._errors import InputError
from cpid._solver import constants

METHODS = ("auto", "mesh", "sampled")
MOST_SEED = 2**63 - 1


class Method(NamedTuple):
    name: str = "auto"
    seed: int = 0
    """Of the sampled method's paths."""

    def check(self, states: int, place: str = "method") -> None:
        if self.name == "mesh" and states > constants.MOST_MESHED:
            raise InputError(
                f"{place}: a mesh can have at most {constants.MOST_MESHED} states, and this "
                f'problem has {states}; use "sampled" or "auto"'
            )


AUTO = Method()


def likely_sampled(name: str, states: int) -> bool:
    """A guess made with no solve, for estimates of time and size."""
    return name == "sampled" or (name == "auto" and states > constants.MOST_FOR_HULLS)
