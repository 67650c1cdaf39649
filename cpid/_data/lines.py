"""From bytes in any encoding to blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from cpid._data.account import Account
from cpid._errors import InputError
from cpid._text import LEGACY, marked_encoding

LONGEST_LINE = 10**7
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")


def _as_legacy(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read one by one, so that a stray one spoils no others."""
    return error.object[error.start : error.end].decode(LEGACY, "replace"), error.end


codecs.register_error("cpid.legacy", _as_legacy)


def read_lines(
    start: bytes, rest: Iterable[bytes], encoding: str | None, account: Account, through: Any
) -> Iterator[bytes]:
    """Each block ends in a line feed, and comes as soon as its last line is complete."""
    named, top = encoding or marked_encoding(start), start[:4096]
    binary = len(_CONTROLS.findall(top)) > 1 + len(top) / 50 or 2 * top.count(0) > len(top)
    if binary and not named:
        raise InputError("is not a text file, nor in any other format that cpid reads")
    account.form.append((named or "utf-8").upper().replace("-SIG", ""))
    chunks: Iterable[bytes] = chain([start], rest)
    if named and (encoding or named != "utf-8-sig"):
        chunks = _recoded(chunks, named, "replace" if account.tolerant else "strict")
    pending, after_return = b"", False
    for chunk in filter(None, through(chunks) if through else chunks):
        # A carriage return ends its line at once: a pipe must not wait to see what follows.
        chunk, after_return = chunk.removeprefix(b"\n" * after_return), chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if end := chunk.rfind(b"\n") + 1:
            yield _as_utf8(pending + memoryview(chunk)[:end], account)
            pending = b""
        pending += chunk[end:]
        if len(pending) > LONGEST_LINE and not start.lstrip().startswith((b"[", b"{")):
            raise InputError(f"a line is longer than the limit of {LONGEST_LINE // 10**6} MB")
        if len(pending) > 20 * LONGEST_LINE:
            raise InputError("is too large for one JSON document; write it as JSON lines")
    if pending := pending.rstrip(b"\x1a"):
        if pending[-1:] not in b']}"`':
            account.remarks["end"] = "the last line has no line end, so it may have been cut short"
        yield _as_utf8(pending + b"\n", account)


def _recoded(chunks: Iterable[bytes], encoding: str, errors: str) -> Iterator[bytes]:
    try:
        "".encode(encoding)  # refuses codecs that are not for text, such as hex
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except LookupError:
        raise InputError(f"--encoding: there is none called {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"is not valid {encoding} ({error}); see --encoding") from None


def _as_utf8(block: bytes, account: Account) -> bytes:
    block = block.replace(b"\0", b" ") if 0 in block else block  # fixed-width exports pad with it
    if block.isascii():
        return block
    try:
        block.decode()
    except UnicodeDecodeError:
        account.remarks["encoding"] = f"it is not UTF-8, so it was read as {LEGACY}; see --encoding"
        block = block.decode(errors="cpid.legacy").encode()
    return block.replace(codecs.BOM_UTF8, b"")  # files that were joined have several
