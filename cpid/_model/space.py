"""The observation space E that a problem's laws share, and likelihoods on it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from cpid._errors import InputError
from cpid._jit import address_of
from cpid._model.families import Law
from cpid._model.families.categorical import Categorical
from cpid._types import Bools, Floats

if TYPE_CHECKING:
    from cpid._model.kernels.likelihood import Laws

# Probabilities that miss 1 by more than this are refused. A smaller miss is rounding.
SUM_TOLERANCE = 1e-6


class Space:
    """A law for each state: all discrete, or all continuous with one number of variables.

    Kernels see an observation as floats. Where symbols are text, `symbols` lists them and an
    observation is its symbol's index; otherwise `symbols` is None and it is the number itself.
    """

    def __init__(
        self, given: Sequence[Law], place: str = "regimes", places: Sequence[str] = ()
    ) -> None:
        """Errors name `place`, or a law's own among `places`."""
        self._given = tuple(given)
        self.discrete, self.dimension = given[0].discrete, given[0].dimension
        for law in given[1:]:
            pair = f"{given[0].family} and {law.family}"
            if law.discrete != self.discrete:
                raise InputError(f"{place}: {pair} cannot be mixed, as only one is discrete")
            if law.dimension != self.dimension:
                sizes = f"{self.dimension} and {law.dimension}"
                raise InputError(f"{place}: laws of {sizes} variables cannot be mixed")
        laws = with_symbols(given, place, places)
        listed = [law.symbols or () for law in laws if isinstance(law, Categorical)]
        union = tuple(dict.fromkeys(symbol for symbols in listed for symbol in symbols))
        self.symbols = union if any(isinstance(symbol, str) for symbol in union) else None
        if self.symbols and len(listed) < len(laws):
            raise InputError(f"{place}: symbols that are text cannot be mixed with counts")
        self.laws = tuple(coded(law, self.symbols).simplest() for law in laws)
        """Laws of the observation as kernels see it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self._given,)  # The addresses of kernels are only good in one process.

    def refuse(self, i: int, reason: str) -> NoReturn:
        law = self._given[i]
        raise InputError(f"{law.name or f'f{i}'}, {law!r}: {reason}")

    @cached_property
    def frozen(self) -> tuple[Any, ...]:
        """Of a continuous space: the laws, with SciPy's names for their functions."""
        return tuple(law.plain() for law in self.laws)

    @cached_property
    def densities(self) -> "Laws | None":
        """The compiled densities, or None if only SciPy knows one of them."""
        return self._kernels("density", np.empty(0), np.empty((0, 0)), 0, np.empty(0))

    @cached_property
    def samplers(self) -> "Laws | None":
        table, states, words = np.empty((0, 0)), np.empty(0, np.int64), np.empty(0, np.uint64)
        return self._kernels("sampler", table, states, words, 0, table)

    def _kernels(self, kind: str, *example: Any) -> "Laws | None":
        from cpid._model.kernels.likelihood import Laws

        compiled = [found for law in self.laws if (found := law.compiled(self.laws))]
        if len(compiled) < len(self.laws) or not all(getattr(law, kind) for law in compiled):
            return None
        numbers = np.zeros((len(compiled), max(len(law.numbers) for law in compiled)))
        for row, law in zip(numbers, compiled, strict=True):
            row[: len(law.numbers)] = law.numbers
        addresses = [address_of(getattr(law, kind), *example) for law in compiled]
        return Laws(numbers, np.array(addresses, np.int64))

    def encode(self, observations: Any) -> Floats:
        """Observations as rows of floats. An unknown symbol becomes -1, which no law gives."""
        if self.symbols is None:
            return np.asarray(observations, float).reshape(-1, self.dimension)
        code = {symbol: k for k, symbol in enumerate(self.symbols)}
        given = np.asarray(observations, object).ravel()
        return np.array([code.get(symbol, -1) for symbol in given], float).reshape(-1, 1)

    def log_likelihood(self, x: Floats) -> Floats:
        """log f_i(x): a row for each finite encoded observation, a column for each state."""
        from cpid._model.kernels.likelihood import log_densities

        x = np.array(x, float, order="C").reshape(-1, self.dimension)
        if self.densities is not None:
            logs = np.empty((len(self.laws), len(x)))
            log_densities(self.densities, x, len(x), logs)
            return logs.T
        logs = self.plain_log_likelihood(x[:, 0])
        for low, high, mean_logs in self._poles:
            logs[(low <= x[:, 0]) & (x[:, 0] <= high)] = mean_logs
        return logs

    def plain_log_likelihood(self, x: Floats) -> Floats:
        """The same for values of one variable, from the laws' formulas and with no kernel."""
        with np.errstate(all="ignore"):
            logs = np.array([law.log_density(x) for law in self.laws]).T
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf, posinf=1e300)

    def ratios(self, x: Floats) -> tuple[Floats, Bools]:
        """Likelihood ratios, a column for each encoded observation, and which are possible."""
        from cpid._model.kernels.likelihood import to_ratios

        ratios = np.ascontiguousarray(self.log_likelihood(x).T)
        top = np.empty(ratios.shape[1])
        to_ratios(ratios, len(top), top)
        return ratios, top > -np.inf

    @cached_property
    def margins(self) -> list[tuple[float, float]]:
        """Of a continuous space: the slivers at the ends of the supports where floats are coarse.

        The solver takes each as one outcome.
        """
        widths: dict[tuple[float, int], float] = {}
        for law in self.frozen:
            low, high = map(float, law.support())
            # SciPy works from `loc`, so near the upper end it rounds as if near the lower too.
            sizes = abs(low), max(abs(high), abs(low) if low > -np.inf else 0)
            for end, inwards, size in zip((low, high), (1, -1), sizes, strict=True):
                if np.isfinite(end):
                    width = max(32 * float(np.spacing(size)), 1e-290)
                    widths[end, inwards] = max(width, widths.get((end, inwards), 0))
        pairs = [(end, end + inwards * width) for (end, inwards), width in widths.items()]
        return [(min(pair), max(pair)) for pair in pairs]

    @cached_property
    def _poles(self) -> list[tuple[float, float, Floats]]:
        """The margins on which a law piles up. Only their masses are true likelihoods there."""
        poles = []
        for low, high in [] if self.discrete else self.margins:
            masses = np.concatenate([between(law, np.array([low, high])) for law in self.frozen])
            if masses.max() > 1e-9:
                with np.errstate(divide="ignore"):
                    poles.append((low, high, np.log(masses.clip(0)) - np.log(high - low)))
        return poles

    @cached_property
    def alphabet(self) -> tuple[Floats, Floats, Floats]:
        """Of a discrete space: its values, f_i at each, and each law's unlisted probability."""
        listings = [law.listing() for law in self.laws]
        values = np.unique(np.concatenate([listed.values for listed in listings]))
        if not any(isinstance(law, Categorical) for law in self.laws):
            # Two laws may reach one value by sums that round differently, as 1 + 0.1 and 0 + 1.1.
            values = values[np.diff(values, prepend=-np.inf) > 1e-9]
        f = np.column_stack([law.masses(values) for law in self.laws])
        rest = np.zeros(len(self.laws))
        for i, (own, _, below, above) in enumerate(listings):
            ends = self.laws[i].masses(own[[0, -1]]) if below + above > SUM_TOLERANCE else [1, 1]
            # Floats hold no more whole numbers than this, so no tail can have more probability.
            tails = np.minimum([below, above], 2.0**53 * np.asarray(ends)).sum()
            outside = (values < own[0] - 1e-9) | (values > own[-1] + 1e-9)
            rest[i] = max(0.0, tails - f[outside, i].sum())
            # SciPy's masses lose digits in proportion to the counts.
            allowed = SUM_TOLERANCE + min(1e-13 * np.abs(own).max(), 1e-4)
            if not abs((total := f[:, i].sum() + rest[i]) - 1) <= allowed or f[:, i].min() < 0:
                self.refuse(i, f"its probabilities must sum to 1, not {total:.8g}, with none < 0")
        return values, f * ((1 - rest) / f.sum(0)), rest


def between(frozen: Any, edges: Floats) -> Floats:
    """A continuous law's mass between each edge and the next, from the more precise tail."""
    below, above = frozen.cdf(edges), frozen.sf(edges)
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


def with_symbols(laws: Sequence[Law], place: str, places: Sequence[str] = ()) -> list[Law]:
    """A categorical law that lists no symbols gets those of the first that does, or 0, 1, ...."""
    found, named = (
        {i: law for i, law in enumerate(laws) if isinstance(law, Categorical)},
        list(laws),
    )
    default = next((law.symbols for law in found.values() if law.symbols), None)
    for i, law in found.items():
        if law.symbols is None:
            default = default or tuple(range(len(law.probs)))
            if len(default) != len(law.probs):
                own = places[i] if places else f"{place}[{i}]"
                raise InputError(
                    f"{own}.probs: has {len(law.probs)} entries where another regime has "
                    f"{len(default)}; give every symbol a probability, or list `symbols`"
                )
            named[i] = law.model_copy(update={"symbols": default})
    return named


def coded(law: Law, symbols: Sequence[Any] | None) -> Law:
    """A categorical law with each symbol replaced by its index, or by a negative if it has none."""
    if symbols is None or not isinstance(law, Categorical):
        return law
    code = {symbol: k for k, symbol in enumerate(symbols)}
    codes = tuple(code.get(symbol, -1 - k) for k, symbol in enumerate(law.symbols or ()))
    return law.model_copy(update={"symbols": codes})
