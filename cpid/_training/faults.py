"""The models to choose among for labelled faults, and the trials by which they are judged."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cpid._backtest.replay import spans
from cpid._errors import InputError
from cpid._evidence.classifier import Classifier
from cpid._evidence.gaussian import Gaussian, capped
from cpid._evidence.protocol import Evidence, Rows
from cpid._training.candidate import Candidate, Trial
from cpid._training.recordings import FEWEST_ROWS, FOLDS, Task
from cpid._types import Floats

_LONGEST_TRIAL, _CUT_TRIAL = 1000, 200
_LONGEST_BASELINE, _SHORTEST_BASELINE = 200, 20
_LONG = 10_000
_TAILS = (30.0, 4.0)
# Shares of the weight that is right for single rows. Rows that are alike deserve less.
_WEIGHTS = (1.0, 0.3, 0.1, 0.03)
_ROWS_FOR_AN_ENTRY = 3
_SIMULATED_ROWS, _SIMULATED_FITS = 400_000, 100


def trials_of(
    task: Task,
    models: Mapping[int, Evidence] | None,
    evidence: Sequence[Floats],
    *,
    early: bool = False,
) -> list[Trial]:
    """Each held-out change as it was recorded, where whole recordings show how it begins.

    Otherwise trials begin at several rows within the fault. Given the `models` of the folds,
    each such trial is scored after healthy rows, so that a long memory is no head start.
    Most begin `early` where rows are not independent, as a fault then takes time to develop.
    """
    trials, cut = [], []
    learnt = [{j for _, own in task.without(fold) for j in np.unique(own)} for fold in range(FOLDS)]
    for k, (truth, folds) in enumerate(zip(task.truth, task.folds, strict=True)):
        for first, stop in spans(truth):
            j, rows = int(truth[first]), slice(first, min(stop, first + _LONGEST_TRIAL))
            if j not in learnt[folds[first]]:
                continue
            if task.whole and (truth[:first] == 0).any() and not np.ptp(folds[rows]):
                trials.append(Trial(evidence[k][rows], j, (k, rows)))
            else:
                cut.append((j, k, np.arange(first, stop)))
    each = int(np.clip(200 / task.faults, 16, 100))
    warm = {fold: _after_healthy_rows(task, model) for fold, model in (models or {}).items()}
    for j, k, stretch in cut:
        folds, count = task.folds[k][stretch], max(2, each // sum(j == own[0] for own in cut))
        starts = (np.arange(count) / count) ** (3 if early else 1) * len(stretch)
        for start in np.unique(starts.astype(int)):
            fold = int(folds[start])
            own = stretch[folds == fold] if models else stretch
            own = own.take(own.searchsorted(stretch[start]) + np.arange(_CUT_TRIAL), mode="wrap")
            if models:
                found = models[fold].score(task.recordings[k].rows.take(own), warm[fold].copy())
            trials.append(Trial(found if models else evidence[k][own], j))
    return trials


def _after_healthy_rows(task: Task, model: Evidence) -> Floats:
    rows, regime = max(task.recordings, key=lambda each: np.count_nonzero(each.regime == 0))
    model.score(rows.take(np.flatnonzero(regime == 0)[-_LONGEST_TRIAL:]), memory := model.start())
    return memory


def fault_candidates(task: Task, model: Any) -> Iterator[Candidate]:
    """The simplest first. Each has its model still to be fitted to all the rows."""
    if isinstance(model, Evidence):
        yield _candidate(task, model)
        return
    if not isinstance(model, str) or model in ("trees", "linear"):
        names = [model]
    else:
        yield (gaussian := min(_gaussians(task), key=Candidate.cost))
        if gaussian.simulated is not None:
            return  # A simple law that passes its tests has no rivals.
        names = ["linear", "trees"] * (model == "auto" and task.family is None)
    baseline, brief = _baseline(task), _slow_features_would_leak(task)
    # Where recordings differ in level, the next may lie beyond them all, so a baseline is safer.
    means = np.ma.array([np.ma.masked_invalid(x).mean(0) for x in task.healthy if len(x)])
    warm_ups = [baseline, 0] if (means.std(0) > task.unit).any() else [0, baseline]
    for warm_up, name in itertools.product(dict.fromkeys(warm_ups), names):
        yield _candidate(task, Classifier(name, warm_up, brief=brief))
    # Levels can tell faults apart, but a linear model would follow them too far.
    if baseline and names and names[-1] != "linear":
        yield _candidate(task, Classifier(names[-1], baseline, both=True, brief=brief))


def _slow_features_would_leak(task: Task) -> bool:
    """Whether a fault's held-out rows lie close to rows of the same stretch that are learnt from.

    A slow feature is nearly the same in both, so it would know that stretch and not the fault.
    """
    pairs = list(zip(task.truth, task.folds, strict=True))
    stretches = [(own[a], folds[a:b]) for own, folds in pairs for a, b in spans(own)]
    counts = Counter(j for j, _ in stretches)
    return any(counts[j] < FOLDS and np.ptp(own) and len(own) < _LONG for j, own in stretches)


def _baseline(task: Task) -> int:
    """The rows from which a stream can learn its own, or 0 unless most faults follow as many."""
    leads = [int(np.argmax(truth > 0)) for truth in task.truth if truth.max() > 0]
    rows = min(_LONGEST_BASELINE, int(np.quantile(leads, 0.2, method="lower")) // 2)
    return rows if task.whole and rows >= _SHORTEST_BASELINE else 0


def _candidate(task: Task, model: Evidence) -> Candidate:
    models = task.fold_models(model, task.faults)
    first = next(iter(models.values()))
    found = first._afresh(rows := task.recordings[0].rows.take(slice(FEWEST_ROWS)))
    if np.shape(found) != (len(rows.x), task.faults):
        raise InputError(
            f"model: {type(model).__name__}.score must return a row for each row and a column for "
            f"each fault: the shape {(len(rows.x), task.faults)}, not {np.shape(found)}"
        )
    evidence = task.held_out(models)
    trials = trials_of(task, models if len(first.start()) else None, evidence, early=True)
    return Candidate(model, range(1, task.faults + 1), evidence, task.sure_truth, trials)


def _gaussians(task: Task) -> Iterator[Candidate]:
    """Just normal laws if the rows pass their tests; otherwise each of the richer models."""
    regimes, width = range(1, task.faults + 1), len(task.columns)
    samples = [np.concatenate([r.x[own == j] for r, own in task.recordings]) for j in [0, *regimes]]
    if _are_normal(samples):
        evidence = task.held_out(task.fold_models(Gaussian(), task.faults))
        trials, simulated = trials_of(task, None, evidence), _simulated(task, samples[0])
        yield Candidate(Gaussian(), regimes, evidence, task.truth, trials, simulated=simulated)
        return
    ample = min(map(len, samples)) >= max(2 * FEWEST_ROWS, _ROWS_FOR_AN_ENTRY * 2 * width)
    # A name is to be earned over several rows, where no recording shows how a fault begins.
    weights = _WEIGHTS[task.faults > 1 and not task.whole :]
    for lags in range(1 + ample):
        models = task.fold_models(
            Gaussian(lags, None if task.family == "normal" else _TAILS[0]), task.faults
        )
        for df in (None,) if task.family == "normal" else _TAILS:
            for model in models.values():
                vars(model)["df"] = df
            ratios = task.held_out(models)
            for weight in (_weight_of_a_row(ratios, task) * np.array(weights)).tolist():
                evidence = [capped(weight * own) for own in ratios]
                trials = trials_of(task, None, evidence, early=True)
                yield Candidate(
                    Gaussian(lags, df, weight), regimes, evidence, task.sure_truth, trials
                )


def _weight_of_a_row(ratios: Sequence[Floats], task: Task) -> float:
    """The one under which single held-out rows best predict their own regimes."""
    every, truth = np.pad(np.concatenate(ratios), ((0, 0), (1, 0))), np.concatenate(task.truth)
    own = [
        np.flatnonzero((truth == j) & (every[:, j] > -1e3) & ~np.isnan(every[:, 1]))
        for j in range(task.faults + 1)
    ]
    rows = np.concatenate([each[:: 1 + len(each) // 200] for each in own])
    margins, weights = every[rows] - every[rows, truth[rows]][:, None], np.geomspace(1e-3, 1, 25)
    surprise = [np.logaddexp.reduce(weight * margins, axis=1).sum() for weight in weights]
    return float(f"{weights[np.argmin(surprise)]:.2g}")


def _are_normal(samples: Sequence[Floats]) -> bool:
    """Whether the healthy rows are independent and jointly normal, and the faults' independent."""
    whole = [x[np.isfinite(x).all(1)] for x in samples]
    if len(whole[0]) < FEWEST_ROWS * whole[0].shape[1] or min(map(len, whole)) < FEWEST_ROWS:
        return False
    if not np.ptp(whole[0], axis=0).all():
        return False
    from cpid._fitting.checks import dependent, misshapen

    if any(dependent(z) for x in whole for z in _whitened(x).T):
        return False
    return not any(misshapen(z) for z in _whitened(whole[0]).T)


def _whitened(x: Floats) -> Floats:
    """Uncorrelated columns of unit variance, less those that the others determine."""
    varying = x[:, np.ptp(x, axis=0) > 0]
    u, sizes, _ = np.linalg.svd((varying - varying.mean(0)) / varying.std(0), full_matrices=False)
    return np.asarray(u[:, sizes > 1e-6 * len(x) ** 0.5] * len(x) ** 0.5)


def _simulated(task: Task, healthy: Floats) -> Floats:
    """The evidence of normal rows, from each of many laws that the healthy ones could be from."""
    rng, model = np.random.default_rng(0), Gaussian()._fitted(task.recordings, task.faults)
    x = healthy[np.isfinite(healthy).all(1)]
    (count, width), fits = x.shape, _SIMULATED_FITS
    rows = int(np.clip(5 * _SIMULATED_ROWS / max(width, task.faults), 20_000, _SIMULATED_ROWS))
    drawn = rng.standard_normal((fits, rows // fits, width))
    drawn += rng.standard_normal((fits, 1, width)) / count**0.5
    # A fit of several columns has less to go on in each direction.
    drawn *= np.sqrt((count - 1) / rng.chisquare(max(count - width, count // 2), (fits, 1, width)))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((x / task.unit).T)))
    drawn = x.mean(0) + task.unit * (drawn.reshape(-1, width) @ (axes * variances.clip(0) ** 0.5).T)
    return np.asarray(model._afresh(Rows.untimed(drawn)))
