"""Where one text input ends and the next begins: a half-written line, and a missing header."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile

from cpid._data.cells import is_absent, is_typed
from cpid._data.clock import is_time_name

_START, _LONGEST = 10**4, 10**7
_MARKS, _END = "\t;|,", re.compile("\r\n?|\n")


@dataclass
class Seam:
    """What is kept of the last input. Each character stands for a byte, so that JSON holds it."""

    start: str = ""
    """Its first bytes, by which it is known again."""
    head: str = ""
    """Its lines above the data."""
    row: str = ""
    """One of its last lines, with a usual number of cells."""
    rest: str = ""
    """What follows its last line end."""
    ended: bool = False
    """Whether it was read to its end, so that the `rest` may be a whole row."""
    lead: str = ""
    """What it was given from the input before it, and where."""
    lead_at: int = 0
    lent: int = 0
    """1 if that holds a row."""

    @property
    def continues(self) -> bool:
        """Whether the input lacks the header of the last one, so that it can only follow on."""
        return bool(self.head.strip() and self.lead and not self.lead_at)

    @property
    def names_clock(self) -> bool:
        """Whether the only line so far is a header with a column of times."""
        return any(map(is_time_name, re.split(f'["{_MARKS}]', self.row)))

    def through(
        self,
        chunks: Iterable[bytes],
        may_wait: Callable[[], bool],
        *,
        may_grow: bool,
        may_overlap: bool,
    ) -> Iterator[bytes]:
        """An input's bytes, with what it lacks at its start, and without an unfinished line."""
        texts, top = (chunk.decode("latin-1") for chunk in chunks), ""
        for text in texts:
            top += text
            if _END.search(top) and not self.start[:-1].startswith(top):
                break
        if self.start[:-1].startswith(top) and len(_END.findall(top)) <= self.head.count("\n"):
            return  # emptied, or caught as it is begun anew
        if not (may_grow and self.start and top[:_START].startswith(self.start[: len(top)])):
            self._join(top, may_overlap)
        self.start, self.rest, self.ended = "", "", False
        for k, text in enumerate(chain([top], texts)):
            self.start += text[: _START - len(self.start)]
            text = text if k else text[: self.lead_at] + self.lead + text[self.lead_at :]
            text = self.rest + text
            end = max(text.rfind("\n"), text.rfind("\r")) + 1
            end = end if len(text) - end < _LONGEST else len(text)
            lines = [*filter(None, [self.row, *_END.split(text[:end][-_START:])])][-9:] or [""]
            lines.sort(key=lambda line: sum(map(line.count, _MARKS)))
            self.rest, self.row = text[end:], lines[(len(lines) - 1) // 2]
            yield text[:end].encode("latin-1")
        self.ended = True
        if self._ends_json(top) or not may_wait() or not self.rest.strip("\x1a \0"):
            rest, self.rest = self.rest, ""
            yield rest.encode("latin-1")

    def _join(self, top: str, may_overlap: bool) -> None:
        """Settle what another input needs from the last."""
        names, lines = _END.split(self.head.rstrip("\n"))[-1], _END.split(top, 30)[:30]
        mark = next((mark for mark in _MARKS if mark in self.row), "")

        def is_whole(line: str) -> bool:
            return bool(line) and (not mark or line.count(mark) == self.row.count(mark))

        def is_row(line: str) -> bool:
            cells = [cell.strip('" ') for cell in (line.split(mark) if mark else line.split())]
            typed = any(map(is_typed, cells)) or any(map(is_absent, cells[-1:]))
            return is_whole(line) and (typed or line[0] == "{")

        found = re.search(rf"(?:^|[\r\n\xbf]){re.escape(names)}\r?[\r\n]", top) if names else None
        above = takewhile(lambda line: not is_row(line), [self.rest + lines[0], *lines[1:]])
        titled = bool(found) or (not is_row(lines[0]) and any(map(is_whole, above)))
        titled |= lines[0] == self.head.partition("\n")[0] != ""
        # The input may go on in the middle of the unfinished line.
        cut = not titled and not (is_whole(lines[0]) and mark in self.rest if mark else not names)
        # An export that overlaps the last one holds the whole of that line.
        lost = self.ended and not (may_overlap and f"\n{self.rest}" in f"\n{top}")
        lost &= bool(self.rest and (found or not titled))
        rest = self.rest if cut else f"{self.rest}\n" * lost
        self.lead, self.lead_at = self.head * (not titled) + rest, found.end() if found else 0
        self.lent = int(bool(rest))

    def _ends_json(self, top: str) -> bool:
        """Whether the last line closes a document, or is a whole record."""
        if not self.rest.rstrip().endswith(("]", "}")):
            return False
        return _is_json(self.rest) or not _is_json(top.partition("\n")[0])


def _is_json(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list)
    except (ValueError, RecursionError):
        return False
