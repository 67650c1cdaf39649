"""`cpid.Evidence`: all that training, backtests, sweeps and the monitor know of a model."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cpid._types import Floats, Ints

UNLABELLED = -1
"""The regime of a row that has no label, or that is left out or held out."""


class Rows(NamedTuple):
    """Consecutive rows of one stream."""

    x: Floats
    """A column for each observed variable, with NaN for missing. Symbols are their indices."""
    seconds: Floats
    """Each row's time since 1970, or NaN if it has none."""
    local: Floats
    """The same by the local clock, which jumps at summer time."""

    @classmethod
    def untimed(cls, x: Floats) -> "Rows":
        never = np.full(len(x), np.nan)
        return cls(np.ascontiguousarray(x, float), never, never)

    def take(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.x[rows], self.seconds[rows], self.local[rows])


class Recording(NamedTuple):
    """One unbroken stream, to learn from."""

    rows: Rows
    regime: Ints
    """Each row's: 0 if healthy, j for fault j, and -1 if it must not be learnt from."""


class Evidence:
    """A model that turns rows into *evidence*: a log-likelihood ratio for each alternative.

    A subclass defines `fit` and `score`, and `start` if it remembers earlier rows. Its saved form
    is its attributes, which may be numbers, text, arrays, other models, and lists of those. Those
    whose names begin with an underscore are not saved.

    Examples:
        >>> class Means(cpid.Evidence):
        ...     def fit(self, recordings, alternatives):
        ...         x = np.concatenate([each.rows.x[:, 0] for each in recordings])
        ...         regime = np.concatenate([each.regime for each in recordings])
        ...         self.means = np.array([x[regime == j].mean() for j in range(alternatives + 1)])
        ...
        ...     def score(self, rows, memory):
        ...         logs = -((rows.x - self.means) ** 2) / 2
        ...         return logs[:, 1:] - logs[:, :1]
        >>> noise = np.random.default_rng(0).normal(size=2000)
        >>> rule = cpid.train({"ok": noise[:1500], "hot": noise[1500:] + 3}, model=Means())
        >>> cpid.Monitor(rule).update([0, 1, 3, 4, 3, 4, 3, 4]).regime
        'hot'
    """

    warm_up = 0
    """The first rows of a stream, which give no evidence as they show what its healthy state is."""

    _kinds: ClassVar[dict[str, type["Evidence"]]] = {}
    """Every subclass that has been defined. A rule file can name these, and imports nothing."""
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        cls._kind = kind or f"user.{cls.__name__}"
        Evidence._kinds[cls._kind] = cls

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        """Learn from the rows whose regime is not -1. It is called on a copy, once for each fold.

        Args:
            recordings: Each has `rows`, as for `score`, and each row's `regime`.
            alternatives: The number of faults. A fold may have no row of some.

        Examples:
            >>> hasattr(cpid.Evidence, "fit")
            True
        """
        raise NotImplementedError

    def start(self) -> Floats:
        """What the model remembers of a stream before its first row.

        Returns:
            A vector of floats, which keeps its length. By default it is empty.

        Examples:
            >>> cpid.Evidence().start().size
            0
        """
        return np.zeros(0)

    def score(self, rows: Rows, memory: Floats) -> Floats:
        """The evidence of the next rows of a stream. It must not matter how a stream is cut.

        Args:
            rows: Their values `x`, and their times as `seconds` and `local`.
            memory: From `start`. Update it in place, and keep nothing about the stream elsewhere.

        Returns:
            A row for each row and a column for each alternative, with NaN for no evidence.

        Examples:
            >>> hasattr(cpid.Evidence, "score")
            True
        """
        raise NotImplementedError

    def accept(self, memory: Floats) -> None:
        """Take the stream's present level as healthy. By default the stream starts afresh.

        Args:
            memory: As for `score`.

        Examples:
            >>> cpid.Evidence().accept(np.zeros(0))
        """
        memory[:] = self.start()

    def describe(self) -> str:
        """Say what was learnt, for `train` to print.

        Returns:
            A phrase. By default it is the name of the class.

        Examples:
            >>> cpid.Evidence().describe()
            'Evidence'
        """
        return type(self).__name__

    # The rest is for cpid's own models.

    _needs_times = False
    """Whether it is weaker on rows that have no times, so that a monitor should say so."""

    def _check(self, width: int) -> None:
        """Raise ValueError unless a loaded model is safe to run: kernels check no index."""

    def _impossible(self, x: Floats) -> np.ndarray | None:
        """Which rows no regime can give, such as negative counts. Infinity is always one."""
        return None

    def _moved(self, memory: Floats) -> Floats | None:
        """How far each column is from healthy, where 1 is the edge of its usual range."""
        return None

    def _for_run_length(self, rows: float) -> Self:
        """The model for a rule in which each state may raise one false alarm in so many rows."""
        return self

    def _fitted(self, recordings: Sequence[Recording], alternatives: int) -> Self:
        (model := copy.deepcopy(self)).fit(recordings, alternatives)
        return model

    def _afresh(self, rows: Rows) -> Any:
        """The evidence of a whole stream."""
        return self.score(rows, self.start())
