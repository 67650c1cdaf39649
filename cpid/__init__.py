"""Bayes-optimal detection and identification of a change in a stream's distribution.

The method is that of Dayanik, Goulding and Poor (2007), arXiv:0705.0043. The public interface is
`__all__` and the modules whose names have no leading underscore.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from cpid._errors import ConvergenceWarning, InputError, ModelWarning
from cpid._version import __version__

if _TYPE_CHECKING:
    from cpid._model.problem import Problem
    from cpid._simulation.contest import compare_rules
    from cpid._simulation.simulate import Outcome
    from cpid._simulation.simulate import simulate
    from cpid._solver.solution import Solution
    from cpid._solver.solve import solve

# Each name loads on first use, so that `cpid --help` pays for no numerical library.
_HOMES = {
    "Outcome": "_simulation.simulate",
    "Problem": "_model.problem",
    "Solution": "_solver.solution",
    "compare_rules": "_simulation.contest",
    "simulate": "_simulation.simulate",
    "solve": "_solver.solve",
}

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "ModelWarning",
    "Outcome",
    "Problem",
    "Solution",
    "__version__",
    "compare_rules",
    "simulate",
    "solve",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'cpid' has no attribute {name!r}")
    globals()[name] = found = getattr(_import_module(f"cpid.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return list(__all__)
