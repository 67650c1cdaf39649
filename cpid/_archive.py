"""The rule file's container: a zip archive of one JSON header and some arrays of plain numbers.

Nothing in it is run. Zip's checksums find damage. docs/rule-files.md describes the format.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpid._errors import InputError
from cpid._version import __version__

FORMAT, FORMAT_VERSION = "cpid rule", 1
HEADER = "cpid-rule.json"
MOST_BYTES = 2 * 10**9
_ZIP = b"PK\x03\x04"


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
    """An archive's arrays. Whatever is amiss raises ValueError."""

    def __init__(self, members: Mapping[str, bytes]) -> None:
        self._members = members

    def any(self, name: str) -> Any:
        """None if it is absent."""
        if (content := self._members.get(name)) is None:
            return None
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)

    def get(self, name: str, dtype: Any, *shape: int) -> Any:
        """Finite numbers of this type and shape, in which -1 stands for any length."""
        if (array := self.any(name)) is None:
            raise ValueError(f"it lacks {name}")
        insist(array.dtype == dtype and array.ndim == len(shape) and np.isfinite(array).all())
        insist(all(wanted in (-1, size) for wanted, size in zip(shape, array.shape, strict=True)))
        return np.ascontiguousarray(array)


def read_archive(content: bytes) -> tuple[dict[str, Any], Arrays]:
    if not looks_like_archive(content):
        raise InputError("is not a rule file; make one with cpid solve --output")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if HEADER not in archive.namelist():
            raise InputError("is not a rule file, or is damaged: it has no " + HEADER)
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError(f"holds more than the limit of {MOST_BYTES // 10**6:,} MB")
        members = {member.filename: archive.read(member) for member in archive.infolist()}
    header = json.loads(members[HEADER])
    insist(header["format"] == FORMAT and header["format_version"] >= 1)
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"was written in format {header['format_version']} by cpid {header['cpid_version']}; "
            "upgrade to read it"
        )
    # No checksum covers zip's list of members, and some arrays are optional.
    return header, Arrays({name: members[f"{name}.npy"] for name in header["arrays"]})
