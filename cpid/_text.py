"""Text files in whatever encoding they were saved, and files replaced without risk."""

import codecs
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from cpid._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY = "cp1252"


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 5 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(raw: bytes, place: str) -> tuple[str, bool]:
    """The text, and whether its encoding was a guess."""
    try:
        if named := marked_encoding(raw):
            return raw.decode(named).lstrip("\ufeff"), False
    except UnicodeError as error:
        raise InputError(f"{place}: is not valid {named}: {error}") from None
    if b"\0" in raw[:4096]:
        raise InputError(f"{place}: is not a text file")
    try:
        return raw.decode(), False
    except UnicodeDecodeError:
        return raw.decode(LEGACY, errors="replace"), True


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > most
            raw = b"" if too_large else file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    if too_large or len(raw) > most:
        raise InputError(f"{path}: is larger than the limit of {most // 10**6} MB")
    return raw


def refuse_existing(path: str | os.PathLike[str]) -> None:
    if os.path.lexists(Path(path).expanduser()):
        raise InputError(f"{path}: already exists; choose another name, or add --force")


def write_text(path: str | os.PathLike[str], text: str, *, overwrite: bool = True) -> None:
    if not overwrite:
        refuse_existing(path)
    write_bytes(path, text.encode())


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file whole or not at all."""
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # such as /dev/stdout
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with draft.open("wb") as file:
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave it empty
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def printable(text: object) -> str:
    """Text that cannot move a terminal's cursor."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def percent(share: float) -> str:
    """To two digits, with no exponent for a whole."""
    return f"{100 * share:.2g}%" if share < 0.99 else f"{share:.0%}"


def to_stderr(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def note(text: str) -> None:
    """A line on stderr that says it is from cpid."""
    to_stderr(f"cpid: {text}")


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Cells in aligned columns."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
