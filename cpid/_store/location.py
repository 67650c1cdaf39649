"""Where a store lives: a folder, or an s3:// URL."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cpid._errors import InputError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    url: str
    """An absolute path or a URL. It never holds credentials, so it is safe to log and to send."""

    @classmethod
    def of(cls, given: PathLike) -> Self:
        text = os.fspath(given).removeprefix("file://")
        if not text:
            raise InputError("store: the path is empty")
        if not (scheme := re.match(r"([A-Za-z][\w+.-]+)://", text)):
            return cls(str(Path(text).expanduser().resolve()))
        if "@" in text or "?" in text:
            raise InputError("store: keep credentials out of the URL; set them in the environment")
        if scheme[1] != "s3":
            raise InputError(f"store: must be a path or an s3:// URL, not {scheme[0]}")
        return cls(text.rstrip("/"))

    @property
    def remote(self) -> bool:
        return self.url.startswith("s3://")

    @property
    def files(self) -> Any:
        """Its fsspec file system."""
        import fsspec

        if not self.remote:
            return fsspec.filesystem("file", auto_mkdir=True)
        try:
            return fsspec.filesystem("s3", use_listings_cache=False)
        except ImportError:
            raise InputError(
                "s3:// stores need cpid's `s3` extra; install it with pip install s3fs"
            ) from None

    def zarr(self, *, read_only: bool) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if not self.remote:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, {"use_listings_cache": False}, read_only=read_only)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def names(self) -> list[str]:
        """What is directly inside; nothing, if it does not exist."""
        if not self.remote and Path(self.url).is_file():
            raise InputError(f"{self}: is a file, not a store")
        with self.reaching():
            try:
                found = self.files.ls(self.url, detail=False)
            except FileNotFoundError:
                return []
        return sorted(name.rstrip("/").rpartition("/")[2] for name in found)

    def keys(self) -> set[str]:
        """All the files beneath it, by relative path."""
        start = len(self.files._strip_protocol(self.url)) + 1
        return {name[start:] for name in self.files.find(self.url)}

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Report a place that cannot be reached, in the storage's own words."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if not self.remote and not isinstance(error, OSError):
                raise
            raise InputError(f"{self}: {getattr(error, 'strerror', None) or error}") from None

    def __str__(self) -> str:
        inside = not self.remote and Path(self.url).is_relative_to(Path.cwd())
        return str(Path(self.url).relative_to(Path.cwd())) if inside else self.url
