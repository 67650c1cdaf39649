"""The account of a reading: what became of each line, and what the user should know."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cpid._errors import InputError


class NoRows(InputError):
    """The input may yet get some."""


class Kind(NamedTuple):
    """A kind of line that is counted."""

    noun: str
    flag: str = ""
    """The one that overrides the guess."""
    risky: bool = False
    """Whether a wrong guess would lose or spoil data, so that Python's users are warned."""


HEADER = Kind("header line")
CONTINUED = Kind("further line{s} of a quoted cell")
SKIPPED = Kind("line{s} passed over by --skip")
UNWANTED = Kind("row{s} left out by --where")
TITLE = Kind("title line{s}", "--header")
EMPTY = Kind("empty line{s}", "--blank")
PREAMBLE = Kind("comment{s} above the data", "--comment")
COMMENT = Kind("comment{s}", "--comment", risky=True)
REPEAT = Kind("repeat{s} of the header", "--notes")
UNITS = Kind("line{s} of units", "--notes", risky=True)
NOTE = Kind("line{s} of notes", "--notes", risky=True)
TOTAL = Kind("line{s} of totals", "--notes", risky=True)
BAD = Kind("bad line{s}", risky=True)


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "line{s} of units"), counted(1200, "row")
    ('1 line of units', '1,200 rows')
    """
    return f"{count:,} " + (noun if "{s}" in noun else noun + "{s}").format(
        s="" if count == 1 else "s"
    )


@dataclass
class Account:
    """Each line is one of the `rows`, or is among the `others`."""

    form: list[str] = field(default_factory=list)
    """The file's wrapping, format, encoding and delimiter."""
    rows: int = 0
    others: dict[Kind, tuple[int, int]] = field(default_factory=dict)
    """How many lines there are of each kind, and the first of them."""
    remarks: dict[str, str] = field(default_factory=dict)
    """Guesses that the note tells, by subject."""
    warnings: dict[str, str] = field(default_factory=dict)
    """Signs that the rows may not be what the user takes them for, by subject."""
    head: bytes = b""
    """The text above the first row."""
    tolerant: bool = False
    """Whether bad cells and lines are passed over, as they must be when nobody is there."""
    faults: int = 0
    given: bool = False
    """Whether any rows have been handed on."""

    def fault(self, line: int, message: str, cells: int = 0) -> None:
        """Refuse a line, or some `cells` from that line on; or tell of it, ever more rarely."""
        if not self.tolerant:
            raise InputError(f"line {line}{message}")
        before, self.faults = self.faults, self.faults + max(cells, 1)
        self.count(BAD, line, not cells)
        self.remarks["faults"] = f"passed over {counted(self.faults, 'bad cell{s} or line{s}')}"
        if before.bit_length() < self.faults.bit_length():
            fate = "is taken as missing" if cells else "is skipped"
            self.warnings[f"fault {before}"] = f"line {line}{message.partition(';')[0]}, and {fate}"

    def count(self, kind: Kind, line: int, number: int = 1) -> None:
        if number > 0:
            before, first = self.others.get(kind, (0, line))
            self.others[kind] = before + int(number), int(min(first, line))

    def skipped(self, *, only_risky: bool = False) -> str:
        """The lines that are neither data nor header, in words."""
        parts = [
            f"{counted(number, kind.noun)} ({'from ' * (number > 1)}line {line}"
            + (f"; see {kind.flag})" if kind.flag else ")")
            for kind, (number, line) in self.others.items()
            if kind not in (HEADER, CONTINUED) and (kind.risky or not only_risky)
        ]
        return f"skipped {', '.join(parts)}" if parts else ""
