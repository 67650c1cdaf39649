"""A spec's [data]: the recordings that its patterns match, and their digests."""

import glob
import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, StrictStr

from cpid._data.options import ReadOptions
from cpid._errors import InputError, SweepError
from cpid._model.validation import Table, suggestion, validate

MOST_RECORDINGS = 100_000
_FILES_AT_ONCE = 8
_URL = re.compile(r"([A-Za-z][\w+.-]+)://")
_Column = StrictStr | StrictInt
_listed = BeforeValidator(lambda given: given if isinstance(given, list) else [given])

Digests = dict[str, str]
"""Each file's SHA-256, by its name: its URL, or its path as the spec's pattern spells it."""


class Data(Table):
    train: Annotated[tuple[StrictStr, ...], _listed] = ()
    test: Annotated[tuple[StrictStr, ...], _listed] = ()
    label: _Column | None = None
    before: Annotated[str, BeforeValidator(str)] | None = None
    by: StrictStr | None = None
    columns: Annotated[tuple[_Column, ...], _listed] = ()
    hold: StrictBool = True
    reading: dict[str, Any] = Field(default_factory=dict)
    """The reader's options, which a spec writes beside the other keys."""

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.reading)


def read_data_table(table: Mapping[str, Any]) -> Data:
    own, reading = [key for key in Data.model_fields if key != "reading"], {}
    for key, value in table.items():
        if key in ReadOptions.__dataclass_fields__:
            reading[key] = value
        elif key not in own:
            known = [*own, *ReadOptions.__dataclass_fields__]
            raise InputError(f"data.{key}: unknown key{suggestion(key, known)}")
    for key, value in reading.items():
        try:
            ReadOptions(**{key: value})
        except InputError as error:
            raise InputError(f"data.{str(error).removeprefix('--')}") from None
        except TypeError:
            raise InputError(f"data.{key}: cannot be {value!r}") from None
    given = {key: value for key, value in table.items() if key in own}
    data = validate(Data, given | {"reading": reading}, "data")
    for key in ("train", "test"):
        for pattern in getattr(data, key):
            _check_pattern(pattern, f"data.{key}")
    return data


def _check_pattern(pattern: str, place: str) -> None:
    if not (scheme := _URL.match(pattern)):
        return
    if scheme[1] not in ("file", "s3", "http", "https"):
        raise InputError(f"{place}: must list paths, or s3:// or https:// URLs, not {scheme[0]}")
    # The store records the URL.
    if "@" in pattern.split("/")[2] or (scheme[1].startswith("http") and "?" in pattern):
        raise InputError(f"{place}: keep credentials and queries out of a URL")


def find_recordings(data: Data, folder: str) -> dict[str, Digests]:
    """The files that match now, under "train" and "test". None is held in memory."""
    found = {}
    for key in ("train", "test"):
        names: dict[str, str] = {}
        for pattern in getattr(data, key):
            for name in _matches(pattern, folder, f"data.{key}"):
                names.setdefault(
                    name if _is_url(name) else str(_path(name, folder).resolve()), name
                )
        if len(names) > MOST_RECORDINGS:
            raise InputError(
                f"data.{key}: matches {len(names):,} files; the limit is {MOST_RECORDINGS:,}"
            )
        with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
            digests = pool.map(lambda name: digest(name, folder), names.values())
            found[key] = dict(zip(names.values(), digests, strict=True))
    trained_on = {own: name for name, own in found["train"].items()}
    for name, own in found["test"].items():
        if twin := name if name in found["train"] else trained_on.get(own):
            what = "is" if twin == name else f"has the same content as {twin}, which is"
            raise InputError(
                f"data.test: {name} {what} also in data.train; a rule must be judged on "
                "recordings that it has not seen"
            )
    return found


def _matches(pattern: str, folder: str, place: str) -> list[str]:
    pattern = pattern.removeprefix("file://")
    if pattern.startswith("s3://"):
        with _naming(pattern):
            names = [f"s3://{key}" for key in _s3().glob(pattern)]
    elif _is_url(pattern) or (pattern and os.path.lexists(_path(pattern, folder))):
        names = [pattern]
    else:
        wanted = os.path.expanduser(pattern)  # noqa: PTH111
        names = glob.glob(wanted, root_dir=folder, recursive=True)  # noqa: PTH207
    if not names:
        where = "" if _is_url(pattern) or Path(pattern).is_absolute() else f" in {folder}"
        raise InputError(f"{place}: {pattern!r} matches no file{where}")
    if odd := [name for name in names if re.search("[\ud800-\udfff]", name)]:
        raise InputError(f"{place}: the name {odd[0]!r} is not UTF-8; rename the file")
    return sorted(names)


def digest(name: str, folder: str) -> str:
    with _naming(name):
        if not _is_url(name):
            return _local_digest(_path(name, folder))
        with _open_url(name) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _local_digest(path: Path) -> str:
    if path.is_dir():  # a table in parts
        parts = [(part.name, _local_digest(part)) for part in sorted(path.iterdir())]
        return hashlib.sha256(repr(parts).encode()).hexdigest()
    if path.exists() and not path.is_file():
        raise OSError("is a pipe or a device, which cannot be read twice")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def fetched(name: str, folder: str, expected: str) -> Iterator[Path]:
    """A recording as a file on this machine, which must still be the one that was digested."""
    with TemporaryDirectory(prefix="cpid-") if _is_url(name) else nullcontext("") as scratch:
        path = Path(scratch, "recording") if scratch else _path(name, folder)
        if scratch:
            with _naming(name, SweepError), _open_url(name) as source, path.open("wb") as target:
                shutil.copyfileobj(source, target)
        try:
            yield path
        finally:
            # Afterwards, so that a change during the reading is noticed too.
            with _naming(name, SweepError):
                if _local_digest(path) != expected:
                    raise OSError("has changed since the sweep began")


def _is_url(name: str) -> bool:
    return bool(_URL.match(name))


def _path(name: str, folder: str) -> Path:
    return Path(folder, Path(name).expanduser())


def _s3() -> Any:
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise InputError("needs cpid's `s3` extra; install it with pip install s3fs") from None
    return S3FileSystem(use_listings_cache=False)


def _open_url(url: str) -> Any:
    from urllib.request import urlopen

    return _s3().open(url, "rb") if url.startswith("s3://") else urlopen(url, timeout=60)


@contextmanager
def _naming(name: str, kind: type[Exception] = InputError) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # S3's client has errors of its own
        reason = "does not exist" if isinstance(error, FileNotFoundError) else error
        raise kind(f"{name}: {getattr(error, 'strerror', None) or reason}") from None
