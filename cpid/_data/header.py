"""Finding columns by name or by number."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cpid._columns import fold
from cpid._data.options import Column
from cpid._errors import InputError
from cpid._model.validation import suggestion


class Header(NamedTuple):
    names: list[str] | None
    width: int
    row_names: bool = False
    """Whether the first column only names or numbers the rows."""

    def named(self, name: str) -> list[int]:
        """The columns of that name: spelt exactly so, or else nearly."""
        for key in (str.strip, fold, lambda text: fold(text).lstrip("# ")):
            if found := [k for k, own in enumerate(self.names or ()) if key(own) == key(name)]:
                return found
        return []

    def find(self, column: Column) -> int:
        """A column's position, from its name or else its number from 1."""
        wanted = str(column).strip()
        if found := self.named(wanted) if isinstance(column, str) else []:
            if len(found) > 1:
                raise InputError(f"several columns are named {wanted!r}; give its number")
            return found[0]
        if re.fullmatch(r"-?[0-9]{1,9}", wanted):
            if not 1 <= int(wanted) <= self.width:
                raise InputError(f"there is no column {wanted}; they count from 1 to {self.width}")
            return int(wanted) - 1
        if not self.names:
            advice = f"give a number from 1 to {self.width}"
            raise InputError(f"no header names a column {wanted!r}; {advice}")
        known = [name[:60] for name in self.names[:30] if name]
        raise InputError(f"no column is named {wanted!r}{suggestion(wanted, known)}")

    def find_all(self, columns: Sequence[Column]) -> list[int]:
        """Several may be written as one: with commas between, or as a range.

        >>> Header(["a", "b", "c", "d"], 4).find_all(["d,1-3"])
        [3, 0, 1, 2]
        """
        found: list[int] = []
        for column in columns:
            if not isinstance(column, str) or self.named(column):
                found.append(self.find(column))
            elif "," in column:
                found += self.find_all(column.split(","))
            elif ends := re.fullmatch(r" *([0-9]{1,9})-([0-9]{1,9}) *", column):
                first, last = self.find(int(ends[1])), self.find(int(ends[2]))
                if first > last:
                    raise InputError(f"the range of columns {column.strip()} must rise")
                found += range(first, last + 1)
            else:
                found.append(self.find(column))
        return found

    def name(self, position: int) -> str:
        return (self.names and self.names[position]) or f"column {position + 1}"


def names_in(columns: Sequence[Column | None]) -> set[str]:
    """The names, folded, that a header must hold if these columns are to be found."""
    parts = {fold(part) for c in columns if isinstance(c, str) for part in (c, *c.split(","))}
    return {name for name in parts if not re.fullmatch(r"[-,\d ]*", name)}
