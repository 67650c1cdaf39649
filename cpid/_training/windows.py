"""Models of any number of columns, for regimes that each have rows of their own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from cpid._errors import InputError
from cpid._fitting.checks import dependent, misshapen
from cpid._model.scoring.scorer import FARTHEST, Rows
from cpid._model.scoring.windows import Shape, Standard, Windows
from cpid._training.cycles import find_cycle
from cpid._training.task import FEWEST_ROWS, Task, cross_validate
from cpid._training.trial import Candidate
from cpid._types import Floats

_TAILS = (30.0, 4.0)
# Shares of the weight that is right for single rows. Rows that are alike deserve less.
_WEIGHTS = (1.0, 0.3, 0.1, 0.03)
# Faults are known from few recordings, and are least like them as they begin. So a row counts
# for little between two faults, and a name is earned over several rows.
_CAPS = (4.0, 0.7)
# In standard units. It lets a column be constant, or a copy of another.
_LEAST_VARIANCE = 1e-4
_ROWS_FOR_AN_ENTRY = 3


def window_candidates(task: Task) -> Iterator[Candidate]:
    """Just normal laws if the rows pass their tests; otherwise each of the richer models."""
    healthy, width = task.healthy, len(task.columns)
    found = {k: find_cycle(healthy.x[:, k], healthy.seconds) for k in range(width)}
    cycles = {k: slots for k, slots in found.items() if slots}
    whole = [rows.x[np.isfinite(rows.x).all(1)] for rows in task.samples]
    for name, x in zip(task.names, whole, strict=True):
        if len(x) < FEWEST_ROWS:
            raise InputError(
                f"{name}: needs {FEWEST_ROWS} rows with no value missing, not {len(x)}"
            )

    def fitter(lags: int, cyclic: bool, *, bounded: bool) -> Callable[[Sequence[Rows]], Windows]:
        def fit(samples: Sequence[Rows]) -> Windows:
            x, seconds = samples[0]
            own = [(k, slots.fit(x[:, k], seconds)) for k, slots in cycles.items() if cyclic]
            units = {"centre": task.centre.tolist(), "unit": task.unit.tolist()}
            standard = Standard(**units, cycles=tuple(own), lags=lags)
            return _fit(task, _bounded(standard, samples) if bounded else standard, samples)

        return fit

    if not cycles and is_normal(whole[0]) and not any(map(_is_dependent, whole[1:])):
        scorer, logs = (
            (fit := fitter(0, False, bounded=False))(task.samples),
            cross_validate(task, fit),
        )
        simulated = scorer.of_windows(task.normal_rows)
        yield Candidate(scorer, logs[0], task.episodes_of(logs[1:]), simulated)
        return
    pairs = min(np.isfinite(rows.x[1:] + rows.x[:-1]).all(1).sum() for rows in task.samples)
    for cyclic in dict.fromkeys([False, bool(cycles)]):
        for lags in range(1 + (pairs >= max(2 * FEWEST_ROWS, _ROWS_FOR_AN_ENTRY * 2 * width))):
            scorer = (fit := fitter(lags, cyclic, bounded=width == 1))(task.samples)
            others = [fit(samples) for samples in task.folds()]
            for df in (None,) if task.family == "normal" else _TAILS:
                logs = task.held_out_ratios([o.model_copy(update={"df": df}) for o in others])
                episodes = task.episodes_of(logs[1:])
                for weight in (_weight_of_a_row(logs) * np.array(_WEIGHTS)).tolist():
                    own = scorer.model_copy(update={"df": df, "weight": weight, "caps": _CAPS})
                    yield Candidate(own, logs[0], episodes)


def _weight_of_a_row(logs: Sequence[Floats]) -> float:
    """The one under which single held-out rows best predict their own regimes."""
    rows = [own[~np.isnan(own[:, 0])][:: 1 + len(own) // 500] for own in logs]
    ratios = np.pad(np.concatenate(rows), ((0, 0), (1, 0)))
    true = ratios[np.arange(len(ratios)), np.repeat(np.arange(len(rows)), list(map(len, rows)))]

    def surprise(log_weight: float) -> float:
        return float(special.logsumexp(np.exp(log_weight) * (ratios - true[:, None]), 1).mean())

    found = optimize.minimize_scalar(surprise, bounds=(-7, 0), options={"xatol": 0.05})
    return float(f"{np.exp(found.x):.2g}")


def _whitened(x: Floats) -> Floats:
    """Uncorrelated columns of unit variance, less those that the others determine."""
    varying = x[:, np.ptp(x, axis=0) > 0]
    u, sizes, _ = np.linalg.svd((varying - varying.mean(0)) / varying.std(0), full_matrices=False)
    return np.asarray(u[:, sizes > 1e-6 * len(x) ** 0.5] * len(x) ** 0.5)


def is_normal(x: Floats) -> bool:
    ample = len(x) >= FEWEST_ROWS * x.shape[1] and np.ptp(x, axis=0).all()
    return bool(ample and not any(misshapen(z) or dependent(z) for z in _whitened(x).T))


def _is_dependent(x: Floats) -> bool:
    return any(dependent(z) for z in _whitened(x).T)


def _bounded(standard: Standard, samples: Sequence[Rows]) -> Standard:
    """Under t laws a fault far larger than its recordings would pass for a run of outliers.

    So where a fault moves the column, values beyond the regimes' usual range are moved in to it.
    With several columns that would break the relations between them.
    """
    own = [standard.windows(rows)[:, : rows.x.shape[1]] for rows in samples]
    low, middle, high = np.stack([np.nanquantile(x, [0.01, 0.5, 0.99], axis=0) for x in own], 1)
    moved = middle - middle[0]
    lowest = np.where(moved.min(0) < -1, low.min(0) - 1, -FARTHEST)
    highest = np.where(moved.max(0) > 1, high.max(0) + 1, FARTHEST)
    return standard.model_copy(
        update={"lowest": tuple(lowest.tolist()), "highest": tuple(highest.tolist())}
    )


def _fit(task: Task, standard: Standard, samples: Sequence[Rows]) -> Windows:
    windows = [w[np.isfinite(w).all(1)] for w in map(standard.windows, samples)]
    size = windows[0].shape[1]
    own = [np.cov(w.T) + _LEAST_VARIANCE * np.eye(size) for w in windows]
    counts = np.array([len(w) for w in windows])
    # With hardly more rows than columns, some directions would seem to have no spread at all.
    doubt = float(np.clip(2 * size / counts[0] - 1, 0, 0.9))
    shared = (1 - doubt) * own[0] + doubt * np.diag(np.diag(own[0]))
    # Every regime helps to estimate the directions in which it is like the healthy one.
    for slack in (2, 1, 1, 1):
        parts = [_compared(cov, shared, n, slack) for cov, n in zip(own, counts, strict=True)]
        alike = [(axes * np.where(differs, 1, ratios)) @ axes.T for axes, ratios, differs in parts]
        shared = np.average(alike, axis=0, weights=counts)
    shapes = []
    for w, cov in zip(windows, own, strict=True):
        axes, ratios, differs = _compared(cov, shared, len(w), 1)
        moves = (axes * np.abs(ratios - 1) ** 0.5).T
        wider, narrower = (moves[differs & side].tolist() for side in (ratios > 1, ratios < 1))
        shapes.append(Shape(mean=w.mean(0).tolist(), wider=wider, narrower=narrower))
    return Windows(
        alternatives=task.alternatives_of(0),
        standard=standard,
        covariance=shared.tolist(),
        shapes=tuple(shapes),
    )


def _compared(cov: Floats, shared: Floats, rows: int, slack: float) -> tuple[Any, ...]:
    """The axes common to both, the ratio of the variances on each, and which ratios are real.

    By chance alone they would lie between the edges of the Marchenko-Pastur law.
    """
    ratios, vectors = linalg.eigh(cov, shared)
    reach, slack = (len(cov) / rows) ** 0.5, slack * (1 + 6 / rows**0.5)
    low, high = max(0, 1 - reach) ** 2 / slack, (1 + reach) ** 2 * slack
    ratios = ratios.clip(1e-9, 1e9)
    alike = (low <= ratios) & (ratios <= high)
    return shared @ vectors, ratios, ~alike
