"""The observations over which the next step is averaged."""

from functools import lru_cache
from typing import Any

import numpy as np

from cpid._model.bins import observing_work
from cpid._model.families.multivariate_normal import factors
from cpid._model.space import Space
from cpid._solver import constants
from cpid._solver.kernels.lookahead import Deck
from cpid._types import Floats


def deal(space: Space, rng: np.random.Generator, work: float) -> tuple[Deck, float]:
    """A deck that takes about `work` nanoseconds at most, and what it took."""
    if whole := _alphabet(space):
        return whole, 0.0
    size = len(space.laws)
    a_row = 100 + 25 * size + observing_work(space) + 60 * space.dimension
    a_law = 100_000
    if space.densities is None:
        a_row, a_law = a_row + 1500 + 60 * size, 900_000
    most = min(constants.MOST_DEALT[space.dimension > 1], work / a_row)
    each = 2 ** int(np.log2(max(most / size, constants.FEWEST_DEALT)))
    x, weights = (_quantiles if space.dimension == 1 else _sobol)(space, each, rng)
    ratios = space.ratios(x)[0].T
    # The rows are draws from the laws' even mixture, and are weighted back to each law.
    mass = weights / (each * ratios.sum(1))
    order = x.argsort(kind="stable") if space.dimension == 1 else _alike(ratios)
    return _grouped(ratios[order], mass[order]), len(x) * a_row + a_law * size


def draws_from(space: Space, wanted: int) -> int:
    """How many successors to try: the whole alphabet, if it is not much longer than `wanted`."""
    whole = _alphabet(space)
    return len(whole.mass) if whole and len(whole.mass) <= 2 * wanted else wanted


@lru_cache(maxsize=2)
def _alphabet(space: Space) -> Deck | None:
    """Every value, unless there are many or the laws cannot be listed whole."""
    if not space.discrete:
        return None
    _, f, unlisted = space.alphabet
    if unlisted.max() > 1e-13 or len(f) > constants.MOST_DEALT[0]:
        return None
    f = f[f.any(1)]
    ratios = f / f.max(1, keepdims=True)
    order = _alike(ratios)
    return _grouped(ratios[order], f.max(1)[order])


def _quantiles(space: Space, each: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each law's quantiles on a grid with a random shift, and their weights.

    The grid crowds into the tails, where the weights fade to 0. That leaves far less noise than one
    draw from each interval of equal chance, most of whose noise is in the two at the ends.
    """
    angles = np.pi * (np.arange(each) + rng.random((len(space.laws), 1))) / each
    u = (np.sin(angles / 2) ** 2).clip(1e-15, 1 - 1e-15)
    quantiles: list[Any] = [law.quantile for law in space.laws]
    if not space.discrete:
        quantiles = [law.ppf for law in space.frozen]  # These are frozen only once.
    x = np.concatenate([quantile(row) for quantile, row in zip(quantiles, u, strict=True)])
    return x, np.pi / 2 * np.sin(angles).ravel()


def _sobol(space: Space, each: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """From each multivariate normal law, Sobol points with a random shift of their digits."""
    from scipy.special import ndtri

    digits, parts = _digits(space.dimension, each), []
    for mean, root in _roots(space):
        shifted = digits ^ rng.integers(2**52, size=space.dimension)
        z = ndtri((shifted + 0.5) / 2**52)
        parts.append(mean + (z * root if root.ndim == 1 else np.einsum("nk,dk->nd", z, root)))
    return np.concatenate(parts), np.ones(each * len(parts))


@lru_cache(maxsize=4)
def _digits(dimension: int, count: int) -> Any:
    from scipy.stats.qmc import Sobol

    return (Sobol(dimension, rng=0).random(count) * 2**52).astype(np.int64)


@lru_cache(maxsize=2)
def _roots(space: Space) -> list[tuple[Floats, Floats]]:
    """Each law's mean and the root of its covariance, or just the diagonal if that is all of it."""
    laws: Any = space.laws
    found = []
    for law in laws:
        cov = np.array(law.cov, float)
        independent = np.count_nonzero(cov) == len(cov)
        found.append((np.array(law.mean), np.diag(cov) ** 0.5 if independent else factors(cov)[0]))
    return found


def _alike(ratios: Floats) -> Any:
    """An order in which neighbours favour the same state, by about as much."""
    favoured, spread = ratios.argmax(1), ratios.sum(1)
    return np.lexsort([np.where(favoured % 2, spread, -spread), favoured])


def _grouped(ratios: Floats, mass: Floats) -> Deck:
    length = -(-len(mass) // constants.DECK_GROUPS)
    padding = -len(mass) % length
    ratios, mass = np.pad(ratios, ((0, padding), (0, 0)), "edge"), np.pad(mass, (0, padding))
    groups = np.einsum(
        "gr,gri->ig", mass.reshape(-1, length), ratios.reshape(-1, length, ratios.shape[1])
    )
    sums = (mass * ratios.sum(1)).reshape(-1, length).cumsum(1)
    passed = sums / np.maximum(sums[:, -1:], 1e-300)
    return Deck(np.ascontiguousarray(ratios), mass, np.ascontiguousarray(groups), passed)
