"""Each regime's law, estimated from its sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.families import FAMILIES, to_regime
from cpid._model.families.law import Sample
from cpid._model.validation import suggestion

Samples = Mapping[str, np.ndarray]
"""By regime: a row for each observation, with none missing."""


def choose_family(samples: Samples, *, scaled: bool) -> str:
    """A scale multiplies the mean of counts, as for `train`, so they then need a law of counts."""
    pooled = np.concatenate(list(samples.values()))
    if pooled.shape[1] > 1:
        return "multivariate_normal"
    if pooled.dtype == object:
        return "categorical"
    if np.isin(pooled, (0, 1)).all():
        return "bernoulli"
    if (pooled < 0).any() or (pooled % 1).any():
        return "normal"
    if all(x.mean() / 2.5 <= x.var() <= 2.5 * x.mean() for x in samples.values()):
        return "poisson"
    healthy = next(iter(samples.values()))
    return "negative_binomial" if scaled and healthy.var() > healthy.mean() else "normal"


def estimate(family: str, samples: Samples, trials: int | None) -> list[dict[str, Any]]:
    """A table for each regime."""
    if family not in FAMILIES:
        raise InputError(f"family: unknown family {family!r}{suggestion(family, FAMILIES)}")
    pooled = np.concatenate(list(samples.values()))
    if pooled.shape[1] > 1 and not FAMILIES[family].fits_columns:
        raise InputError(f"family: {family} takes one column, not {pooled.shape[1]}")
    if pooled.dtype == object and not FAMILIES[family].fits_text:
        text = next(value for value in pooled.flat if isinstance(value, str))
        raise InputError(f"family: {family} needs numbers, but the data holds {text!r}")
    return [
        {"name": name, "family": family} | FAMILIES[family].fit(Sample(name, x, pooled, trials))
        for name, x in samples.items()
    ]


def derive(
    before: Mapping[str, Any],
    name: str,
    columns: Sequence[str],
    *,
    shift: float = 0,
    scale: float = 1,
) -> list[dict[str, Any]]:
    """Alternatives with no data of their own: the law before, shifted in sds or scaled.

    Several columns are scaled together, and shifted one at a time.
    """
    if "cov" in before and shift:
        steps = shift * np.diag(np.sqrt(np.diag(before["cov"])))
        return [
            dict(before) | {"name": f"{column} {name}", "mean": (before["mean"] + step).tolist()}
            for column, step in zip(columns, steps, strict=True)
        ]
    if (keys := to_regime(before, before["name"]).changed(shift, scale)) is None:
        verb = "shifted" if shift else "scaled"
        raise InputError(f"{name}: a {before['family']} law cannot be {verb}")
    return [dict(before) | {"name": name} | keys]
