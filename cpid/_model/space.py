"""The observation space E that a problem's regimes share, and likelihoods on it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._model.families import Categorical, Regime
from cpid._types import Bools, Floats

# Counts are listed out to where the rest has at most this probability.
_TAIL = 1e-17
_MOST_COUNTS = 2_000_000


class Space:
    """Laws with densities against one measure: all discrete, or all continuous in one dimension.

    Kernels see an observation as floats. Where symbols are text, `symbols` lists them and an
    observation is its symbol's index; otherwise `symbols` is None and it is the number itself.
    """

    def __init__(self, regimes: Sequence[Regime], place: str = "regimes") -> None:
        self.regimes = tuple(regimes)
        self.discrete = regimes[0].discrete
        self.dimension = regimes[0].dimension
        for regime in regimes[1:]:
            pair = f"{regimes[0].family} and {regime.family}"
            if regime.discrete != self.discrete:
                raise InputError(f"{place}: {pair} cannot be mixed, as only one is discrete")
            if regime.dimension != self.dimension:
                sizes = f"{self.dimension} and {regime.dimension}"
                raise InputError(f"{place}: laws of {sizes} variables cannot be mixed")
        self.symbols: tuple[Any, ...] | None = None
        self._tables = self._read_categoricals(place)

    def _read_categoricals(self, place: str) -> dict[int, tuple[Floats, Floats]]:
        """Each categorical regime's sorted values and their probabilities."""
        found = {i: r for i, r in enumerate(self.regimes) if isinstance(r, Categorical)}
        if not found:
            return {}
        # A regime that lists no symbols has those of the first that does.
        default = next((r.symbols for r in found.values() if r.symbols), None)
        default = default or tuple(range(len(next(iter(found.values())).probs)))
        union = dict.fromkeys(s for r in found.values() for s in r.symbols or default)
        if any(isinstance(symbol, str) for symbol in union):
            if len(found) < len(self.regimes):
                raise InputError(f"{place}: symbols that are text cannot be mixed with counts")
            self.symbols = tuple(union)
        code = {symbol: k if self.symbols else symbol for k, symbol in enumerate(union)}
        tables = {}
        for i, regime in found.items():
            symbols, probs = regime.symbols or default, np.array(regime.probs)
            if len(symbols) != len(probs):
                raise InputError(
                    f"{place}[{i}].probs: has {len(probs)} entries where another regime has "
                    f"{len(symbols)}; give every symbol a probability, or list `symbols`"
                )
            values = np.array([code[symbol] for symbol in symbols], float)
            order = values.argsort()
            tables[i] = values[order], probs[order] / probs.sum()
        return tables

    @cached_property
    def frozen(self) -> tuple[Any, ...]:
        """The regimes as SciPy laws; None for a categorical one."""
        return tuple(None if i in self._tables else r.frozen() for i, r in enumerate(self.regimes))

    @cached_property
    def packed(self) -> Floats | None:
        """The laws as kernels read them, or None if only SciPy knows one of them."""
        from cpid._model.laws import pack

        compiled = [self._compiled(i) for i in range(len(self.regimes))]
        known = [law for law in compiled if law is not None]
        return pack(known) if len(known) == len(compiled) else None

    def _compiled(self, i: int) -> tuple[str, list[float]] | None:
        if i not in self._tables:
            return self.regimes[i].compiled()
        values, probs = self._tables[i]
        with np.errstate(divide="ignore"):
            return "categorical", [len(values), *values, *np.log(probs)]

    def encode(self, observations: Any) -> Floats:
        """Observations as rows of floats. An unknown symbol becomes -1, which no regime emits."""
        if self.symbols is None:
            return np.asarray(observations, float).reshape(-1, self.dimension)
        code = {symbol: k for k, symbol in enumerate(self.symbols)}
        given = np.asarray(observations, object).ravel()
        return np.array([code.get(symbol, -1) for symbol in given], float).reshape(-1, 1)

    def log_likelihood(self, x: Floats) -> Floats:
        """log f_i(x): a row for each finite encoded observation, a column for each regime."""
        from cpid._model.laws import log_likelihoods

        x = np.ascontiguousarray(x, float).reshape(-1, self.dimension)
        out = np.empty((len(x), len(self.regimes)))
        if self.packed is not None:
            log_likelihoods(self.packed, x, out)
            return out
        with np.errstate(all="ignore"):
            for i, law in enumerate(self.frozen):
                if self.discrete:
                    out[:, i] = np.log(self.pmf(i, x[:, 0])) if law is None else law.logpmf(x[:, 0])
                else:
                    out[:, i] = law.logpdf(x[:, 0])
        return np.nan_to_num(out, nan=-np.inf, neginf=-np.inf, posinf=1e300)

    def ratios(self, x: Floats) -> tuple[Floats, Bools]:
        """Likelihood ratios, a column for each encoded observation, and which are possible."""
        from cpid._model.laws import to_ratios

        ratios = np.ascontiguousarray(self.log_likelihood(x).T)
        top = np.empty(ratios.shape[1])
        to_ratios(ratios, len(top), top)
        return ratios, top > -np.inf

    def pmf(self, i: int, values: Floats) -> Floats:
        if i not in self._tables:
            return np.asarray(self.frozen[i].pmf(values))
        known, probs = self._tables[i]
        found = known.searchsorted(values).clip(max=len(known) - 1)
        return np.where(known[found] == values, probs[found], 0.0)

    @cached_property
    def alphabet(self) -> tuple[Floats, Floats, Floats]:
        """Of a discrete space: its values, f_i at each, and each regime's unlisted probability."""
        supports = [
            self._tables[i][0] if law is None else _listed_support(law)
            for i, law in enumerate(self.frozen)
        ]
        values = np.unique(np.concatenate(supports))
        f = np.column_stack([self.pmf(i, values) for i in range(len(self.regimes))])
        rest = np.zeros(len(self.regimes))
        for i, (law, listed) in enumerate(zip(self.frozen, supports, strict=True)):
            if law is not None:
                beyond = law.cdf(listed[0] - 1) + law.sf(listed[-1])
                outside = (values < listed[0]) | (values > listed[-1])
                rest[i] = max(0.0, beyond - f[outside, i].sum())
        return values, f * ((1 - rest) / f.sum(0)), rest


def _listed_support(law: Any) -> Floats:
    """The values of a discrete SciPy law, less negligible tails."""
    low, high = law.support()
    if hasattr(law.dist, "xk"):
        return np.asarray(law.dist.xk + (low - law.dist.xk[0]), float)
    centre, below, above = float(law.median()), 8, 8
    while below < _MOST_COUNTS // 2 and centre - below > low and law.cdf(centre - below) > _TAIL:
        below *= 2
    while above < _MOST_COUNTS // 2 and centre + above < high and law.sf(centre + above) > _TAIL:
        above *= 2
    return np.arange(max(low, centre - below), min(high, centre + above) + 1, dtype=float)
