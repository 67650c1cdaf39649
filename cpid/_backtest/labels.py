"""From a recording's labels to the rule's regimes."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpid._columns import fold, plain_label
from cpid._data.frames import with_numbers
from cpid._errors import DataWarning, InputError
from cpid._evidence.protocol import UNLABELLED
from cpid._fitting.tables import Labelled
from cpid._model.validation import suggestion
from cpid._types import Ints

_MOST_LABELS = 1000
# Labels that mean "no fault", where the rule's own name for that is not among them.
_HEALTHY = frozenset({"0", "false", "healthy", "normal", "ok", "good", "none", "no", "before"})


def _spelt(labels: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's label, as a place in a list. As in `fit` and `train`, 1 and 1.0 are the same."""
    which, different = pd.factorize(with_numbers(labels, each=False))
    if len(different) > _MOST_LABELS:
        raise InputError(f"label: has {len(different):,} values, and the limit is {_MOST_LABELS:,}")
    return which, [str(plain_label(value)) for value in different]


def _code(regimes: Sequence[str], label: str, before: str | None) -> int | None:
    if fold(label) == fold(str(before)) and before is not None:
        return 0
    if label in regimes:
        return regimes.index(label)
    known = {fold(name): k for k, name in enumerate(regimes)}
    return known.get(fold(label), 0 if before is None and fold(label) in _HEALTHY else None)


def truth_of(
    regimes: Sequence[str], table: Labelled, rows: int, before: str | None
) -> tuple[list[str], Ints]:
    """The rule's names and then the other labels, and each row's place among those."""
    names = list(regimes)
    if table.labels is None:
        return names, np.full(rows, names.index(table.regime) if table.regime in names else 0)
    which, labels = _spelt(table.labels)
    names += [label for label in dict.fromkeys(labels) if _code(regimes, label, before) is None]
    codes = [
        names.index(each) if (code := _code(regimes, each, before)) is None else code
        for each in labels
    ]
    return names, np.array([*codes, UNLABELLED])[which]


def check_labels(regimes: Sequence[str], tables: Sequence[Labelled], before: str | None) -> None:
    """Of all the recordings together, as one alone may well lack healthy rows."""
    every = (_spelt(table.labels)[1] for table in tables if table.labels is not None)
    codes = {label: _code(regimes, label, before) for labels in every for label in labels}
    strange = [label for label, code in codes.items() if code is None]
    if before is not None and codes and fold(str(before)) not in map(fold, codes):
        raise InputError(f"before: no row has the label {before!r}{suggestion(before, codes)}")
    if strange and 0 not in codes.values():
        raise InputError(
            f"label: no row is {regimes[0]!r}; say which of {', '.join(list(codes)[:10])} is "
            "healthy with --before, or `before`"
        )
    if strange:
        warnings.warn(
            f"the rule has no regime named {', '.join(strange[:10])}; any alarm counts as finding "
            "such a change",
            DataWarning,
            stacklevel=4,
        )
