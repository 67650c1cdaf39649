"""Making an empty store for a spec."""

import platform
import warnings
from importlib.metadata import version
from typing import Any

import zarr
from zarr.codecs import ZstdCodec

from cpid._spec.spec import Spec
from cpid._store.blocks import Blocks
from cpid._store.claim import Claim
from cpid._store.files import ROOT
from cpid._store.layout import coordinates, further_sizes, stored_variables
from cpid._store.seal import SEALS
from cpid._store.store import CREATING, FORMAT_VERSION, Store, timestamp
from cpid._version import __version__, numerics

_PACKAGES = ("numpy", "scipy", "numba", "zarr", "xarray", "dask", "prefect")
_CODEC = ZstdCodec(level=1, checksum=True)
# xarray reads text that declares a missing value as objects. Only those can hold the NaN that
# `where`, `reindex` and `merge` put in.
_TEXT_ATTRS = {"missing_value": "(missing)"}


def create_store(held: Claim, spec: Spec, blocks: Blocks, more_attrs: dict[str, Any]) -> Store:
    """The root's metadata is written last, so a store either opens whole or does not exist."""
    made: dict[str, Any] = {}
    attrs = {
        "name": spec.name,
        "spec": spec.to_stored(),
        "format_version": FORMAT_VERSION,
        "cpid_version": __version__,
        "numerics": numerics(spec.data is not None),
        "python_version": platform.python_version(),
        **{f"{package}_version": version(package) for package in _PACKAGES},
        "created": timestamp(),
    }
    group = zarr.create_group(zarr.storage.MemoryStore(made), attributes=attrs | more_attrs)
    _define_arrays(group, spec, blocks)
    with warnings.catch_warnings():
        # zarr warns on writing consolidated metadata, and xarray warns on finding none.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
    made[ROOT] = made.pop(ROOT)
    held.write({CREATING: b""})
    held.write({key: content.to_bytes() for key, content in made.items()})
    held.remove([CREATING])
    return Store(held.location)


def _define_arrays(group: zarr.Group, spec: Spec, blocks: Blocks) -> None:
    named = coordinates(spec)
    for name, (dims, values, long_name) in named.items():
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind == "T" else values.dtype,
            compressors=_CODEC,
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
        attrs: dict[str, Any] = {"long_name": variable.long_name}
        attrs |= {"coordinates": " ".join(others)} if others else {}
        attrs |= _TEXT_ATTRS if variable.dtype is str else {}
        group.create_array(
            name,
            shape=(*blocks.shape, *further),
            chunks=(*blocks.chunk, *further),
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=_CODEC,
            dimension_names=dims,
            attributes=attrs,
        )
    # In a group of their own, which xarray leaves out of the dataset.
    group.create_array(
        SEALS,
        shape=(len(blocks),),
        chunks=(1,),
        dtype=str,
        compressors=_CODEC,
        dimension_names=["block"],
    )
