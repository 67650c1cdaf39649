"""Whatever users pass as observations, turned into rows of floats with NaN for missing."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from cpid._errors import InputError
from cpid._model.space import Space
from cpid._types import Floats

MISSING_WORDS = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", ":"})


class ImpossibleObservation(InputError):
    """`position` is the observation's row in the data that was passed."""

    position: int
    reason: str


class Batch(NamedTuple):
    x: Floats
    given: np.ndarray
    index: Any

    def refusal(
        self, position: int, steps_before: int, *, ruled_out: bool
    ) -> ImpossibleObservation:
        row = self.given[position].tolist()
        why = "every regime that earlier observations left open" if ruled_out else "every regime"
        label = "" if self.index is None else f", {self.index[position]}"
        reason = f"{row if len(row) > 1 else row[0]!r} is impossible under {why}"
        row_number = steps_before + position if len(self.x) == 1 else position
        error = ImpossibleObservation(
            f"row {row_number} (step {steps_before + position + 1}{label}): {reason}"
        )
        error.position, error.reason = position, reason
        return error


def read_batch(space: Space, data: Any) -> Batch:
    """One observation, or a row for each of many."""
    index = data.index if hasattr(data, "to_numpy") and hasattr(data, "index") else None
    try:
        given = np.asarray(data)
        if given.dtype.kind not in "fiub" or (space.symbols and not isinstance(data, np.ndarray)):
            given = np.asarray(data, object)
    except ValueError:
        raise InputError("x: the observations must all have the same length") from None
    size = space.dimension
    if given.size == 0:
        given = given.reshape(0, size)
    if size > 1 and given.shape == (size,):
        given, index = given[None], None
    elif size == 1 and given.ndim < 2:
        given = given.reshape(-1, 1)
    if given.ndim != 2 or given.shape[1] != size:
        raise InputError(
            f"x: an observation has {size} value(s), but the data's shape is {given.shape}"
        )
    if given.dtype.kind in "fiub" and space.symbols is None:
        return Batch(np.require(given, float, "C"), given, index)
    codes = {symbol: float(k) for k, symbol in enumerate(space.symbols or ())}
    x = np.array([_encode(value, codes) for value in given.ravel().tolist()], float)
    return Batch(x.reshape(given.shape), given, index)


def _encode(value: Any, codes: dict[Any, float]) -> float:
    """Infinity stands for what cannot be read, since no regime gives it."""
    try:
        if value in codes:
            return codes[value]
        if value is None or str(value).strip().lower() in MISSING_WORDS:
            return math.nan
        return codes.get(float(value), math.inf) if codes else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.inf


def plain_label(label: Any) -> Any:
    """An index label as JSON can hold it; a time at midnight with no zone is a date."""
    if isinstance(label, datetime.datetime):
        if label != label:
            return None
        return label.isoformat().removesuffix("T00:00:00").replace("+00:00", "Z")
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float):
        return None if math.isnan(label) else int(label) if label.is_integer() else label
    return label if label is None or isinstance(label, int | str) else str(label)
