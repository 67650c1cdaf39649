"""The files of a store on this machine: in a folder, or in a zip archive.

A key is a file's path within the store, with forward slashes.
"""

import os
import shutil
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from cpid._errors import InputError
from cpid._store.retry import retrying

T = TypeVar("T")
ROOT = "zarr.json"


class Files:
    """How any place that holds a store is read. Only a `Claim` writes, to a folder or to S3."""

    def __init__(self, url: str) -> None:
        self.url = url

    def zarr(self) -> Any:
        """A read-only Zarr store."""
        raise NotImplementedError

    def names(self, folder: str = "") -> list[str]:
        """What is directly inside; nothing, if it does not exist."""
        raise NotImplementedError

    def keys(self) -> set[str]:
        raise NotImplementedError

    def exists(self, key: str) -> bool:
        raise NotImplementedError

    def read(self, key: str) -> bytes:
        raise NotImplementedError

    def retrying(self, action: Callable[[], T]) -> T:
        return retrying(self.url, action)


class Folder(Files):
    """pathlib's `exists` and `rglob` take what they cannot read for absent, so they are avoided."""

    def zarr(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.url, read_only=True)

    def names(self, folder: str = "") -> list[str]:
        if (path := Path(self.url, folder)).is_file():
            raise InputError(f"{path}: is a file, not a store")
        try:
            return self.retrying(lambda: sorted(entry.name for entry in path.iterdir()))
        except FileNotFoundError:
            return []

    def keys(self) -> set[str]:
        def unless_gone(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        def walk() -> set[str]:
            found = os.walk(self.url, onerror=unless_gone, followlinks=True)
            paths = (Path(folder, name) for folder, _, names in found for name in names)
            return {path.relative_to(self.url).as_posix() for path in paths}

        return self.retrying(walk)

    def exists(self, key: str) -> bool:
        try:
            return bool(self.retrying(Path(self.url, key).stat))
        except FileNotFoundError:
            return False

    def ages(self, start: str) -> dict[str, float]:
        """The seconds since each file that starts so was written, by the file system's clock."""
        self.retrying((clock := Path(self.url, start)).touch)
        now, found = self.retrying(clock.stat).st_mtime, {}
        for name in self.names():
            with suppress(FileNotFoundError):
                if name.startswith(start):
                    found[name] = now - self.retrying(Path(self.url, name).stat).st_mtime
        return found

    def create(self, key: str, content: bytes) -> bool:
        """Write a key unless it exists, and say whether it did so."""

        def write() -> bool:
            with suppress(FileExistsError), Path(self.url, key).open("xb") as file:
                return file.write(content) > 0
            return False

        return self.retrying(write)

    def read(self, key: str) -> bytes:
        return self.retrying(Path(self.url, key).read_bytes)

    def make_folder(self, folder: str = "") -> None:
        self.retrying(partial(Path(self.url, folder).mkdir, parents=True, exist_ok=True))

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Into folders that exist, so that a late writer cannot bring back one that was removed."""
        for key, content in contents.items():
            self.retrying(partial(Path(self.url, key).write_bytes, content))

    def move(self, targets: Mapping[str, str]) -> None:
        def rename(source: Path, target: Path) -> None:
            if not target.parent.exists() and source.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)

        for source, target in targets.items():
            self.retrying(partial(rename, Path(self.url, source), Path(self.url, target)))

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.retrying(partial(Path(self.url, key).unlink, missing_ok=True))

    def remove_folder(self, folder: str) -> None:
        # Once it has another name, nothing can be added to it or moved out of it.
        path = Path(self.url, folder)
        doomed = path.with_name(f"{path.name}~")
        with suppress(FileNotFoundError):
            self.retrying(partial(path.rename, doomed))
        shutil.rmtree(doomed, ignore_errors=True)


class Archive(Files):
    """A zipped store, which can only be read. It may have been zipped with its folder."""

    @cached_property
    def _members(self) -> dict[str, str]:
        """Their names in the archive, by key."""
        try:
            with self.retrying(lambda: zipfile.ZipFile(self.url)) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile as error:
            raise InputError(f"{self.url}: is not a readable zip archive ({error})") from None
        roots = [name for name in names if name.rpartition("/")[2] == ROOT]
        if not roots:
            raise InputError(f"{self.url}: holds no store")
        top = min(name.count("/") for name in roots)
        prefix, *others = {name.removesuffix(ROOT) for name in roots if name.count("/") == top}
        if others:
            raise InputError(f"{self.url}: holds several stores; unzip it")
        return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}

    def zarr(self) -> Any:
        import zarr

        # Only opening a group opens the archive.
        archive, inside = zarr.storage.ZipStore(self.url), self._members[ROOT].removesuffix(ROOT)
        return zarr.open_group(archive, mode="r", path=inside, zarr_format=3).store_path

    def names(self, folder: str = "") -> list[str]:
        return sorted({key.partition("/")[0] for key in self._members} - {""})

    def keys(self) -> set[str]:
        return set(self._members)

    def exists(self, key: str) -> bool:
        return key in self._members
