"""Listing and drawing the values of a discrete SciPy law, which are whole numbers plus `loc`."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._types import Floats

# Values are listed out to where a tail has at most this probability, or until there are this many.
_TAIL, _MOST_VALUES = 1e-17, 2_000_000
_DRAWS_AT_ONCE, _MOST_DRAWS = 10**5, 10**9


class Listing(NamedTuple):
    """A run of a law's values, in order."""

    values: Floats
    cdf: Floats
    """The distribution function at each. The simulation draws by it; the solver uses masses."""
    below: float = 0.0
    above: float = 0.0
    """The probabilities of the values that are left out."""


def parameters(frozen: Any) -> dict[str, Any]:
    """A frozen law's parameters by name, `loc` and `scale` among them."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | dict(frozen.kwds)


def masses(frozen: Any, values: Floats) -> Floats:
    shapes, loc = _unshifted(frozen)
    return np.asarray(frozen.dist.pmf(_whole(values - loc), **shapes))


def log_masses(frozen: Any, values: Floats) -> Floats:
    shapes, loc = _unshifted(frozen)
    return np.asarray(frozen.dist.logpmf(_whole(values - loc), **shapes))


def _unshifted(frozen: Any) -> tuple[dict[str, Any], float]:
    shapes = parameters(frozen)
    del shapes["scale"]
    return shapes, float(shapes.pop("loc"))


def _whole(counts: Floats) -> Floats:
    """Undo rounding: SciPy finds that 4.1 - 0.1 is not whole, and gives it no probability."""
    return np.where(np.abs(counts - np.rint(counts)) < 1e-9, np.rint(counts), counts)


def _sums_masses(frozen: Any) -> bool:
    """Whether SciPy knows the distribution function only as a sum, which is slow far out."""
    from scipy.stats import rv_discrete

    return type(frozen.dist)._cdf is rv_discrete._cdf


def listing(frozen: Any) -> Listing:
    (shapes, loc), dist, summed = _unshifted(frozen), frozen.dist, _sums_masses(frozen)
    low, high = dist.support(**shapes)
    centre = float(low if summed and np.isfinite(low) else dist.median(**shapes))
    down = up = 8
    # A sum's rounding error is above _TAIL.
    tail, most = 1e-15 if summed else _TAIL, _MOST_VALUES // 2
    while down < most and centre - down > low and dist.cdf(centre - down, **shapes) > tail:
        down *= 2
    while up < most and centre + up < high and dist.sf(centre + up, **shapes) > tail:
        up *= 2
    counts = np.arange(max(low, centre - down), min(high, centre + up) + 1, dtype=float)
    cdf = dist.pmf(counts, **shapes).cumsum() if summed else dist.cdf(counts, **shapes)
    below, above = dist.cdf(counts[0] - 1, **shapes), dist.sf(counts[-1], **shapes)
    return Listing(counts + loc, cdf, float(below), float(above))


@lru_cache(maxsize=32)
def cached_listing(law: Any) -> Listing:
    return law.listing()


def quantile(frozen: Any, listed: Listing, u: Floats) -> Floats:
    """Draws from the whole law: from the listing where that holds them, or else from SciPy."""
    x = listed.values.take(listed.cdf.searchsorted(u), mode="clip")
    if (beyond := (u < listed.below) | (u > 1 - listed.above)).any():
        if _sums_masses(frozen):
            x[beyond] = [_draw_above(frozen, listed.values[-1], each) for each in u[beyond]]
        else:
            x[beyond] = frozen.ppf(u[beyond])
    return x


def _draw_above(frozen: Any, last: float, u: float) -> float:
    """The first of SciPy's own draws that lands in the tail, from a generator seeded by u."""
    (shapes, loc), rng = _unshifted(frozen), np.random.default_rng(int(u * 2**53))
    size, drawn = 64, 0
    while drawn < _MOST_DRAWS:
        x = frozen.dist.rvs(**shapes, size=size, random_state=rng) + loc
        if (x > last).any():
            return float(x[(x > last).argmax()])
        size, drawn = min(4 * size, _DRAWS_AT_ONCE), drawn + size
    raise InputError(f"scipy.stats.{frozen.dist.name} never draws the values above {last:g}")
