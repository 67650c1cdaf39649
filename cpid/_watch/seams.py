"""Where one text input ends and the next begins: a half-written line, and a missing header."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from cpid._data.cells import is_typed

_START, _LONGEST = 10**4, 10**7


@dataclass
class Seam:
    """What is kept of the last input. Each character stands for a byte, so that JSON holds it."""

    start: str = ""
    """Its first bytes, by which it is known again."""
    head: str = ""
    """Its lines above the data."""
    row: str = ""
    """Its last whole line."""
    rest: str = ""
    """What follows that line."""
    lead: str = ""
    """What it was given from the input before it, and where."""
    lead_at: int = 0
    lent: int = 0
    """1 if that holds a row."""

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
            if re.search("[\r\n]", top) and not self.start[:-1].startswith(top):
                break
        if self.start[:-1].startswith(top) and len(re.findall("\r\n?|\n", top)) <= self.head.count(
            "\n"
        ):
            return  # emptied, or caught as it is begun anew
        if not (may_grow and self.start and top[:_START].startswith(self.start[: len(top)])):
            self._join(top, may_overlap)
        self.start, self.rest = "", ""
        for k, text in enumerate(chain([top], texts)):
            self.start += text[: _START - len(self.start)]
            text = text if k else text[: self.lead_at] + self.lead + text[self.lead_at :]
            text = self.rest + text
            end = max(text.rfind("\n"), text.rfind("\r")) + 1
            end = end if len(text) - end < _LONGEST else len(text)
            self.rest, self.row = text[end:], _last_line(text[:end][-_START:]) or self.row
            yield text[:end].encode("latin-1")
        if self._ends_json(top) or not may_wait() or not self.rest.strip("\x1a \0"):
            rest, self.rest = self.rest, ""
            yield rest.encode("latin-1")

    def _join(self, top: str, may_overlap: bool) -> None:
        """Settle what another input needs from the last."""
        names, first = _last_line(self.head), top.splitlines()[0]
        mark = next((mark for mark in "\t;|," if mark in self.row), "\n")

        def fits(line: str) -> bool:
            typed = any(is_typed(cell.strip('" ')) for cell in re.split(rf"[{mark} ]", line))
            return line.count(mark) == self.row.count(mark) and (typed or line[:1] == "{")

        found = re.search(rf"(?:^|[\r\n\xbf]){re.escape(names)}\r?[\r\n]", top) if names else None
        titled = bool(found) or first == self.head.partition("\n")[0] != ""
        cut = not titled and bool(names or mark in self.row) and fits(self.rest + first)
        bare = not titled and (cut or fits(first))
        # An export that overlaps the last one holds the whole of the unfinished line.
        rest = self.rest if cut or not (may_overlap and f"\n{self.rest}" in f"\n{top}") else ""
        rest = rest + "\n" * (not cut) if rest and (bare or found or not names) else ""
        self.lead, self.lead_at = self.head * bare + rest, found.end() if found else 0
        self.lent = int(bool(rest))

    def _ends_json(self, top: str) -> bool:
        """Whether the last line closes a document, or is a whole record."""
        if not self.rest.rstrip().endswith(("]", "}")):
            return False
        return _is_json(self.rest) or not _is_json(top.partition("\n")[0])


def _last_line(text: str) -> str:
    return re.split("[\r\n]", text.rstrip("\r\n"))[-1]


def _is_json(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list)
    except (ValueError, RecursionError):
        return False
