"""Where a store lives: a folder, a zip archive, or an s3:// URL."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cpid._errors import InputError
from cpid._store.files import Archive, Files, Folder
from cpid._store.s3 import Bucket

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
    def zipped(self) -> bool:
        return not self.remote and self.url.lower().endswith(".zip") and Path(self.url).is_file()

    @property
    def files(self) -> Files:
        return (Bucket if self.remote else Archive if self.zipped else Folder)(self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        inside = not self.remote and Path(self.url).is_relative_to(Path.cwd())
        return str(Path(self.url).relative_to(Path.cwd())) if inside else self.url
