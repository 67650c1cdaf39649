"""A sweep's Zarr store: reading it, and turning a block's rows into its files."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from cpid._errors import InputError
from cpid._spec.grid import Index
from cpid._spec.spec import Spec
from cpid._spec.variables import DONE, PENDING, Row
from cpid._store.blocks import Blocks
from cpid._store.chunks import encode_chunk
from cpid._store.claim import Claim
from cpid._store.files import ROOT
from cpid._store.layout import stored_variables
from cpid._store.location import Location
from cpid._store.retry import Unreachable
from cpid._store.seal import RISKS, SEALS, Sealer

FORMAT_VERSION = 3
# Written first, so that a store whose creation was cut short is known to be cpid's to redo.
CREATING = ".cpid-creating"


class Damaged(InputError):
    """A chunk is missing, fails its checksum, or was not written for this store."""


def holds_store(location: Location) -> bool:
    """False if one may be created there; raises if something else is in the way."""
    names = location.files.names()
    if ROOT in names:
        return True
    if CREATING not in names and not all(name.startswith(".cpid-") for name in names):
        raise InputError(f"{location}: is not a cpid store, and is not empty")
    return False


class Store:
    def __init__(self, location: Location) -> None:
        self.location, self._files = location, location.files
        if not holds_store(location):
            raise InputError(f"{location}: there is no store here")
        try:
            self._group = self._files.retrying(
                lambda: zarr.open_group(self._files.zarr(), mode="r", zarr_format=3)
            )
        except (Unreachable, MemoryError):
            raise
        except Exception as error:  # whatever a damaged file makes the parser raise
            raise InputError(f"{location}: cannot be opened as a store: {error}") from None
        self.attrs: dict[str, Any] = dict(self._group.attrs)
        check_format(self.attrs, str(location))
        self._arrays: dict[str, Any] = {}
        status = self._array("status")
        self.blocks = Blocks(status.shape, status.chunks)

    @cached_property
    def spec(self) -> Spec:
        return Spec.stored(self.attrs["spec"], self.read)

    @cached_property
    def variables(self) -> list[str]:
        """Those that this store has, `status` last."""
        present = set(self._group.array_keys())
        return [name for name in stored_variables(self.spec) if name in present]

    @cached_property
    def sealer(self) -> Sealer | None:
        """None for a store of format 1, and for a copy that xarray made."""
        if SEALS.partition("/")[0] not in self._group:
            return None
        return Sealer(self.attrs, self._array("status").metadata.dimension_names or ())

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._group[name]
        return self._arrays[name]

    def read(self, name: str, region: tuple[slice, ...] = ()) -> np.ndarray:
        try:
            return self._files.retrying(lambda: np.asarray(self._array(name)[(*region, ...)]))
        except (Unreachable, MemoryError):
            raise
        except Exception as error:  # each codec has its own way of refusing
            raise Damaged(
                f"{self.location}: {name} is damaged ({error}); see cpid status --verify"
            ) from None

    def _region(self, name: str, block: int) -> tuple[slice, ...]:
        return (slice(block, block + 1),) if name == SEALS else self.blocks.region(block)

    def _salvage(self, name: str) -> np.ndarray:
        """A whole array, with its fill value where a chunk cannot be read."""
        with suppress(Damaged):
            return self.read(name)
        array = self._array(name)
        values = np.full(array.shape, array.fill_value, array.dtype)
        for block in range(len(self.blocks)):
            with suppress(Damaged):
                values[self._region(name, block)] = self.read(name, self._region(name, block))
        return values

    def status(self) -> np.ndarray:
        """A block whose own status cannot be read counts as pending."""
        return self._salvage("status")

    def foreign_blocks(self, status: np.ndarray) -> dict[int, str]:
        """What is wrong with each finished block whose seal does not match its risks."""
        if not (self.sealer and (finished := self.blocks.having(status != PENDING))):
            return {}
        seals, found = self._salvage(SEALS), {}
        risks = {name: self._salvage(name) for name in RISKS if name in self.variables}
        for block in finished:
            own = {name: np.asarray(risks[name][self.blocks.region(block)]) for name in risks}
            if fault := self.sealer.fault(block, own, seals[block]):
                found[block] = self._describe(block, fault)
        return found

    def _describe(self, block: int, fault: str) -> str:
        first = self.spec.grid.describe(self.blocks.indices(block)[0])
        return f"{self.location}: block {block}{f' (from {first})' if first else ''} {fault}"

    def chunk_key(self, name: str, block: int) -> str:
        if name == SEALS:
            return f"{SEALS}/c/{block}"
        further = self._array(name).ndim - len(self.blocks.shape)
        return "/".join([name, "c", *map(str, self.blocks.position(block)), *["0"] * further])

    def read_block(self, block: int, keys: set[str] | None = None) -> dict[Index, Row]:
        """Its finished configurations. `keys` are the store's files, if they have been listed."""
        region, indices = self.blocks.region(block), self.blocks.indices(block)
        status = self.read("status", region).ravel()
        if not status.any():
            return {}
        # cpid writes every chunk, but a copy that xarray made lacks those that hold only fill.
        whole, columns = self.sealer or self.attrs["format_version"] == 1, {}
        for name in self.variables:
            key = self.chunk_key(name, block)
            if whole and not (self._files.exists(key) if keys is None else key in keys):
                raise Damaged(f"{self.location}: {key} is missing")
            values = self.read(name, region)
            columns[name] = values.reshape(len(indices), *values.shape[len(region) :])
        if self.sealer:
            seal = self.read(SEALS, self._region(SEALS, block)).item()
            if fault := self.sealer.fault(block, columns, seal):
                raise Damaged(self._describe(block, fault))
        done = np.flatnonzero(status == DONE)
        return {indices[k]: {name: values[k] for name, values in columns.items()} for k in done}

    def encode_block(self, block: int, rows: Sequence[Row]) -> dict[str, bytes]:
        """The block's files by key, in the order in which they must appear."""
        region, variables, columns = self.blocks.region(block), stored_variables(self.spec), {}
        for name in self.variables:
            array = self._array(name)
            further = array.shape[len(region) :]
            values = np.full((len(rows), *further), variables[name].fill, array.dtype)
            for k, row in enumerate(rows):
                if name in row:
                    values[k] = row[name]
            columns[name] = values.reshape([s.stop - s.start for s in region] + list(further))
        if self.sealer:
            seal = np.array([self.sealer.seal(block, columns)], np.dtypes.StringDType())
            columns = {SEALS: seal} | columns
        return {
            self.chunk_key(name, block): encode_chunk(self._array(name).metadata, values)
            for name, values in columns.items()
        }

    def erase_blocks(self, held: Claim, blocks: Collection[int]) -> None:
        """Make them pending again; their status goes first."""
        for names in (self.variables[-1:], [*self.variables[:-1], SEALS]):
            held.remove(self.chunk_key(name, block) for name in names for block in blocks)
        self.set_attrs(held, finished=None)

    def set_attrs(self, held: Claim, **changes: str | None) -> None:
        """None removes an attribute."""
        root = json.loads(self._files.read(ROOT))
        merged = root["attributes"] | changes
        self.attrs = root["attributes"] = {k: v for k, v in merged.items() if v is not None}
        held.write({ROOT: json.dumps(root, indent=2).encode()})


def check_format(attrs: dict[Any, Any], place: str) -> None:
    found = attrs.get("format_version")
    if not isinstance(found, int) or (found <= FORMAT_VERSION and "spec" not in attrs):
        raise InputError(f"{place}: was not written by cpid")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{place}: has format_version {found}, which is newer than this cpid reads "
            f"({FORMAT_VERSION}); upgrade cpid"
        )


def timestamp() -> str:
    return datetime.now(UTC).isoformat()
