"""The rule file's container: a zip archive of one JSON header and some arrays of plain numbers.

Nothing in it is run. Zip's checksums find damage. docs/rule-files.md describes the format.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._version import __version__

FORMAT, FORMAT_VERSION = "cpid rule", 2
HEADER = "cpid-rule.json"
MOST_BYTES = 2 * 10**9
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, AttributeError),
    *(ValueError, TypeError, LookupError, ArithmeticError, MemoryError),
)
"""What zipfile, zlib, json and NumPy raise on bytes that are not what they should be."""
_ZIP = b"PK\x03\x04"
_MOST_HEADER_BYTES = 10**8
# Deflate packs no tighter than about 1,032 to 1, but no rule's numbers come near that.
_MOST_PACKING, _SMALL = 200, 2 * 10**7


def looks_like_archive(start: bytes) -> bool:
    return start.startswith(_ZIP)


def write_archive(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    """The same rule gives the same bytes."""

    def refuse(value: object) -> None:
        raise InputError(
            "a rule file holds no code, so it can record only the laws that scipy.stats names, "
            f"and not a {type(value).__name__}"
        )

    stamp = {"format": FORMAT, "format_version": FORMAT_VERSION, "cpid_version": __version__}
    members = {
        HEADER: json.dumps(stamp | {**header, "arrays": list(arrays)}, default=refuse).encode()
    }
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), np.ascontiguousarray(array), allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(whole := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return whole.getvalue()


def insist(condition: object) -> None:
    """Kernels check no index, so all that they will read is checked on loading."""
    if not condition:
        raise ValueError("its parts do not fit together")


class Arrays:
    """An archive's arrays, each unpacked when it is asked for. What is amiss raises ValueError."""

    def __init__(self, archive: zipfile.ZipFile, names: Collection[str]) -> None:
        self._archive, self._names = archive, names

    def any(self, name: str) -> Any:
        """None if it is absent."""
        if name not in self._names:
            return None
        content = io.BytesIO(_member(self._archive, f"{name}.npy"))
        # NumPy sets aside what the array's own header claims, before it reads.
        insist(np.lib.format.read_magic(content) == (1, 0))
        shape, _, dtype = np.lib.format.read_array_header_1_0(content)
        if dtype.hasobject:
            raise ValueError(f"{name} holds a pickle")
        insist(math.prod(shape) * dtype.itemsize == len(content.getbuffer()) - content.tell())
        content.seek(0)
        return np.lib.format.read_array(content, allow_pickle=False)

    def get(self, name: str, dtype: Any, *shape: int) -> Any:
        """Finite numbers of this type and shape, in which -1 stands for any length."""
        if (array := self.any(name)) is None:
            raise ValueError(f"it lacks {name}")
        insist(array.dtype == dtype and array.ndim == len(shape) and np.isfinite(array).all())
        insist(all(wanted in (-1, size) for wanted, size in zip(shape, array.shape, strict=True)))
        return np.ascontiguousarray(array)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more is unpacked than the size that was declared, and checked."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def read_archive(content: bytes) -> tuple[dict[str, Any], Arrays]:
    if not looks_like_archive(content):
        raise InputError("is not a rule file; make one with cpid solve --output")
    archive = zipfile.ZipFile(io.BytesIO(content))
    if HEADER not in (names := archive.namelist()):
        raise InputError("is not a rule file, or is damaged: it has no " + HEADER)
    if (size := sum(member.file_size for member in archive.infolist())) > MOST_BYTES:
        raise InputError(f"holds more than the limit of {MOST_BYTES // 10**6:,} MB")
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is packed by a method that cpid does not use")
    if size > _SMALL + _MOST_PACKING * len(content):
        raise ValueError(
            f"it would unpack to {size // 10**6:,} MB, far more than its size explains"
        )
    insist(archive.getinfo(HEADER).file_size <= _MOST_HEADER_BYTES)
    header = json.loads(_member(archive, HEADER))
    insist(header["format"] == FORMAT and header["format_version"] >= 1)
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"was written in format {header['format_version']} by cpid {header['cpid_version']}; "
            "upgrade to read it"
        )
    # No checksum covers zip's list of members, and some arrays are optional.
    if sorted(names) != sorted([HEADER, *(f"{name}.npy" for name in header["arrays"])]):
        raise ValueError("its members are not those that its header lists")
    return header, Arrays(archive, set(header["arrays"]))
