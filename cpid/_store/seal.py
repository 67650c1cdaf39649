"""A seal says who wrote a block, and what they wrote, so that a stranger's block is noticed."""

import hashlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

SEALS = "provenance/seal"
# Resuming checks only these, as it cannot afford to read every block whole.
RISKS = ("risk", "empirical_risk", "recorded_false_alarms", "recorded_delay")
_FAULTS = {
    "spec": "was written for another spec",
    "numerics": "was written by other numerics",
    "block": "belongs elsewhere in the grid",
    "risks": "holds values that this sweep did not write",
    "values": "holds values that this sweep did not write",
}


class Sealer:
    """Makes and checks the seals of one store."""

    def __init__(self, attrs: Mapping[str, Any], dimensions: tuple[str, ...]) -> None:
        table = {key: value for key, value in json.loads(attrs["spec"]).items() if key != "name"}
        text = json.dumps([table, dimensions], sort_keys=True)
        self._origin = {
            "spec": hashlib.sha256(text.encode()).hexdigest()[:16],
            "numerics": attrs["numerics"],
        }

    def seal(self, block: int, columns: Mapping[str, np.ndarray]) -> str:
        return json.dumps(self._fields(block, columns))

    def fault(self, block: int, columns: Mapping[str, np.ndarray], seal: str) -> str | None:
        """What is wrong with a block, given all its variables or only `RISKS`."""
        try:
            found = dict(json.loads(seal))
        except (ValueError, TypeError):
            return "has no seal, so this sweep did not write it"
        expected = self._fields(block, columns)
        return next((_FAULTS[key] for key in expected if found.get(key) != expected[key]), None)

    def _fields(self, block: int, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
        fields = self._origin | {"block": block, "risks": _checksum(columns, RISKS)}
        # `status` is left out, so that a user may mark a configuration to be computed again.
        if others := tuple(sorted(set(columns) - {*RISKS, "status"})):
            fields["values"] = _checksum(columns, others)
        return fields


def _checksum(columns: Mapping[str, np.ndarray], names: tuple[str, ...]) -> int:
    total = 0
    for name in filter(columns.__contains__, names):
        values = columns[name].ravel()
        content = (
            json.dumps(values.tolist()).encode()
            if values.dtype.kind in "TO"
            else values.astype(values.dtype.newbyteorder("<"), copy=False).data
        )
        total = zlib.crc32(content, total)
    return total
