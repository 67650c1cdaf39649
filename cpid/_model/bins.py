"""An observation as two finite ones: one that says no less, and one that says no more.

Only the likelihood vector (f_0(x), ..., f_M(x)) matters. Merging the vectors of a bin loses
information, so it can only raise the risk. Splitting them over vectors that enclose them all adds
information, so it can only lower it. The bins here are far finer than the solver's symbols.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from cpid._model.space import Space
from cpid._types import Floats

# The normal score beyond which a law has less than 1e-16.
_FARTHEST = 8.3
_REPLICATES = 8


class Bins(NamedTuple):
    """Rows are outcomes and columns regimes; each column sums to 1."""

    richer: Floats
    poorer: Floats
    certified: bool
    replicates: int = 1
    """If above 1, the rows are this many equal, independent samples of the true laws."""

    @property
    def exact(self) -> bool:
        return self.richer is self.poorer


def bins(space: Space, detail: int) -> Bins:
    """Bins for any space; the error falls about as 1 / detail**2."""
    if space.discrete:
        _, f, rest = space.alphabet
        if not rest.any():
            return Bins(f, f, certified=True)
        return Bins(np.vstack([f, np.diag(rest)]), np.vstack([f, rest]), certified=True)
    return _enclosed(space, detail) if space.dimension == 1 else _sample(space, detail)


def intervals(space: Space, detail: int) -> tuple[Floats, Floats]:
    """For continuous laws of one variable: the bins' edges, and their masses by bin and regime."""
    edges = _edges(space, detail)
    return edges, np.column_stack([_masses(law, edges) for law in space.frozen])


def _enclosed(space: Space, detail: int) -> Bins:
    edges, poorer = intervals(space, detail)
    used = poorer.any(1)
    low, high, poorer = edges[:-1][used], edges[1:][used], poorer[used]
    # Ratios are monotone within a bin if every family has a score; if not, that is assumed.
    inside = np.column_stack([np.nextafter(low, high), np.nextafter(high, low)])
    logs = space.log_likelihood(inside.clip(-1e300, 1e300)).reshape(len(poorer), 2, -1)
    supports = np.array([law.support() for law in space.frozen])
    # Next to the end of a support a ratio may be unbounded, so those bins reveal the regime.
    logs[np.isin(low, supports) | np.isin(high, supports)] = np.nan
    return Bins(_enclose(poorer, logs), poorer, certified=all(r.score() for r in space.regimes))


def _edges(space: Space, detail: int) -> Floats:
    """Quantiles of every law, the ends of the supports, and where a likelihood ratio turns."""
    from scipy.special import ndtr

    count = max(64, 2 * detail // len(space.regimes))
    tails = ndtr(-_FARTHEST * ((np.arange(count) + 0.5) / count) ** 1.25)
    points = []
    # An edge may lie anywhere, so a quantile that SciPy cannot find exactly does no harm.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for law in space.frozen:
            ends = np.array(law.support(), float)
            near = ends + np.array([1, -1]) * np.maximum(4 * np.spacing(np.abs(ends)), 1e-290)
            quantiles = np.concatenate([law.ppf(tails), law.isf(tails)])
            points += [ends, near, quantiles.clip(*np.where(np.isnan(near), ends, near))]
    scores = [score for regime in space.regimes if (score := regime.score())]
    for first, second in itertools.combinations(scores, 2):
        u, v, s, t = np.subtract(first, second)
        cubic = [v, u] if s == t == 0 else [-v, v - u, u - s + t, s]  # times x (1 - x)
        points.append(np.roots(cubic).real)
    edges = np.concatenate(points)
    return np.unique(edges[~np.isnan(edges)])


def _masses(law: Any, edges: Floats) -> Floats:
    """P(bin), from whichever tail keeps its precision."""
    below, above = law.cdf(edges), law.sf(edges)
    masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)).clip(0)
    return np.asarray(masses / masses.sum())


def _enclose(masses: Floats, logs: Floats) -> Floats:
    """Split each bin's masses over M + 1 vectors whose cone holds all its likelihood vectors.

    Let q_i(x) be f_i(x) / masses_i, scaled to sum to 1. Its mean over the bin is uniform, and if
    q >= least throughout, q lies in the simplex with corners least + spare e_i.
    """
    present = masses > 0
    count, size = present.sum(1, keepdims=True), masses.shape[1]
    least = np.zeros_like(masses)
    with np.errstate(all="ignore"):
        scaled = logs - np.log(masses)[:, None]
        for i in range(size):
            largest = np.exp((scaled - scaled[:, :, i, None]).max(1))
            least[:, i] = 1 / np.where(present, largest, 0).sum(1)
    least = np.where(present, np.minimum(np.nan_to_num(least), 1 / count) * (1 - 1e-9), 0)
    shares = np.where(present, 1 - count * least, 0)
    spare = shares.sum(1, keepdims=True) / count
    corners = least[:, None, :] + spare[:, :, None] * np.eye(size)
    return np.asarray((shares / spare)[:, :, None] * corners * masses[:, None, :]).reshape(-1, size)


def _sample(space: Space, detail: int) -> Bins:
    """Scrambled Sobol points from each multivariate normal, weighted as draws of their mixture."""
    from scipy.special import ndtri, softmax
    from scipy.stats.qmc import Sobol

    means = np.array([law.mean for law in space.frozen])
    power = max(8, int(np.log2(16 * detail / len(means))))
    samples = []
    for replicate in range(_REPLICATES):
        points = []
        for i, law in enumerate(space.frozen):
            root = np.linalg.cholesky(law.cov)
            # Sobol's first coordinates are its best: spend them where the means differ.
            turn = np.linalg.svd(np.linalg.solve(root, (means - means[i]).T))[0]
            sobol = Sobol(space.dimension, rng=np.random.default_rng([replicate, i]))
            z = ndtri(sobol.random_base2(power) + 2.0**-31)
            points.append(means[i] + np.einsum("nk,jk->nj", z, root @ turn))
        shares = softmax(space.log_likelihood(np.concatenate(points)), axis=1)
        samples.append(shares / shares.sum(0) / _REPLICATES)
    f = np.concatenate(samples)
    return Bins(f, f, certified=False, replicates=_REPLICATES)
