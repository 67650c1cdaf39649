"""Finitely many symbols, which are numbers or text, each with its probability."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from cpid._errors import InputError
from cpid._jit import leaf
from cpid._model.counts import Listing
from cpid._model.families.law import Compiled, Discrete, Law, Sample
from cpid._model.validation import Distribution, to_number
from cpid._types import Floats

_MOST_FITTED = 1000


def _to_symbol(value: Any) -> str | int | float:
    if isinstance(value, str):
        return str(value)
    found = to_number(value)
    return int(found) if found.is_integer() else found


class Categorical(Discrete):
    family = "categorical"
    fits_text = True
    probs: Distribution
    symbols: tuple[Annotated[Any, BeforeValidator(_to_symbol)], ...] | None = None

    @model_validator(mode="after")
    def _one_symbol_each(self) -> Self:
        if self.symbols is not None:
            if len(self.symbols) != len(self.probs):
                raise ValueError(f"has {len(self.symbols)} symbols but {len(self.probs)} probs")
            if len(set(self.symbols)) != len(self.symbols):
                raise ValueError("symbols must all differ")
        return self

    def _table(self) -> tuple[Floats, Floats]:
        """The sorted symbols, which `Space` has made numbers, and their probabilities."""
        values, probs = np.array(self.symbols, float), np.array(self.probs)
        order = values.argsort()
        return values[order], probs[order] / probs.sum()

    def masses(self, values: Floats) -> Floats:
        known, probs = self._table()
        found = known.searchsorted(values).clip(max=len(known) - 1)
        return np.where(known[found] == values, probs[found], 0.0)

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.masses(x))

    def listing(self) -> Listing:
        values, probs = self._table()
        return Listing(values, probs.cumsum())

    def quantile(self, u: Floats) -> Floats:
        listed = self.listing()
        return listed.values.take(listed.cdf.searchsorted(u), mode="clip")

    def compiled(self, peers: Sequence[Law]) -> Compiled:
        values = self._table()[0]
        return Compiled([len(values), *values, *self.log_density(values)], _density)

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        import pandas as pd

        seen = pd.unique(sample.pooled[:, 0]).tolist()
        if len(seen) > _MOST_FITTED:
            raise InputError(f"family: {len(seen):,} different values are too many for categorical")
        symbols = sorted(seen, key=lambda symbol: (isinstance(symbol, str), symbol))
        found = pd.Series(sample.x[:, 0]).value_counts().to_dict()
        # Half a count for each keeps a symbol that was not seen from being impossible.
        counts = np.array([found.get(symbol, 0) + 0.5 for symbol in symbols])
        return {"symbols": symbols, "probs": (counts / counts.sum()).tolist()}


@leaf
def _density(numbers: Floats, x: Floats, count: int, out: Floats) -> None:
    size = int(numbers[0])
    values, logs = numbers[1:], numbers[1 + size :]
    for n in range(count):
        value = x[n, 0]
        # Symbols are usually 0, 1, 2, ..., which need no search.
        if 0 <= value < size and values[np.uint64(value)] == value:
            out[n] = logs[np.uint64(value)]
            continue
        low, high = 0, size - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if values[middle] < value else (low, middle)
        out[n] = logs[low] if values[low] == value else -np.inf
