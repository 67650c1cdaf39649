"""Models of one column of counts or of symbols."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from cpid._errors import InputError
from cpid._fitting.checks import LEVEL, dependent, misshapen, normal_scores
from cpid._model.families.negative_binomial import size_for
from cpid._model.scoring.counts import LEAST_SHARE, Counts, Symbols
from cpid._model.scoring.scorer import Rows
from cpid._training.cycles import Slots, find_cycle
from cpid._training.task import DOUBTS, Task, cross_validate
from cpid._training.trial import Candidate, Episodes
from cpid._types import Floats

# In standard deviations. So far from 0, overdispersed counts are as good as readings.
_FAR_FROM_ZERO = 5


def count_family(task: Task, column: int) -> str | None:
    """The family that the column's values allow, if they are counts."""
    samples = [x[~np.isnan(x)] for x in (rows.x[:, column] for rows in task.samples)]
    pooled = np.concatenate(samples)
    whole = (pooled >= 0) & (pooled % 1 == 0) & (pooled < 1e15)
    if task.family in ("binomial", "poisson", "negative_binomial"):
        if not whole.all():
            raise InputError(f"{task.columns[column]}: {pooled[~whole][0]:g} is not a count")
        return task.family
    if task.family or not whole.all() or not np.ptp(pooled):
        return None
    if pooled.max() == 1:
        return "binomial"
    x = samples[0]
    overdispersed = stats.chi2.sf(len(x) * x.var() / (x.mean() or 1), len(x) - 1) < 10 * LEVEL
    if overdispersed and x.mean() > _FAR_FROM_ZERO * x.std() and not task.factors:
        return None
    return "negative_binomial" if overdispersed else "poisson"


def count_candidates(task: Task, column: int, family: str) -> Iterator[Candidate]:
    """With no cycle, and then with one if the counts show it."""
    keys: dict[str, Any] = {"alternatives": task.alternatives_of(column), "column": column}
    keys |= {"family": family, "trials_column": task.trials_column, "size": task.trials or 1}
    blank, (x, seconds) = Counts(**keys, means=(0.5,)), task.healthy
    slots = None if family == "binomial" else find_cycle(x[:, column], seconds, "mean")
    plain = _candidate(task, blank, None)
    yield plain._replace(simulated=None) if slots else plain
    if slots:
        yield _candidate(task, blank, slots)._replace(simulated=None)


def _candidate(task: Task, blank: Counts, slots: Slots | None) -> Candidate:
    def fit(samples: Sequence[Rows]) -> Counts:
        return _fit(task, blank, slots, samples)

    scorer, logs = fit(task.samples), cross_validate(task, fit)
    x, n = _counts(scorer, task.healthy)

    def drawn(mean: Any, stretches: int, rows: int, spread: Any = 1) -> Floats:
        exposure = n[
            task.rng.integers(len(n), size=(stretches, 1)) + np.arange(rows) % len(n) - len(n)
        ]
        counts = _law(scorer, mean, exposure, spread).rvs(exposure.shape, random_state=task.rng)
        return scorer.of_counts(counts.astype(float), exposure)

    if task.labelled:
        episodes = task.episodes_of(logs[1:])
    else:
        changed = [drawn(mean, task.episodes, task.horizon) for mean in scorer.means[1:]]
        episodes = Episodes(np.concatenate(changed), np.arange(len(changed)).repeat(task.episodes))
    mean, simulated = scorer.means[0], None
    if not (misshapen(z := normal_scores(_law(scorer, mean, n), x)) or dependent(z)):
        error = float(np.sqrt(_law(scorer, mean, n).var().sum()) / n.sum())
        means = mean * np.exp(task.rng.normal(0, error / mean, (DOUBTS, 1)))
        means = means.clip(max=(1 + mean) / 2 if blank.family == "binomial" else np.inf)
        # Skewed counts tell about half as much of their variance as normal rows do.
        spreads = len(x) / 2 / task.rng.chisquare(len(x) / 2, (DOUBTS, 1))
        simulated = np.concatenate(drawn(means, DOUBTS, task.simulated_rows // DOUBTS, spreads))
    return Candidate(scorer, logs[0], episodes, simulated)


def _fit(task: Task, blank: Counts, slots: Slots | None, samples: Sequence[Rows]) -> Counts:
    if slots:
        x, seconds = samples[0].x[:, blank.column], samples[0].seconds
        usual = max(float(np.nanmean(x)), 1 / len(x))
        blank = blank.model_copy(update={"cycle": slots.fit(x, seconds), "means": (usual,)})
    pairs = [_counts(blank, rows) for rows in samples]
    # Half an event keeps what was never seen from being impossible.
    means = [float((x.sum() + 0.5) / (n.sum() + (blank.family == "binomial"))) for x, n in pairs]
    change: dict[str, Any] = {"means": (*means, *_stated(task, blank, means[0]))}
    if blank.family == "negative_binomial":
        x = np.concatenate([x for x, _ in pairs])
        due = np.concatenate([mean * n for mean, (_, n) in zip(means, pairs, strict=True)])
        change["size"] = size_for(float(due @ due), float(((x - due) ** 2 - due).sum()))
    return blank.model_copy(update=change)


def _counts(scorer: Counts, rows: Rows) -> tuple[Floats, Floats]:
    """The counts that are there, and their exposures."""
    x, n = rows.x[:, scorer.column], scorer.exposure(rows)
    known = ~np.isnan(x + n) & (n > 0)
    return x[known], n[known]


def _stated(task: Task, blank: Counts, mean: float) -> list[float]:
    """The means of the alternatives that are shifts and scales."""
    unit = task.unit[blank.column]
    if blank.family == "binomial":
        x, n = _counts(blank, task.healthy)
        unit = float((x / n).std(ddof=1)) or (mean / n.mean()) ** 0.5
    means = [mean + shift * unit for shift in task.shifts] + [mean * k for k in task.factors]
    most = 1 - LEAST_SHARE * (1 - mean) if blank.family == "binomial" else np.inf
    return [float(min(max(each, LEAST_SHARE * mean), most)) for each in means]


def _law(scorer: Counts, mean: Any, exposure: Floats, spread: Any = 1) -> Any:
    """`spread` multiplies the negative binomial's excess variance."""
    if scorer.family == "binomial":
        return stats.binom(exposure.astype(np.int64), mean)
    if scorer.family == "poisson":
        return stats.poisson(mean * exposure)
    size = scorer.size / spread
    return stats.nbinom(size, size / (size + mean * exposure))


def symbol_candidates(task: Task) -> Iterator[Candidate]:
    size = len(task.symbols or ())

    def tally(rows: Rows) -> Floats:
        return np.asarray(np.bincount(rows.x[rows.x >= 0].astype(int), minlength=size) + 0.5, float)

    def fit(samples: Sequence[Rows]) -> Symbols:
        probs = [(counts / counts.sum()).tolist() for counts in map(tally, samples)]
        return Symbols(alternatives=task.alternatives_of(0), probs=tuple(probs))

    scorer, logs = fit(task.samples), cross_validate(task, fit)
    x, simulated = task.healthy.x[task.healthy.x >= 0], None
    law = stats.rv_discrete(values=(np.arange(size), scorer.probs[0]))
    if not dependent(normal_scores(law, x)):
        chances = task.rng.dirichlet(tally(task.healthy), DOUBTS)
        each = task.simulated_rows // DOUBTS
        drawn = np.concatenate([task.rng.choice(size, each, p=probs) for probs in chances])
        simulated = scorer.log_ratios(Rows(drawn[:, None].astype(float), np.empty(0)))
    yield Candidate(scorer, logs[0], task.episodes_of(logs[1:]), simulated)
