"""What each of the solver's heuristics earns: the time of some solves with it switched off."""

from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import cpid
from benchmarks.timing import heading, row, seconds, solve
from cpid._model.lattice import lattice
from cpid._solver import constants
from tests.cases import PAPER, REFERENCE, coin, problem, spiked

_NOTHING = {"AIM": constants.AIM}
OFF: dict[str, dict[str, Any]] = {
    "nothing, which shows the noise": _NOTHING,
    "the anchor": {"ANCHOR_NODES": 0},
    "thin chains": {"THIN_ENTRIES": np.inf},
    "groups": {"GROUPS_WORK": np.inf},
    "rough rounds": {"ROUGH_ROUNDS": 0, "FEW_STEPS": 0},
    "a seeded mesh": {"SEED_NODES": 0},
    "aiming inside rtol": {"AIM": (1, 1)},
    "learning the gain": {"GAIN_RANGE": (constants.GAIN,) * 2},
    "more rounds on a small mesh": {"SMALL_ROUNDS": 0},
    "pooling the errors of neighbours": {"PRIOR_COUNT": 0.0},
    "closing at existing nodes": {"CLOSING": 1.0, "SIGNAL_CLOSING": 1.0},
    "leaving the last disagreements": {"DISAGREEMENT": 0.0},
    "ordering rows for the cache": {"FITS_CACHE": 10**9},
    "following a lattice's lines": {"MANY_PLANES": 10**9},
}

_RUNS = {
    "Paper": [(REFERENCE[name][0], 1e-3) for name in PAPER],
    "Rare": [(REFERENCE[name][0], 1e-3) for name in ("rare_1e-3", "rare_1e-4", "cheap_delay")],
    "Other laws": [
        (REFERENCE[name][0], rtol)
        for name, rtol in (("poisson", 1e-3), ("shiryaev_normal", 1e-3), ("normal_up_down", 2e-3))
    ],
    "M = 3, 4": [(REFERENCE["fig5"][0], 5e-3), (spiked(4), 0.08)],
    "Weak": [(problem(1e5, 0, [coin(0.5), coin(0.505)], p0=0, p=1e-5), 0.01)],
}


def heuristics() -> None:
    """Each cell is the geometric mean, over its cases, of the time without over the time with."""
    points = {m: lattice(m, 100 if m < 3 else 20) for m in range(1, 5)}

    def work(given: cpid.Problem, rtol: float, changes: dict[str, Any]) -> None:
        with patch.multiple(constants, **changes):
            solve(given, rtol).value(points[given.M])

    def ratios(case: tuple[cpid.Problem, float]) -> Any:
        times = np.array(seconds(*(partial(work, *case, off) for off in settings), repeats=2))
        return times[1:] / times[0]

    settings = [_NOTHING, *OFF.values()]
    columns = [np.exp(np.log(list(map(ratios, cases))).mean(0)) for cases in _RUNS.values()]
    heading("Switched off", *_RUNS)
    for name, *cells in zip(OFF, *columns, strict=True):
        row(name, *(f"{ratio:.2f}" for ratio in cells))
