"""What every family provides. The defaults need only the law as SciPy has it."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, StrictStr

from cpid._errors import InputError
from cpid._model import counts
from cpid._model.validation import Table
from cpid._types import Bools, Floats

FAMILIES: dict[str, type["Law"]] = {}

# Below this, floats lose digits and then round to 0. Kernels treat [0, TINY] as one value.
TINY = 1e-300


def stats() -> Any:
    import scipy.stats  # It takes half a second, which categorical problems need not pay.

    return scipy.stats


class Compiled(NamedTuple):
    """A law's kernels. Without them SciPy is called for each batch, which is slower."""

    numbers: Sequence[float]
    density: Callable[..., None]
    """(numbers, x, count, out) writes log f for the first `count` rows of x."""
    sampler: Callable[..., None] | None = None
    """(numbers by state, states, random words, count, x) fills those rows, for a continuous law."""


class Functions(NamedTuple):
    """A continuous law that is no frozen distribution, under the names that those have."""

    support: Callable[[], Any]
    logpdf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))


class Sample(NamedTuple):
    """One regime's data, with a row for each observation."""

    name: str
    x: np.ndarray
    pooled: np.ndarray
    """The rows of every regime."""
    trials: int | None

    def within(self, family: str, possible: Callable[[Floats], Bools]) -> Floats:
        """Its one column, if the family can give every value."""
        x = self.x[:, 0]
        if (outside := ~possible(x)).any():
            raise InputError(f"{self.name}: {x[outside][0]:g} is impossible under a {family} law")
        return x

    def refuse_constant(self, family: str) -> None:
        if not np.ptp(self.x):
            raise InputError(
                f"{self.name}: a {family} law cannot be fitted to values that are all "
                f"{self.x[0, 0]:g}"
            )


class Law(Table):
    """The law of the observation in one state: one of the paper's f_0, ..., f_M."""

    family: ClassVar[str]
    scipy_name: ClassVar[str | None] = None
    """The law in `scipy.stats` that `keys_from_scipy` reads."""
    fits_text: ClassVar[bool] = False
    fits_columns: ClassVar[bool] = False
    name: Annotated[StrictStr, Field(min_length=1)] | None = None

    @property
    def discrete(self) -> bool:
        return hasattr(self.frozen(), "pmf")

    @property
    def dimension(self) -> int:
        return 1

    def frozen(self) -> Any:
        """This law as a frozen `scipy.stats` distribution, or as `Functions`."""
        raise NotImplementedError

    def plain(self) -> Any:
        """As much of `frozen` as binning needs. A family may spare the import of `scipy.stats`."""
        return self.frozen()

    def simplest(self) -> "Law":
        """The same law in the family that computes it best."""
        return self

    def recorded(self) -> "Law":
        """This law, or else one close to it, whose keys are plain data that a spec can hold."""
        return self

    def score(self) -> tuple[float, float, float, float] | None:
        """(u, v, s, t) such that (log f)'(x) = u + v x + s / x + t / (1 - x), if there are any."""
        return None

    def compiled(self, peers: Sequence["Law"]) -> Compiled | None:
        """`peers` are all the laws that this one will be compared with, itself among them."""
        return None

    def log_density(self, x: Floats) -> Floats:
        """log f at values of one variable, with no kernel."""
        if self.discrete:
            return counts.log_masses(self.frozen(), x)
        return np.asarray(self.frozen().logpdf(x))

    def masses(self, values: Floats) -> Floats:
        """Of a discrete law: the probability of each value."""
        return counts.masses(self.frozen(), values)

    def listing(self) -> counts.Listing:
        """Of a discrete law: its values, less tails that are negligible or too long to list."""
        return counts.listing(self.frozen())

    def quantile(self, u: Floats) -> Floats:
        """Turn uniform draws into draws from this law, with no kernel."""
        if self.discrete:
            return counts.quantile(self.frozen(), counts.cached_listing(self), u)
        return np.asarray(self.plain().ppf(u))

    @classmethod
    def fit(cls, sample: Sample) -> dict[str, Any]:
        """The keys that suit a sample."""
        raise InputError(f"family: a {cls.family} law cannot be fitted")

    def changed(self, shift: float, scale: float) -> dict[str, Any] | None:
        """The keys that move the mean by `shift` sds or multiply the law's size, if any can."""
        return None

    @classmethod
    def keys_from_scipy(cls, given: dict[str, Any]) -> dict[str, Any] | None:
        """From SciPy's parameters, with `loc` and `scale`; None if no law here has them."""
        return None

    def to_dict(self) -> dict[str, Any]:
        return ({"name": self.name} if self.name else {}) | {"family": self.family} | self._keys()

    def _keys(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True, exclude={"name"})

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{k}={value}' for k, value in self._keys().items())})"

    __str__ = __repr__


class _Listed(Law):
    """A family that specs can name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "family" in vars(cls):
            FAMILIES[cls.family] = cls


class Discrete(_Listed):
    @property
    def discrete(self) -> bool:
        return True


class Continuous(_Listed):
    @property
    def discrete(self) -> bool:
        return False
