"""A sweep's Zarr store: created once by the driver, then filled a block at a time by workers."""

import json
import platform
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from typing import Any, Self

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from cpid._errors import InputError
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import (
    DONE,
    PENDING,
    RESERVED_NAMES,
    Row,
)
from cpid._store.blocks import Blocks, plan_blocks
from cpid._store.claim import CLAIM
from cpid._store.layout import coordinates, further_sizes, stored_variables
from cpid._store.location import Location
from cpid._version import __version__, numerics

FORMAT_VERSION = 1
_ROOT = "zarr.json"
# Written first, so that a store whose creation was cut short is known to be cpid's to redo.
_CREATING = ".cpid-creating"
_PACKAGES = ("numpy", "scipy", "numba", "zarr", "xarray", "dask", "prefect")


class Damaged(InputError):
    """A chunk is missing, or fails its checksum."""


def holds_store(location: Location) -> bool:
    """False if one may be created there; raises if something else is in the way."""
    names = [name for name in location.names() if not name.startswith(CLAIM)]
    if _ROOT not in names and names and _CREATING not in names:
        raise InputError(f"{location}: is not a cpid store, and is not empty")
    return _ROOT in names


class Store:
    def __init__(self, location: Location, *, writable: bool = False) -> None:
        self.location = location
        if not holds_store(location):
            raise InputError(f"{location}: there is no store here")
        try:
            access = location.zarr(read_only=not writable)
            self._group = zarr.open_group(access, mode="r+" if writable else "r", zarr_format=3)
        except Exception as error:  # whatever a damaged file makes the parser raise
            raise InputError(f"{location}: cannot be opened as a store: {error}") from None
        self.attrs: dict[str, Any] = dict(self._group.attrs)
        check_format(self.attrs, str(location))
        self._arrays: dict[str, zarr.Array[Any]] = {}
        status = self._array("status")
        self.blocks = Blocks(status.shape, status.chunks)

    @classmethod
    def create(cls, location: Location, spec: Spec, more_attrs: dict[str, Any]) -> Self:
        """The root's metadata is written last, so a store either opens whole or does not exist."""
        staged: dict[str, Any] = {}
        attrs = {
            "name": spec.name,
            "spec": json.dumps(spec.table),
            "format_version": FORMAT_VERSION,
            "cpid_version": __version__,
            "numerics": numerics(),
            "python_version": platform.python_version(),
            **{f"{package}_version": version(package) for package in _PACKAGES},
            "created": _now(),
        }
        group = zarr.create_group(zarr.storage.MemoryStore(staged), attributes=attrs | more_attrs)
        _define_arrays(group, spec)
        with _quietly():
            zarr.consolidate_metadata(group.store)
        files, root = location.files, staged.pop(_ROOT).to_bytes()
        with location.reaching():
            files.pipe_file((location / _CREATING).url, b"")
            for key, content in staged.items():
                files.pipe_file((location / key).url, content.to_bytes())
            if location.remote:
                files.pipe_file((location / _ROOT).url, root)
                files.rm_file((location / _CREATING).url)
            else:
                files.pipe_file((location / _CREATING).url, root)
                files.mv((location / _CREATING).url, (location / _ROOT).url)
        return cls(location, writable=True)

    @cached_property
    def spec(self) -> Spec:
        keys = [name for name in self._group.array_keys() if name not in RESERVED_NAMES]
        return Spec.stored(self.attrs["spec"], {key: self.read(key) for key in keys})

    @cached_property
    def variables(self) -> list[str]:
        """Those that this store has, `status` last."""
        present = set(self._group.array_keys())
        return [name for name in stored_variables(self.spec) if name in present]

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            array = self._group[name]
            assert isinstance(array, zarr.Array)
            # With every chunk written, a missing one is known to be lost.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def read(self, name: str, region: tuple[slice, ...] = ()) -> np.ndarray:
        try:
            return np.asarray(self._array(name)[(*region, ...)])
        except OSError:
            raise
        except Exception as error:  # each codec has its own way of refusing
            raise Damaged(
                f"{self.location}: {name} is damaged ({error}); see cpid status --verify"
            ) from None

    def status(self) -> np.ndarray:
        """A block whose own status cannot be read counts as pending."""
        try:
            return self.read("status")
        except Damaged:
            status = np.full(self.blocks.shape, PENDING, np.int8)
            for block in range(len(self.blocks)):
                region = self.blocks.region(block)
                try:
                    status[region] = self.read("status", region)
                except Damaged:
                    continue
            return status

    def write_block(self, block: int, rows: Sequence[Row]) -> None:
        region, variables = self.blocks.region(block), stored_variables(self.spec)
        for name in self.variables:
            array, variable = self._array(name), variables[name]
            further = array.shape[len(region) :]
            dtype = np.dtypes.StringDType() if variable.dtype is str else variable.dtype
            values = np.full((len(rows), *further), variable.fill, dtype)
            for k, row in enumerate(rows):
                if name in row:
                    values[k] = row[name]
            if name == "status" or not all(
                _fills(s, step) for s, step in zip(region, self.blocks.chunk, strict=True)
            ):
                self._drop_if_damaged(name, block)
            array[(*region, ...)] = values.reshape(
                [s.stop - s.start for s in region] + list(further)
            )

    def _drop_if_damaged(self, name: str, block: int) -> None:
        """zarr reads a chunk before writing part of it."""
        try:
            self.read(name, self.blocks.region(block))
        except Damaged:
            self.location.files.rm_file((self.location / self.chunk_key(name, block)).url)

    def chunk_key(self, name: str, block: int) -> str:
        further = self._array(name).ndim - len(self.blocks.shape)
        return "/".join([name, "c", *map(str, self.blocks.position(block)), *["0"] * further])

    def read_block(self, block: int, keys: set[str] | None = None) -> dict[Index, Row]:
        """Its finished configurations. `keys` are the store's files, if they have been listed."""
        region, indices = self.blocks.region(block), self.blocks.indices(block)
        status = self.read("status", region).ravel()
        if not status.any():
            return {}
        columns = {}
        for name in self.variables:
            key = self.chunk_key(name, block)
            if not (
                self.location.files.exists((self.location / key).url)
                if keys is None
                else key in keys
            ):
                raise Damaged(f"{self.location}: {key} is missing")
            values = self.read(name, region)
            columns[name] = values.reshape(len(indices), *values.shape[len(region) :])
        done = np.flatnonzero(status == DONE)
        return {indices[k]: {name: values[k] for name, values in columns.items()} for k in done}

    def erase_block(self, block: int) -> None:
        """Make it pending again; its status goes first."""
        for name in reversed(self.variables):
            if self.location.files.exists(url := (self.location / self.chunk_key(name, block)).url):
                self.location.files.rm_file(url)

    def tidy(self) -> None:
        """Remove the half-written files that a killed worker leaves."""
        for key in () if self.location.remote else self.location.keys():
            if key.endswith(".partial"):
                self.location.files.rm_file((self.location / key).url)

    def finish(self) -> None:
        with _quietly():
            self._group.attrs["finished"] = self.attrs["finished"] = _now()


def check_format(attrs: dict[Any, Any], place: str) -> None:
    found = attrs.get("format_version")
    if not isinstance(found, int) or (found <= FORMAT_VERSION and "spec" not in attrs):
        raise InputError(f"{place}: was not written by cpid")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{place}: has format_version {found}, which is newer than this cpid reads "
            f"({FORMAT_VERSION}); upgrade cpid"
        )


def _fills(side: slice, step: int) -> bool:
    return bool(side.stop - side.start == step)


def _define_arrays(group: zarr.Group, spec: Spec) -> None:
    codec, blocks = ZstdCodec(level=1, checksum=True), plan_blocks(spec)
    named = coordinates(spec)
    for name, (dims, values, long_name) in named.items():
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind == "T" else values.dtype,
            compressors=codec,
            dimension_names=dims,
            attributes={"long_name": long_name},
            config={"write_empty_chunks": True},
        )
        array[...] = values
    sizes = further_sizes(spec)
    for name, variable in stored_variables(spec).items():
        dims, further = (*spec.grid.names, *variable.dims), [sizes[d] for d in variable.dims]
        # This is how xarray learns which arrays are coordinates without being dimensions.
        others = [key for key, (on, *_) in named.items() if on != (key,) and on[0] in dims]
        group.create_array(
            name,
            shape=(*blocks.shape, *further),
            chunks=(*blocks.chunk, *further),
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=codec,
            dimension_names=dims,
            attributes={"long_name": variable.long_name}
            | ({"coordinates": " ".join(others)} if others else {}),
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """zarr warns on writing consolidated metadata, and xarray warns on finding none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def _now() -> str:
    return datetime.now(UTC).isoformat()
