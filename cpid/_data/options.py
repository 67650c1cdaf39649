"""What a command wants from a data file, and what settles a file that has several readings."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cpid._errors import InputError

Column = str | int
"""A column's name, or its number from 1."""

DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": "\0"}
CHOICES = {
    "decimal": (".", ","),
    "dates": ("dmy", "mdy", "ymd"),
    "epoch": ("s", "ms", "us", "ns", "excel", "none"),
    "order": ("file", "time", "reverse"),
    "blank": ("skip", "missing"),
    "notes": ("skip", "data"),
    "quote": ('"', "'", "none"),
}


class Wanted(NamedTuple):
    """The observed columns, as far as the caller knows them."""

    columns: Sequence[Column] = ()
    """The user's choice. With none, all but the clock."""
    symbols: Collection[Any] | None = None
    """The values to expect. Empty for numbers; None to work out each column's kind."""
    width: int | None = None
    """How many columns there must be."""
    names: Sequence[str] | None = None
    """What the columns were called when the problem was fitted."""
    label: Column | None = None
    """A column of text, to come before the others."""
    categories: bool | None = None
    """Whether a column with words among its numbers is text. None: only if they are many."""
    by: Column | None = None
    """The column that names each row's stream, to come after the others."""
    through: Callable[[Iterable[bytes]], Iterable[bytes]] | None = None
    """What a text's bytes pass through before they are split into lines."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is a flag, which `_cli/reading.py` describes. None means "work it out"."""

    encoding: str | None = None
    delimiter: str | None = None
    quote: str | None = None
    comment: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    unit: str | None = None
    text: Sequence[Column] = ()
    header: bool | None = None
    row_names: bool | None = None
    skip: int = 0
    sheet: str | None = None
    time: Column | Sequence[Column] | None = None
    dates: str | None = None
    epoch: str | None = None
    order: str | None = None
    blank: str | None = None
    notes: str | None = None
    where: Sequence[str] = ()
    wide: Column | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            if getattr(self, key) not in (None, *choices):
                raise InputError(f"--{key}: must be one of {' '.join(choices)}")
        mark = DELIMITERS.get(self.delimiter or ",", self.delimiter or ",")
        if len(mark) != 1 or mark in f"\r\n{self.quote_mark}":
            raise InputError("--delimiter: must be one character, or tab, space or none")
        if not isinstance(self.skip, int) or self.skip < 0:
            raise InputError("--skip: must be a whole number of lines")
        for key in ("missing", "text", "where"):
            object.__setattr__(self, key, _listed(getattr(self, key), as_text=key != "text"))
        if bad := [condition for condition in self.where if "=" not in condition]:
            raise InputError(f"--where: must be COLUMN=VALUE, not {bad[0]!r}")

    @property
    def quote_mark(self) -> str:
        return "" if self.quote == "none" else self.quote or '"'

    @property
    def comment_marks(self) -> tuple[str, ...]:
        """By default these include the fence of a table copied from Markdown."""
        return () if self.comment == "none" else (self.comment,) if self.comment else ("#", "```")


def _listed(given: Any, *, as_text: bool) -> tuple[Any, ...]:
    """In Python, one value may stand for a list of them, and a mapping for COLUMN=VALUE."""
    if isinstance(given, Mapping):
        return tuple(f"{k}={v}" for k, some in given.items() for v in _listed(some, as_text=True))
    if isinstance(given, str) or not isinstance(given, Collection):
        given = [] if given is None else [given]
    return tuple(map(str, given) if as_text else given)
