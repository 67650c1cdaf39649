"""An observation as two finite ones: one that says no less, and one that says no more.

Only the likelihood vector (f_0(x), ..., f_M(x)) matters. Merging the vectors of a bin loses
information, so it can only raise the risk. Splitting them over vectors that enclose them all adds
information, so it can only lower it. The bins here are far finer than the solver's signals.
"""

import itertools
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpid._model.families.multivariate_normal import factors
from cpid._model.space import SUM_TOLERANCE, Space, between
from cpid._types import Bools, Floats

# The normal score beyond which a law has less than 1e-16.
_FARTHEST = 8.3
_REPLICATES = 8
# A law is refused if it gives more than this to the gap between two floats.
_MOST_ON_A_FLOAT = 0.01


class Bins(NamedTuple):
    """Rows are outcomes and columns states; each column sums to 1."""

    richer: Floats
    poorer: Floats
    certified: bool
    replicates: int = 1
    """If above 1, the rows are this many equal, independent samples of the true laws."""

    @property
    def exact(self) -> bool:
        return self.richer is self.poorer


class Signals(NamedTuple):
    """What the solver sees in place of the observation. Rows are signals and columns states."""

    direction: Floats
    """The likelihood vector, scaled to sum to 1, by which a signal moves the belief."""
    mass: Floats
    """For the lower bound, the signals' laws are these multiples of `direction`."""
    poorer: Floats
    """Their laws for the upper bound: those of a random function of the true observation."""

    def joined(self, other: "Signals") -> "Signals":
        return Signals(*map(np.concatenate, zip(self, other, strict=True)))


def bins(space: Space, detail: int) -> Bins:
    """Bins for any space; the error falls about as 1 / detail**2."""
    if space.discrete:
        _, f, rest = space.alphabet
        if not rest.any():
            return Bins(f, f, certified=True)
        return Bins(np.vstack([f, np.diag(rest)]), np.vstack([f, rest]), certified=True)
    return _enclosed(space, detail) if space.dimension == 1 else _sample(space, detail)


def binning_work(space: Space, detail: int) -> float:
    """About the nanoseconds that `bins` takes."""
    size, columns = len(space.laws), space.dimension
    if space.discrete:
        return 100.0 * space.alphabet[1].size
    if columns == 1:
        return 4 * max(detail, 32 * size) * size * (400.0 + 30 * size)
    points = _REPLICATES * size * 2 ** _power(space, detail)
    return float(points * (observing_work(space) + 30 * columns))


def affordable_detail(space: Space, wanted: int, work: float) -> int:
    """`wanted`, or less where a sample that large would take over `work` billion nanoseconds."""
    if space.dimension == 1:
        return wanted
    detail = max(wanted, 16 * len(space.laws))
    while detail > len(space.laws) and binning_work(space, detail) > 1e9 * work:
        detail //= 2
    return detail


def observing_work(space: Space) -> float:
    """About the nanoseconds that it takes to draw an observation and weigh it under every law."""
    size, columns = len(space.laws), space.dimension
    products = 0 if space.laws[0].family == "scores" else columns**2
    return 10 * columns + (size + 1) * (2 if space.discrete else 5 + 0.6 * products)


def intervals(space: Space, detail: int) -> tuple[Floats, Floats]:
    """For continuous laws of one variable: the bins' edges, and their masses by bin and state."""
    edges = _edges(space, detail)
    return edges, np.column_stack([_masses(space, i, edges) for i in range(len(space.laws))])


def _enclosed(space: Space, detail: int) -> Bins:
    edges, poorer = intervals(space, detail)
    used = poorer.any(1)
    low, high, poorer = edges[:-1][used], edges[1:][used], poorer[used]
    # Ratios are monotone within a bin if every family has a score; if not, that is assumed.
    inside = np.column_stack([np.nextafter(low, high), np.nextafter(high, low)])
    logs = space.plain_log_likelihood(inside.clip(-1e300, 1e300).ravel()).reshape(
        len(poorer), 2, -1
    )
    supports = np.array([law.support() for law in space.frozen])
    # Next to the end of a support a ratio may be unbounded, so those bins reveal the state.
    logs[np.isin(low, supports) | np.isin(high, supports)] = np.nan
    return Bins(_enclose(poorer, logs), poorer, certified=all(law.score() for law in space.laws))


def _edges(space: Space, detail: int) -> Floats:
    """Quantiles of every law, the ends of the supports, and where a likelihood ratio turns."""
    from scipy.special import ndtr

    count = max(64, 2 * detail // len(space.laws))
    tails = ndtr(-_FARTHEST * ((np.arange(count) + 0.5) / count) ** 1.25)
    points = []
    # An edge may lie anywhere, so a quantile that SciPy cannot find exactly does no harm.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for i, law in enumerate(space.frozen):
            try:
                points += [np.array(law.support(), float), law.ppf(tails), law.isf(tails)]
            except (ValueError, RuntimeError, ArithmeticError) as error:
                space.refuse(i, f"SciPy cannot find its quantiles; is its total 1? ({error})")
    scores = [score for law in space.laws if (score := law.score())]
    for first, second in itertools.combinations(scores, 2):
        u, v, s, t = np.subtract(first, second)
        cubic = [v, u] if s == t == 0 else [-v, v - u, u - s + t, s]  # times x (1 - x)
        points.append(np.roots(cubic).real)
    edges = np.concatenate(points)
    for low, high in space.margins:
        edges = np.append(edges[(edges < low) | (edges > high)], [low, high])
    return np.unique(edges[~np.isnan(edges)])


def _masses(space: Space, i: int, edges: Floats) -> Floats:
    """One law's probability of each bin. A law that floats or SciPy would distort is refused."""
    law, low, high = space.frozen[i], edges[:-1], edges[1:]
    masses = between(law, edges).clip(0)
    if not abs((total := masses.sum()) - 1) <= SUM_TOLERANCE:
        space.refuse(
            i,
            f"its probabilities on the line sum to {total:.6g}, not 1, as those of a circular "
            "law do; give the probability of each of many intervals as a categorical law",
        )
    if (far := masses[np.isinf(low) | np.isinf(high)].sum()) > SUM_TOLERANCE:
        space.refuse(i, f"{far:.3g} of its probability is missing, or beyond the largest float")
    inner = np.isfinite(high - low) & ~np.isin(low, [start for start, _ in space.margins])
    piled = inner & (high <= np.nextafter(low, np.inf)) & (masses > _MOST_ON_A_FLOAT)
    if piled.any():
        space.refuse(
            i,
            f"floats near {low[piled][0]:.17g} are too far apart for it; "
            "subtract that from the observations",
        )
    if space.laws[i].score() is None:
        _check_density(space, i, edges, masses, inner)
    return np.asarray(masses / total)


def _check_density(space: Space, i: int, edges: Floats, masses: Floats, inner: Bools) -> None:
    """The bounds use a law's distribution function and the rule its density, so they must agree."""
    law, low, high = space.frozen[i], edges[:-1], edges[1:]
    with np.errstate(all="ignore"):
        areas = law.pdf((low + high) / 2) * (high - low)
    wide = inner & (masses > 1e-9)
    ratios = areas[wide] / masses[wide] if wide.any() else np.ones(1)
    least, ratio, most = np.quantile(ratios, [0.25, 0.5, 0.75])
    # The midpoint rule's own error differs from bin to bin, but a wrong constant does not.
    if abs(ratio - 1) > 1e-3 + 10 * (most - least):
        space.refuse(i, f"its density is {ratio:.3g} times the slope of its distribution function")
    # Even a pole as sharp as x^-0.9999 has less mass in a margin than this.
    if (missing := masses[~inner & (masses > 1e4 * areas)].sum()) > 1e-3:
        space.refuse(i, f"its density integrates to {1 - missing:.3g}, not 1")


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


def _power(space: Space, detail: int) -> int:
    """Each replicate has 2 to this power of points from each law."""
    return max(4, int(np.log2(16 * detail / len(space.laws))))


def _sample(space: Space, detail: int) -> Bins:
    """Scrambled Sobol points from each multivariate normal, weighted as draws of their mixture."""
    from scipy.special import ndtri, softmax
    from scipy.stats.qmc import Sobol

    laws: Any = space.laws
    means, roots = np.array([law.mean for law in laws]), [factors(np.array(f.cov)) for f in laws]
    samples = []
    for replicate in range(_REPLICATES):
        points = []
        for i, (root, whiten) in enumerate(roots):
            # Sobol's first coordinates are its best: spend them where the means differ.
            turn = np.linalg.svd(whiten @ (means - means[i]).T)[0]
            sobol = Sobol(space.dimension, rng=np.random.default_rng([replicate, i]))
            z = ndtri(sobol.random_base2(_power(space, detail)) + 2.0**-31)
            points.append(means[i] + np.einsum("nk,jk->nj", z, root @ turn))
        shares = softmax(space.log_likelihood(np.concatenate(points)), axis=1)
        samples.append(shares / shares.sum(0) / _REPLICATES)
    f = np.concatenate(samples)
    return Bins(f, f, certified=False, replicates=_REPLICATES)


def directions(vectors: Floats) -> Floats:
    mass = vectors.sum(1, keepdims=True)
    uniform = np.full_like(vectors, 1 / vectors.shape[1])
    return np.asarray(np.divide(vectors, mass, out=uniform, where=mass > 0))


@lru_cache(maxsize=2)
def whole_signals(space: Space) -> Signals | None:
    """A discrete space's own values, merged where their likelihood vectors are in proportion."""
    if not space.discrete:
        return None
    _, f, rest = space.alphabet
    # An endless alphabet's rarest values join its unlisted ones, which reveal the state.
    rare = f.max(1) < (1e-14 if rest.any() else 1e-300)
    rest, f = rest + f[rare].sum(0), f[~rare]
    richer = np.vstack([f, np.diag(rest)[rest > 0]])
    poorer = np.vstack([f, np.outer(rest / max(rest.sum(), 1e-320), rest)[rest > 0]])
    direction, group = np.unique(directions(richer), axis=0, return_inverse=True)
    merged = np.zeros((2, *direction.shape))
    for total, laws in zip(merged, (richer, poorer), strict=True):
        np.add.at(total, group.ravel(), laws)
    return Signals(direction, merged[0].sum(1), merged[1])
