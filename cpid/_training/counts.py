"""Models of one column of counts or of symbols."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from cpid._errors import InputError
from cpid._fitting.checks import LEVEL, dependent, misshapen, normal_scores
from cpid._model.families.negative_binomial import size_for
from cpid._model.scoring.counts import Counts, Symbols
from cpid._model.scoring.scorer import Rows
from cpid._training.cycles import find_cycle
from cpid._training.task import DOUBTS, Task, cross_validate
from cpid._training.trial import Candidate, Episodes
from cpid._types import Floats

# A fall to nothing is modelled as a fall to this share, so that one count does not rule it out.
_LEAST_SHARE = 0.02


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
    return "negative_binomial" if overdispersed else "poisson"


def count_candidates(task: Task, column: int, family: str) -> Iterator[Candidate]:
    keys = {"alternatives": task.alternatives_of(column), "column": column, "family": family}
    keys |= {"trials_column": task.trials_column, "size": task.trials or 1}
    blank = Counts(**keys, means=(0.5,))  # type: ignore[arg-type]

    def fit(samples: Sequence[Rows]) -> Counts:
        pairs = [_counts(blank, rows) for rows in samples]
        # Half an event keeps what was never seen from being impossible.
        means = [(x.sum() + 0.5) / (n.sum() + (family == "binomial")) for x, n in pairs]
        change: dict[str, Any] = {"means": (*map(float, means), *_stated(task, blank, means[0]))}
        if family == "negative_binomial":
            excess = sum(x.var() * len(x) - x.sum() for x, _ in pairs)
            squares = sum(len(x) * m**2 for (x, _), m in zip(pairs, means, strict=True))
            change["size"] = float(size_for(squares, excess))
        return blank.model_copy(update=change)

    scorer, logs = fit(task.samples), cross_validate(task, fit)
    x, n = _counts(blank, task.healthy)

    def drawn(mean: Any, shape: tuple[int, ...]) -> Floats:
        trials = task.rng.choice(n, shape)
        counts = _law(scorer, mean, trials).rvs(shape, random_state=task.rng).astype(float)
        return scorer.of_counts(
            counts, trials * (scorer.size if family == "negative_binomial" else 1)
        )

    if task.labelled:
        episodes = task.episodes_of(logs[1:])
    else:
        changed = [drawn(mean, (task.episodes, task.horizon)) for mean in scorer.means[1:]]
        episodes = Episodes(np.concatenate(changed), np.arange(len(changed)).repeat(task.episodes))
    z, simulated = normal_scores(_law(scorer, scorer.means[0], n), x), None
    cyclic = find_cycle(task.healthy.x[:, column], task.healthy.seconds)
    if not (cyclic or misshapen(z) or dependent(z)):
        mean = scorer.means[0]
        error = float(np.sqrt(_law(scorer, mean, n).var().sum()) / n.sum())
        means = mean * np.exp(task.rng.normal(0, error / mean, (DOUBTS, 1)))
        means = means.clip(max=(1 + mean) / 2 if family == "binomial" else np.inf)
        simulated = np.concatenate(drawn(means, (DOUBTS, task.simulated_rows // DOUBTS)))
    yield Candidate(scorer, logs[0], episodes, simulated)


def _counts(blank: Counts, rows: Rows) -> tuple[Floats, Floats]:
    """The counts that are there, and their trials."""
    x, n = rows.x[:, blank.column], blank.trials(rows)
    known = ~np.isnan(x + n) & (n > 0)
    return x[known], n[known]


def _stated(task: Task, blank: Counts, mean: float) -> list[float]:
    """The means of the alternatives that are shifts and scales."""
    unit = task.unit[blank.column]
    if blank.family == "binomial":
        x, n = _counts(blank, task.healthy)
        unit = float((x / n).std(ddof=1)) or (mean / n.mean()) ** 0.5
    means = [mean + shift * unit for shift in task.shifts] + [mean * k for k in task.factors]
    most = 1 - _LEAST_SHARE * (1 - mean) if blank.family == "binomial" else np.inf
    return [float(min(max(each, _LEAST_SHARE * mean), most)) for each in means]


def _law(scorer: Counts, mean: Any, trials: Floats) -> Any:
    if scorer.family == "binomial":
        return stats.binom(trials.astype(np.int64), mean)
    if scorer.family == "poisson":
        return stats.poisson(mean * trials)
    return stats.nbinom(scorer.size, scorer.size / (scorer.size + mean * trials))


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
