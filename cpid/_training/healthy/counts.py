"""Choose the model of a column of counts or of symbols."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from cpid._errors import InputError
from cpid._evidence.healthy.counts import LEAST_SHARE, Counts
from cpid._evidence.healthy.symbols import Symbols
from cpid._evidence.healthy.terms import GIVEN, fit_terms, term
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._fitting.checks import LEVEL, dependent, misshapen, normal_scores
from cpid._training.candidate import Candidate
from cpid._training.faults import trials_of
from cpid._training.healthy import remarks
from cpid._training.healthy.cycles import find_terms
from cpid._training.healthy.trials import LAWS, judged, simulated_rows
from cpid._training.recordings import Task
from cpid._types import Floats

# In standard deviations. So far from 0, overdispersed counts are as good as readings.
_FAR_FROM_ZERO = 5
# The rows that a wandering rate remembers.
_SPANS = (400, 50)


def count_family(task: Task, column: int) -> str | None:
    """The family that the column's values allow, if they are counts."""
    x = np.concatenate([rows.x[regime >= 0, column] for rows, regime in task.recordings])
    x = x[~np.isnan(x)]
    whole = (x >= 0) & (x % 1 == 0) & (x < 1e15)
    family = task.family
    if not family and (task.trials or task.trials_column is not None):
        family = "binomial"
    if family in ("binomial", "poisson", "negative_binomial"):
        if not whole.all():
            raise InputError(f"{task.columns[column]}: {x[~whole][0]:g} is not a count")
        return family
    if family or not whole.all() or not np.ptp(x):
        return None
    if x.max() == 1:
        return "binomial"
    mean, spread = task.centre[column], task.unit[column]
    far = mean > _FAR_FROM_ZERO * spread and spread**2 > 2 * mean
    return None if far and not task.factors else "poisson"


def count_candidates(task: Task, column: int, family: str, faults: int) -> Iterator[Candidate]:
    """Just the simplest law that passes its tests; otherwise also rates that are learnt."""
    recordings, rows = task.recordings, [each.rows for each in task.recordings]
    blank = Counts(column=column, family=family, trials=task.trials, exposures=task.trials_column)
    blank.stated = bool(task.family or task.trials or task.factors) or blank.exposures is not None
    x, n = blank.counted(recordings)
    unit = float(np.nanstd(x / n, ddof=1))
    terms = find_terms(recordings, x / n / (unit or 1), task.given)
    model = replace(blank, terms=terms, labelled=bool(faults))._fitted(recordings, faults)
    added = fit_terms(terms, rows, x / n, robust=False)[2]
    known = np.isfinite(left := x / n - added)
    x, n, rate = x[known], n[known], (model.rate + added[known]).clip(LEAST_SHARE * model.rate)
    notes = [*remarks.other_cycle(task, left / (unit or 1))]
    if family == "binomial":
        rate = rate.clip(max=1 - 1e-9)
    if task.given:
        unit = float(np.std(x / n - rate, ddof=1))
    if not faults:
        unit = unit or (model.rate / n.mean()) ** 0.5
        factors = [*(1 + shift * unit / model.rate for shift in task.shifts), *task.factors]
        model = replace(model, factors=[max(each, LEAST_SHARE) for each in factors])
        notes += remarks.sizes(task, unit, "" if (n == 1).all() else " for each trial or unit")
    pearson = ((x - rate * n) ** 2 / (rate * n)).sum()
    exact = task.family == "poisson" and task.trials_column is None
    if family == "poisson" and not exact and stats.chi2.sf(pearson, len(x) - 1) < 10 * LEVEL:
        model = replace(model, family="negative_binomial")._fitted(recordings, faults)
    z = normal_scores(_law(model, rate, n), x)
    if not (misshapen(z) or dependent(z)):
        yield _judged(task, model, simulated=_simulated(task, model, rate, n), notes=notes)
        return
    yield _judged(task, model, notes=notes)
    for kept in [1.0] * task.whole + [1 - 1 / span for span in _SPANS if dependent(z)]:
        learning = replace(model, borrowed=1.0, kept=kept)._fitted(recordings, faults)
        slow = (
            [f"A change that takes much over {1 / (1 - kept):.0f} rows is too slow to be seen."]
            if kept < 1
            else []
        )
        yield _judged(task, learning, notes=notes + slow)


def _law(model: Counts, rate: Any, exposure: Floats, spread: Any = 1) -> Any:
    """`spread` multiplies the negative binomial's excess variance."""
    if model.family == "binomial":
        return stats.binom(exposure.astype(np.int64), np.minimum(rate, 1))
    if not model.excess:
        return stats.poisson(rate * exposure)
    size = 1 / (model.excess * spread)
    return stats.nbinom(size, size / (size + rate * exposure))


def _judged(task: Task, model: Counts, **more: Any) -> Candidate:
    if model.labelled:
        return _labelled(task, model, model.column, **more)
    rng = np.random.default_rng(0)

    def change(rows: Rows, k: int) -> Floats:
        """Counts are thinned, or joined by more at their mean rate."""
        x, n = model.counted([Recording(rows, np.zeros(len(rows.x), int))])
        counts, factor = np.nan_to_num(x).astype(np.int64), model.factors[k]
        rate = np.nansum(x) / (np.nansum(n) or 1) if model.borrowed < 1e9 else model.rate
        if factor < 1:
            return np.asarray(0 * x + rng.binomial(counts, factor))
        if model.family == "binomial":
            chance = min(1.0, (factor - 1) * rate / (1 - rate + 1e-12))
            return np.asarray(x + rng.binomial(np.nan_to_num(n - x).astype(np.int64), chance))
        return np.asarray(x + rng.poisson((factor - 1) * rate * np.nan_to_num(n)))

    return judged(task, model, model.column, change, **more)


def _simulated(task: Task, model: Counts, rate: Floats, n: Floats) -> Floats:
    """The evidence of counts from laws that the fit could have been made to."""
    rng, shape = np.random.default_rng(model.column), (LAWS, simulated_rows(task) // 2)
    error = np.sqrt(_law(model, rate, n).var().sum()) / (rate @ n)
    # Skewed counts tell about half as much of their variance as normal rows do.
    spreads = len(n) / 2 / rng.chisquare(len(n) / 2, (LAWS, 1))
    at = (rng.integers(len(n), size=(LAWS, 1)) + np.arange(shape[1])) % len(n)
    wrong = rng.normal(0, error, (LAWS, 1))
    wrong = wrong + rng.normal(0, error * len(model.heights) ** 0.5, shape)
    x = _law(model, rate[at] * np.exp(wrong), n[at], spreads).rvs(shape, random_state=rng)
    # The rate takes the place of all the terms, as a given column.
    line, heights = term(GIVEN, 0, rate.max(), 1, 2)[None], np.array([0, rate.max()]) - model.rate
    bare = replace(model, column=0, exposures=1, terms=line, heights=heights)
    table = np.column_stack([x.ravel(), n[at].ravel(), rate[at].ravel()])
    return np.asarray(bare._afresh(Rows.untimed(table)))


def symbol_candidate(task: Task) -> Candidate:
    model = Symbols(len(task.symbols or ()))._fitted(task.recordings, task.faults)
    x, tally = np.concatenate(task.healthy)[:, 0], model.tally(task.recordings, 0)
    law = stats.rv_discrete(values=(np.arange(len(tally)), tally / tally.sum()))
    if dependent(normal_scores(law, x[x >= 0])):
        return _labelled(task, model, 0)
    rng, rows = np.random.default_rng(0), simulated_rows(task)
    drawn = [rng.choice(len(tally), rows, p=chances) for chances in rng.dirichlet(tally, LAWS)]
    return _labelled(task, model, 0, simulated=model.ratios[np.concatenate(drawn)])


def _labelled(task: Task, model: Evidence, column: int, **more: Any) -> Candidate:
    evidence = task.held_out(models := task.fold_models(model, task.faults))
    regimes, trials = range(1, task.faults + 1), trials_of(task, models, evidence)
    return Candidate(model, regimes, evidence, task.truth, trials, column, **more)
