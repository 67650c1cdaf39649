"""A column of numbers: its decimal mark, its units and its missing values."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpid._data.account import Account
from cpid._data.cells import ABSENT, as_floats, as_text, distinct, is_absent, parse_number, spans
from cpid._data.options import ReadOptions
from cpid._data.units import factor
from cpid._errors import InputError
from cpid._types import Floats, Ints

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
CODES = frozenset({*_NINES[3:], *(-code for code in _NINES), -32768, 32767, 65535, 1e20, -1e30})
CODES |= {float(np.float32(code)) for code in CODES}
"""Values that loggers commonly write in place of a missing one."""
_UNCLEAR = r"^\D*[1-9]\d{0,2}[.,]\d{3}(?:[^\deE]\D*)?$"
_ASK = "could have decimals or thousands; give --decimal . or --decimal ,"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """That of the first cell that fits only one, as 12.5 does and 1.234 does not."""
    marks = (number.by_mark for number in map(parse_number, cells) if number)
    return next((min(own) for own in marks if len(own) == 1), None)


class Numbers:
    """Reads a column a block at a time. Arrow converts plain numbers, and `parse_number` the rest.

    A column whose only marks are like that of 1.234 takes the `hint` of the other columns. Failing
    that, a dot is decimal for as long as nothing suggests otherwise.
    """

    def __init__(
        self, name: str, position: int, options: ReadOptions, account: Account, hint: str = ""
    ) -> None:
        """A `hint` of "?" says that a dot may well group thousands."""
        self.name, self.position, self.decimal, self.missing = name, position, options.decimal, 0
        self.signs: dict[str, str] = {}
        """An example of each unit or sign, and under "" of a bare number."""
        self._account, self._hint, self._unit = account, hint, options.unit
        self._is_absent = partial(is_absent, codes=options.missing)
        self._blanks = pa.array(sorted({*ABSENT, *map(str.lower, options.missing)}))
        codes = filter(None, map(parse_number, options.missing))
        self._codes = [next(iter(code.by_mark.values())) for code in codes]
        self._unclear: tuple[int, str] | None = None
        self._padded, self._largest_dotted, self._largest_whole = False, 0.0, 0.0
        self._range, self._suspects = (np.inf, -np.inf), dict[float, int]()

    def read(self, cells: pa.Array, lines: Ints) -> Floats:
        if re.match("u?int|double|(half)?float|bool|decimal|duration", str(cells.type)):
            values, dotted = as_floats(cells), None
        else:
            cells = as_text(cells)
            dotted = None if self.decimal else self._learn(cells, lines)
            values = self._convert(cells, lines)
        for code in self._codes:  # a logger may have rounded it to 32 bits
            values = np.where(np.isclose(values, code, rtol=1e-7, atol=0), np.nan, values)
        if dotted is not None:
            self._check_dots(np.abs(values), dotted, lines)
        self.missing += int(np.count_nonzero(np.isnan(values)))
        self._note_range(values, lines)
        return values

    def codes(self) -> list[tuple[float, int]]:
        """Those of `CODES` that lie far outside all the other values, each with its first line."""
        low, high = map(float, self._range)
        near = (3 * low - 2 * high, 3 * high - 2 * low) if low <= high else (-np.inf, np.inf)
        return [pair for pair in self._suspects.items() if not near[0] <= pair[0] <= near[1]]

    def report(self) -> None:
        account, signs = self._account, " ".join(sorted({*self.signs} - {""}))
        for code, line in self.codes():
            account.warnings[f"code {code}"] = (
                f"line {line}, {self.name}: {code:.7g} lies far from the other values; if it "
                f"stands for a missing value, give --missing={code:.7g}"
            )
        account.remarks |= {"decimal": "decimal comma"} if self.decimal == "," else {}
        account.remarks |= {signs: f"numbers are taken without their {signs}"} if signs else {}

    def _note_range(self, values: Floats, lines: Ints) -> None:
        low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
        if code := next(iter(CODES & {low, high}), None):
            self._suspects.setdefault(code, lines[(values == code).argmax()])
            return self._note_range(values[values != code], lines[values != code])
        self._range = min(low, self._range[0]), max(high, self._range[1])

    def _learn(self, cells: pa.Array, lines: Ints) -> np.ndarray | None:
        """Settle the decimal mark if these cells can. If not, return which of them have a dot."""
        data, bounds = spans(cells)
        if self._unclear and len(cells) > 1000 and np.diff(bounds).min() > 4:
            dotted = data.take(bounds[1:] - 4) == ord(".")
            if dotted.all():
                return dotted
        if not (_holds(cells, b".") or _holds(cells, b",")):
            return np.zeros(len(cells), bool)
        marked = pc.match_substring_regex(cells, r"\d[.,]|[.,]\d").to_numpy(False)
        unclear = pc.match_substring_regex(cells, _UNCLEAR).to_numpy(False)
        telling = map(str.strip, cells.filter(marked & ~unclear)[:1000].to_pylist())
        self.decimal = decimal_mark(cell for cell in telling if not self._is_absent(cell))
        if self.decimal == "," and self._unclear:
            self._ask(self._unclear[0], f"{self._unclear[1]!r} {_ASK}")
            self.decimal = None
        if not self.decimal and unclear.any() and self._hint != "?":
            self.decimal = self._hint or None
        if self.decimal:
            return None
        for k in np.flatnonzero(unclear)[:1000]:
            cell = cells[k].as_py().strip()
            if parse_number(cell) and ("," in cell or "€" in cell or self._hint):
                self._ask(lines[k], f"{cell!r} {_ASK}")
            self._unclear = self._unclear or (lines[k], cell)
            self._padded |= cell.endswith("0")
        return marked

    def _check_dots(self, sizes: Floats, dotted: np.ndarray, lines: Ints) -> None:
        """Beside 980, the dots of 1.200 and 1.350 may well group thousands."""
        whole = sizes[~dotted]
        whole = whole[~np.isin(whole, _NINES)]
        self._largest_dotted = np.fmax.reduce(sizes, where=dotted, initial=self._largest_dotted)
        self._largest_whole = largest = np.fmax.reduce(whole, initial=self._largest_whole)
        odd = largest > 2 * self._largest_dotted or (largest and self._padded)
        if self._unclear and odd and largest < 1000:
            line = max(lines[(sizes == largest).argmax()], self._unclear[0])
            self._ask(line, f"beside {largest:g}, a number such as {self._unclear[1]!r} {_ASK}")

    def _ask(self, line: int, question: str) -> None:
        """A monitor that has begun to take a pipe's rows carries on as it began."""
        if not (self._account.tolerant and self._account.given):
            raise InputError(f"line {line}, {self.name}: {question}")
        self._account.warnings.setdefault(self.name, f"line {line}, {self.name}: {question}")

    def _convert(self, cells: pa.Array, lines: Ints) -> Floats:
        comma = self.decimal == ","
        if not (comma and _holds(cells, b".")) and not self.signs.keys() - {""}:
            plain = pc.replace_substring(cells, ",", ".") if comma else cells
            with suppress(pa.ArrowInvalid):
                return self._bare(plain)
            plain = pc.utf8_trim_whitespace(plain)
            with suppress(pa.ArrowInvalid):
                blank = pc.is_in(pc.utf8_lower(plain), self._blanks)
                return self._bare(pc.if_else(blank, pa.scalar(None, pa.string()), plain))
        different, which = distinct(cells)
        values, counts = np.full(len(different), np.nan), np.bincount(which)
        firsts = lines[np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))]
        for k, cell in enumerate(different):
            try:
                values[k] = self._parse(cell, firsts[k])
            except LookupError as error:
                message = f", {self.name}: {cell[:60]!r} {error}"
                self._account.fault(firsts[k], message, int(counts[k]))
        return values[which]

    def _bare(self, cells: pa.Array) -> Floats:
        values = cells.cast(pa.float64()).to_numpy(False)
        if not self.signs:
            some = values[np.isfinite(values) & ~np.isin(values, [0, *self._codes])]
            self.signs = {"": f"{some[0]:g}"} if len(some) else {}
        return values

    def _parse(self, cell: str, line: int) -> float:
        if self._is_absent(cell):
            return np.nan
        if not (number := parse_number(cell)):
            raise LookupError("is not a number; if it stands for a missing value, see --missing")
        if (value := number.by_mark.get(mark := self.decimal or ".")) is None:
            raise LookupError(f"does not fit the decimal mark {mark!r}; see --decimal")
        if not value or value in self._codes:
            return value
        sign = number.sign
        if self._unit and (size := factor(sign, self._unit)):
            value, sign = value * size, self._unit
        for other, example in () if sign in self.signs else self.signs.items():
            clash = f"is not in the units of {example!r}"
            if size := factor(sign, other):
                self._ask(line, f"{cell!r} {clash}; give --unit {other} to convert {sign}")
                return value * size
            # Accounts show the currency on some rows only; but 0.1 beside 10% is in other units.
            if (sign and other) or unicodedata.category((sign + other)[-1]) != "Sc":
                raise LookupError(clash)
        self.signs.setdefault(sign, cell)
        return value


def _holds(cells: pa.Array, mark: bytes) -> bool:
    data, bounds = spans(cells)
    return mark in data[bounds[0] : bounds[-1]].tobytes()
