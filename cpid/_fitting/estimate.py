"""Each regime's law, estimated from its sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.families import FAMILIES
from cpid._model.validation import suggestion
from cpid._types import Floats

Samples = Mapping[str, np.ndarray]
"""By regime: a row for each observation, with none missing."""

_MOST_SYMBOLS = 1000
# A sample with no spread gets this share of the others'.
_LEAST_SPREAD = 1e-3


def choose_family(samples: Samples) -> str:
    pooled = np.concatenate(list(samples.values()))
    if pooled.shape[1] > 1:
        return "multivariate_normal"
    if pooled.dtype == object:
        return "categorical"
    if np.isin(pooled, (0, 1)).all():
        return "bernoulli"
    counts = (pooled >= 0).all() and (pooled % 1 == 0).all()
    if counts and all(x.mean() / 2.5 <= x.var() <= 2.5 * x.mean() for x in samples.values()):
        return "poisson"
    return "normal"


def estimate(family: str, samples: Samples, trials: int | None) -> list[dict[str, Any]]:
    """A table for each regime."""
    if family not in FAMILIES:
        raise InputError(f"family: unknown family {family!r}{suggestion(family, FAMILIES)}")
    pooled = np.concatenate(list(samples.values()))
    if pooled.shape[1] > 1 and family != "multivariate_normal":
        raise InputError(f"family: {family} takes one column, not {pooled.shape[1]}")
    if pooled.dtype == object and family != "categorical":
        text = next(value for value in pooled.flat if isinstance(value, str))
        raise InputError(f"family: {family} needs numbers, but the data holds {text!r}")
    if family == "binomial" and trials is None:
        raise InputError("trials: is required for the binomial family")
    tables = []
    for name, x in samples.items():
        if family == "categorical":
            keys = _categorical(x[:, 0], pooled[:, 0])
        elif family in ("normal", "multivariate_normal"):
            keys = _normal(x, pooled, family)
        else:
            _check_support(name, family, x[:, 0], trials or 1)
            keys = _other(family, x[:, 0], trials or 1)
        tables.append({"name": name, "family": family} | keys)
    return tables


def _categorical(x: np.ndarray, pooled: np.ndarray) -> dict[str, Any]:
    symbols = sorted(set(pooled.tolist()), key=lambda symbol: (isinstance(symbol, str), symbol))
    if len(symbols) > _MOST_SYMBOLS:
        raise InputError(f"family: {len(symbols):,} different values are too many for categorical")
    # Half a count for each keeps a symbol that was not seen from being impossible.
    counts = np.array([np.count_nonzero(x == symbol) + 0.5 for symbol in symbols])
    return {"symbols": symbols, "probs": (counts / counts.sum()).tolist()}


def _normal(x: Floats, pooled: Floats, family: str) -> dict[str, Any]:
    cov = np.atleast_2d(np.cov(x.T))
    scale = np.where(np.ptp(pooled, axis=0) > 0, pooled.std(0), np.maximum(np.abs(pooled[0]), 1))
    cov[np.diag_indices_from(cov)] += np.where(
        np.ptp(x, axis=0) > 0, 0, (_LEAST_SPREAD * scale) ** 2
    )
    if is_singular(cov):
        cov += _LEAST_SPREAD**2 * np.diag(np.diag(cov))
    if family == "normal":
        return {"mean": float(x.mean()), "sd": float(np.sqrt(cov[0, 0]))}
    return {"mean": x.mean(0).tolist(), "cov": cov.tolist()}


def is_singular(cov: Floats) -> bool:
    sd = np.sqrt(np.diag(cov))
    return bool(np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-10)


def _check_support(name: str, family: str, x: Floats, trials: int) -> None:
    top = {"bernoulli": 1, "binomial": trials, "beta": 1}.get(family, np.inf)
    outside = (x < 0) | (x > top)
    if family in ("bernoulli", "binomial", "poisson"):
        outside |= x % 1 != 0
    if outside.any():
        raise InputError(f"{name}: {x[outside][0]:g} is impossible under a {family} law")
    if family in ("exponential", "gamma", "beta") and not (
        np.ptp(x) or (family == "exponential" and x[0])
    ):
        raise InputError(f"{name}: a {family} law cannot be fitted to values that are all {x[0]:g}")


def _other(family: str, x: Floats, trials: int) -> dict[str, Any]:
    from scipy import stats

    mean, variance = float(x.mean()), float(x.var())
    if family == "exponential":
        return {"rate": 1 / mean}
    if family == "gamma":
        # A value on the support's edge leaves no maximum of the likelihood: match moments instead.
        shape = float(stats.gamma.fit(x, floc=0)[0]) if x.all() else mean**2 / variance
        return {"shape": shape, "rate": shape / mean}
    if family == "beta":
        size = max(mean * (1 - mean) / variance - 1, 1e-3)
        return {"a": mean * size, "b": (1 - mean) * size}
    # Half an event keeps what was never seen from being impossible.
    least = 0.5 / len(x)
    if family == "poisson":
        return {"rate": max(mean, least)}
    if family == "bernoulli":
        return {"prob": min(max(mean, least), 1 - least)}
    return {"trials": trials, "prob": min(max(mean, least), trials - least) / trials}


def derive(
    before: Mapping[str, Any], name: str, *, shift: float = 0, scale: float = 1
) -> dict[str, Any]:
    """An alternative with no data of its own: the law before, shifted in sds or scaled."""
    table = dict(before) | {"name": name}
    match before["family"], bool(shift):
        case "normal", _:
            return table | {
                "mean": before["mean"] + shift * before["sd"],
                "sd": scale * before["sd"],
            }
        case "poisson", _:
            return table | {"rate": scale * before["rate"] + shift * before["rate"] ** 0.5}
        case (("exponential" | "gamma"), False):
            return table | {"rate": before["rate"] / scale}
        case (("bernoulli" | "binomial"), False):
            return table | {"prob": scale * before["prob"]}
    raise InputError(
        f"{name}: a {before['family']} law cannot be {'shifted' if shift else 'scaled'}"
    )
