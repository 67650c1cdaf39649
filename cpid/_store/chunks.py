"""The bytes of one Zarr chunk."""

from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.codecs import BytesCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath


def encode_chunk(metadata: Any, values: np.ndarray) -> bytes:
    """The file of a chunk that begins with `values`, in the array that `metadata` describes."""
    first, *rest = metadata.codecs
    if isinstance(first, BytesCodec) and list(map(type, rest)) == [ZstdCodec]:
        # Through Zarr's event loop, a block's chunks would take as long as four configurations.
        order: Any = ">" if first.to_dict().get("configuration") == {"endian": "big"} else "<"
        whole = np.full(metadata.chunks, metadata.fill_value, values.dtype.newbyteorder(order))
        whole[tuple(map(slice, values.shape))] = values
        return bytes(Zstd(rest[0].level, rest[0].checksum).encode(whole.tobytes()))
    written: dict[str, Any] = {}
    path = StorePath(MemoryStore(written))
    array: Any = zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))
    array[(*map(slice, values.shape), ...)] = values
    (chunk,) = written.values()
    return bytes(chunk.to_bytes())
