"""Bayes-optimal detection and identification of a change in a stream's distribution.

The method is that of Dayanik, Goulding and Poor (2007), arXiv:0705.0043. The public interface is
`__all__` and the modules whose names have no leading underscore.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from cpid._errors import ConvergenceWarning, DataWarning, InputError, ModelWarning, SweepError
from cpid._version import __version__

if _TYPE_CHECKING:
    from cpid._backtest.backtest import Backtest, backtest
    from cpid._calibrate import Calibration, calibrate
    from cpid._data.table import read_data
    from cpid._evidence.protocol import Evidence
    from cpid._fitting.fit import fit
    from cpid._model.problem import Problem
    from cpid._monitor.events import Alarm, Recovery
    from cpid._monitor.monitor import Monitor
    from cpid._report.page import report
    from cpid._results.compare import Comparison, compare
    from cpid._results.history import open_history
    from cpid._results.opening import open_store
    from cpid._run import run_sweep
    from cpid._simulation.compare import compare_rules
    from cpid._simulation.simulate import Outcome, simulate
    from cpid._solver.loading import load_solution
    from cpid._solver.solution import Solution
    from cpid._solver.solve import solve
    from cpid._spec.spec import read_problem
    from cpid._training.train import train

# Each name loads on first use, so that `cpid --help` pays for no numerical library.
_HOMES = {
    "Alarm": "_monitor.events",
    "Backtest": "_backtest.backtest",
    "Calibration": "_calibrate",
    "Comparison": "_results.compare",
    "Evidence": "_evidence.protocol",
    "Monitor": "_monitor.monitor",
    "Outcome": "_simulation.simulate",
    "Problem": "_model.problem",
    "Recovery": "_monitor.events",
    "Solution": "_solver.solution",
    "backtest": "_backtest.backtest",
    "calibrate": "_calibrate",
    "compare": "_results.compare",
    "compare_rules": "_simulation.compare",
    "fit": "_fitting.fit",
    "load_solution": "_solver.loading",
    "open_history": "_results.history",
    "open_store": "_results.opening",
    "read_data": "_data.table",
    "read_problem": "_spec.spec",
    "report": "_report.page",
    "run_sweep": "_run",
    "simulate": "_simulation.simulate",
    "solve": "_solver.solve",
    "train": "_training.train",
}

__all__ = [
    "Alarm",
    "Backtest",
    "Calibration",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Evidence",
    "InputError",
    "ModelWarning",
    "Monitor",
    "Outcome",
    "Problem",
    "Recovery",
    "Solution",
    "SweepError",
    "__version__",
    "backtest",
    "calibrate",
    "compare",
    "compare_rules",
    "fit",
    "load_solution",
    "open_history",
    "open_store",
    "read_data",
    "read_problem",
    "report",
    "run_sweep",
    "simulate",
    "solve",
    "train",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'cpid' has no attribute {name!r}")
    globals()[name] = found = getattr(_import_module(f"cpid.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return list(__all__)
