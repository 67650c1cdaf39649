"""A column of text, and whether a column is one."""

import unicodedata
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from cpid._columns import fold
from cpid._data.cells import distinct, is_absent, is_missing, is_number, is_sheet_error
from cpid._data.options import ReadOptions
from cpid._types import Ints

_ENOUGH, _FEW = 2000, 25


def is_text(cells: pa.Array, options: ReadOptions, *, mixed: bool = False) -> bool:
    """Whether words are the rule here. Among numbers, "-", "<9" and a few words are faults.

    With `mixed`, so is a column of few values of which many are words, such as "warm-up", 1, 2.
    """
    with suppress(pa.ArrowException):
        cells[:_ENOUGH].cast(pa.float64(), safe=False)
        return False
    different, which = distinct(cells[:_ENOUGH])
    present = [k for k, cell in enumerate(different) if not is_absent(cell, options.missing)]
    numbers = {k for k in present if is_number(different[k])}
    words = [k for k in present if k not in numbers]
    if not numbers:
        return bool(words) or "unknown" in different
    words = [k for k in words if not is_sheet_error(different[k])]
    words = [k for k in words if any(map(str.isalpha, different[k])) or len(different[k]) > 3]
    counts = np.bincount(which)
    if mixed and len(present) <= _FEW and counts[words].sum() > max(20, len(which) / 10):
        return True
    return counts[words].sum() > counts[list(numbers)].sum() and len(numbers) <= 5 * len(words)


class Words:
    """Reads a column as text, or as the `symbols` of a problem. Unknown symbols stay text."""

    def __init__(self, name: str, position: int, options: ReadOptions, symbols: Any = ()) -> None:
        self.name, self.position, self.missing = name, position, 0
        self._codes = set(map(fold, options.missing))
        self._exact = {str(symbol): symbol for symbol in symbols}
        spellings = Counter(map(fold, self._exact))
        self._folded = {fold(k): v for k, v in self._exact.items() if spellings[fold(k)] == 1}

    def read(self, cells: pa.Array, lines: Ints) -> np.ndarray:
        different, which = distinct(cells)
        values = np.array(list(map(self._parse, different)), object)
        self.missing += int(np.count_nonzero(np.equal(values, None)[which]))  # type: ignore[call-overload]
        return values[which]

    def report(self) -> None:
        """Text takes no guesses."""

    def _parse(self, cell: str) -> Any:
        if cell in self._exact:
            return self._exact[cell]
        if (folded := fold(cell)) in self._folded:
            return self._folded[folded]
        # "None" is a common label, so it is missing only where the symbols are known.
        if folded in self._codes or (is_missing(cell) and (self._exact or folded != "none")):
            return None
        return unicodedata.normalize("NFC", cell)
