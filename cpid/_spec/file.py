"""Specs as TOML files."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from cpid._errors import InputError
from cpid._text import decode, read_bytes, write_text

_MOST_BYTES = 20 * 10**6
_WIDTH = 100
_DATA_FILE = re.compile(r"\.(csv|tsv|jsonl|parquet|xlsx?|ods)(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    if _DATA_FILE.search(str(path)):
        raise InputError(
            f"{path}: is a data file, where a spec is needed; cpid train makes a rule from data, "
            "and cpid fit makes a spec"
        )
    text, _ = decode(read_bytes(path, _MOST_BYTES), str(path))
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    if not (place := re.search(r"line (\d+)", error)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if re.search(r"\d\s*/\s*\d", line):
        return '; put fractions in quotes, as in "1/3"'
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    return "; replace the non-breaking space" if "\u00a0" in line else ""


def to_toml(spec: Mapping[str, Any]) -> str:
    """With short lists of numbers kept on one line."""

    def join(found: re.Match[str]) -> str:
        line = "[" + " ".join(found[1].split()).rstrip(",") + "]"
        return line if len(line) < _WIDTH - 20 else found[0]

    return re.sub(r"\[\n((?: +[-+.\de]+,\n)+) *\]", join, tomli_w.dumps(spec))


def write_spec(path: str | os.PathLike[str], spec: Mapping[str, Any], *, overwrite: bool) -> None:
    write_text(path, to_toml(spec), overwrite=overwrite)
