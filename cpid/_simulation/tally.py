"""From where each rule stopped on each path to risks and rates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpid._jit.simd import REGISTER
from cpid._model.problem import Problem
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.sums import (
    CAPPED,
    CONFUSION,
    COST,
    DECISION,
    MEASURES,
    SQUARES,
    STEP,
    Ledger,
    Prices,
    binned_delay,
)
from cpid._simulation.plan import QUANTILES
from cpid._threads import run_all, thread_count
from cpid._types import Floats

# A hidden chain is followed this far past a false alarm to find the change that was to come.
_LOOK_AHEAD = 10**6


def prices_of(problems: Sequence[Problem], weights: Floats | float = 1.0) -> Prices:
    count, lanes = len(problems), len(REGISTER)
    rules = np.arange(-(-count // lanes) * lanes).reshape(-1, lanes) % count
    c = np.array([[each._c.max(), *each._c] for each in problems])
    by_rule = c, np.array([each.a.T for each in problems]), np.broadcast_to(weights, c.shape)
    c, a, weights = (np.moveaxis(each[rules], 1, -1).copy() for each in by_rule)
    return Prices(c, a, weights, problems[0]._model.regime)


@dataclass
class Tally:
    """Sums over paths, for one rule or, along the first axis, for several."""

    sums: Floats
    delays: Floats
    """By bin, as far as any is used, and then by rule."""
    m: int
    kept: tuple[Floats, ...] = ()
    """A ledger's, for each batch."""

    @classmethod
    def of(cls, ledger: Ledger) -> "Tally":
        sums = ledger.sums.transpose(0, 2, 1).reshape(-1, ledger.sums.shape[1])
        delays = ledger.delays[: ledger.bins[0]].reshape(-1, len(sums)).copy()
        return cls(sums, delays, ledger.prices.a.shape[1], (ledger.kept,) * bool(ledger.kept.size))

    def __add__(self, other: "Tally") -> "Tally":
        fewer, more = sorted((self.delays, other.delays), key=len)
        delays = more.copy()
        delays[: len(fewer)] += fewer
        return Tally(self.sums + other.sums, delays, self.m, self.kept + other.kept)

    def __getitem__(self, rule: int) -> "Tally":
        return Tally(self.sums[rule], self.delays[:, rule], self.m, self.kept)

    # The rest is for a single rule.

    @property
    def confusion(self) -> Floats:
        return self.sums[CONFUSION:].reshape(self.m + 1, self.m)

    @property
    def paths(self) -> int:
        return int(self.confusion.sum())

    @property
    def capped(self) -> int:
        return int(self.sums[CAPPED])

    def estimates(self) -> dict[str, Any]:
        """Each measure's mean and its standard error, and the quantiles of the delay."""
        n, confusion = self.paths, self.confusion
        early, delays = float(confusion[0].sum()), self.delays.cumsum()
        wrong, sums = n - early - float(confusion[1:].trace()), self.sums[:CAPPED].tolist()
        totals = {name: (n, sums[k], sums[SQUARES + k]) for k, name in enumerate(MEASURES)}
        totals["false_alarm_rate"] = n, early, early
        totals["misidentification_rate"] = n, wrong, wrong
        totals["conditional_delay"] = n - int(early), *totals["delay"][1:]
        found: dict[str, Any] = {}
        for name, total in totals.items():
            found[name], found[f"{name}_se"] = mean_and_error(*total)
        if found["run_length"]:
            # Where the change is too rare to have been drawn, all paths cost nearly the same.
            unseen = found["reduced_risk"] / n
            found["reduced_risk_se"] = math.hypot(found["reduced_risk_se"], unseen)
        bins = delays.searchsorted([level * (n - early) for level in QUANTILES])
        quantiles = [binned_delay(which) if n > early else math.nan for which in bins.tolist()]
        return found | {"delay_quantiles": np.array(quantiles)}

    def per_path(self, sampler: Sampler) -> dict[str, np.ndarray]:
        """The columns of `Outcome.per_path`, if the sampler's paths were kept from the first."""
        kept = np.concatenate(self.kept)
        stop, decision = kept[:, [STEP, DECISION]].T.astype(np.int64)
        starts = range(0, len(kept), sampler.batch)
        parts = [sampler.changes(n, stop[n : n + sampler.batch] + _LOOK_AHEAD) for n in starts]
        theta, mu = map(np.concatenate, zip(*parts, strict=True))
        found = {"change_step": theta, "regime": mu, "stop_step": stop, "decision": decision}
        return found | {"cost": kept[:, COST]}


def mean_and_error(count: int, total: float, squares: float) -> tuple[float, float]:
    """NaN where there are too few."""
    mean = total / count if count else math.nan
    return mean, math.sqrt(
        max(squares / count - mean**2, 0) / (count - 1)
    ) if count > 1 else math.nan


class Rule(Protocol):
    def tally(self, sampler: Sampler, first: int, count: int, columns: int = 0) -> Tally:
        """Run on a batch of paths, and keep so many columns of `Ledger.kept`."""


def tally_range(
    tally: Callable[[Sampler, int, int], Any],
    sampler: Sampler,
    first: int,
    stop: int,
    ticker: Ticker,
) -> Any:
    """Tally a range of paths in batches, on all cores, and add the batches up in order."""
    total = None

    def tally_batch(start: int) -> Any:
        ticker.show(f"simulated {start:,} of {stop:,} paths")
        return tally(sampler, start, min(sampler.batch, stop - start))

    # Threads that rest between waves can be slow to wake, so waves are long.
    starts, wave = range(first, stop, sampler.batch), 64 * thread_count()
    for k in range(0, len(starts), wave):
        for part in run_all(tally_batch, starts[k : k + wave]):
            total = part if total is None else total + part
    return total
