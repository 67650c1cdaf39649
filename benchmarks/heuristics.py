"""What each of the solver's heuristics earns: the time of some solves with it switched off."""

from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import cpid
from benchmarks.timing import heading, row, seconds
from cpid._model.lattice import lattice
from cpid._solver import constants
from tests.cases import PAPER, REFERENCE, spiked

OFF: dict[str, dict[str, Any]] = {
    "nothing, which shows the noise": {"REUSE": constants.REUSE},
    "rough rounds": {"ROUGH_ROUNDS": 0},
    "a seeded mesh": {"SEED_NODES": 0},
    "quick growth of a tiny mesh": {"TINY_MESH": 0},
    "aiming inside rtol": {"AIM": 1, "AIM_WITH_SIGNALS": 1},
    "learning the gain": {"GAIN_RANGE": (constants.GAIN,) * 2},
    "other settings for many states": {"FEW_STATES": 99},
    "more rounds on a small mesh": {"SMALL_ROUNDS": 0},
    "pooling the errors of neighbours": {"PRIOR_COUNT": (0.0, 0.0)},
    "closing at existing nodes": {"CLOSING": (1.0, 1.0), "SIGNAL_CLOSING": 1.0},
    "preferring split edges": {"REUSE": 1.0},
    "the start before the probes": {"START_FIRST_WORK": 1e9},
    "leaving the last disagreements": {"DISAGREEMENT": 0.0},
    "ordering rows for the cache": {"FITS_CACHE": 10**9},
    "following a lattice's lines": {"MANY_PLANES": 10**9},
}

_RUNS = {
    "Paper, 1e-3": [(REFERENCE[name][0], 1e-3) for name in PAPER],
    "Paper, 2e-4": [(REFERENCE[name][0], 2e-4) for name in ("fig2a", "fig2b", "fig3b")],
    "Rare": [(REFERENCE[name][0], 1e-3) for name in ("rare_1e-3", "rare_1e-4", "cheap_delay")],
    "Other laws": [
        (REFERENCE[name][0], rtol)
        for name, rtol in (("poisson", 1e-3), ("shiryaev_normal", 1e-3), ("normal_up_down", 5e-3))
    ],
    "M = 3, 4": [(REFERENCE["fig5"][0], 4e-3), (spiked(4), 0.05)],
}


def heuristics() -> None:
    """Each cell is the geometric mean, over its cases, of the time without over the time with."""
    points = {m: lattice(m, 100 if m < 3 else 20) for m in range(1, 5)}

    def work(problem: cpid.Problem, rtol: float, changes: dict[str, Any]) -> None:
        with patch.multiple(constants, **changes):
            cpid.solve(problem, rtol, progress=False).value(points[problem.M])

    def ratios(case: tuple[cpid.Problem, float]) -> Any:
        times = np.array(seconds(*(partial(work, *case, off) for off in settings), repeats=4))
        return times[1:] / times[0]

    settings = [{"REUSE": constants.REUSE}, *OFF.values()]
    columns = [np.exp(np.log(list(map(ratios, cases))).mean(0)) for cases in _RUNS.values()]
    heading("Switched off", *_RUNS)
    for name, *cells in zip(OFF, *columns, strict=True):
        row(name, *(f"{ratio:.2f}" for ratio in cells))
