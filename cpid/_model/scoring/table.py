"""A problem's ``scoring`` table: how raw rows become the scores that it observes."""

import base64
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cpid._archive import DAMAGE, read_archive
from cpid._errors import InputError
from cpid._evidence.detector import Detector
from cpid._evidence.protocol import Evidence
from cpid._model.families.scores import scores_of
from cpid._model.validation import validate
from cpid._types import Floats

# The evidence for a column with no value. Being below 0, it keeps a dead sensor quiet.
_MISSING = -0.1


class Scoring(Protocol):
    dimension: int
    """The number of raw columns."""
    symbols: Any
    strengths: Any
    run_length: float
    centre: Any
    unit: Any

    @property
    def model(self) -> Evidence: ...

    def scores(self, evidence: Floats) -> Floats: ...

    def to_dict(self) -> dict[str, Any]: ...


class TrainedScoring:
    """Its table holds the rule file, in base 64."""

    def __init__(self, detector: Detector) -> None:
        self.detector, self.model = detector, detector.model
        self.dimension, self.symbols = detector.dimension, detector.symbols
        self.strengths, self.run_length = detector.strengths, detector.run_length
        self.centre, self.unit = detector.centre, detector.unit

    def scores(self, evidence: Floats) -> Floats:
        absent = np.isnan(own := self.detector.by_regime(evidence))
        own = np.where(absent & ~absent.all(1, keepdims=True), _MISSING, own)
        return scores_of(own, self.strengths)

    def to_dict(self) -> dict[str, Any]:
        return {"rule": base64.b64encode(self.detector.content).decode()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TrainedScoring) and hash(self) == hash(other)

    def __hash__(self) -> int:
        return hash(self.detector.fingerprint)


def read_scoring(table: Any) -> Scoring:
    if isinstance(table, TrainedScoring):
        return table
    if not (isinstance(table, Mapping) and set(table) == {"rule"}):
        from cpid._model.scoring.first_format import FirstFormat

        return validate(FirstFormat, table, "scoring")
    try:
        header, arrays = read_archive(base64.b64decode(table["rule"]))
        return TrainedScoring(Detector.from_parts(header["rule"], arrays))
    except DAMAGE as error:
        raise InputError(f"scoring: {error}; write it again with `cpid train`") from None
