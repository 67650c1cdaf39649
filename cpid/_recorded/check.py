"""What can be found wrong with a spec's [train] and its recordings before any work starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from cpid._backtest.labels import check_labels
from cpid._columns import plain_label
from cpid._data.frames import with_numbers
from cpid._data.reader import Reader
from cpid._errors import InputError
from cpid._fitting.samples import column_names
from cpid._fitting.tables import Labelled
from cpid._recorded.replay import observing, opened
from cpid._recorded.training import deciding, modelling
from cpid._spec.configuration import Trained
from cpid._spec.grid import Index
from cpid._spec.spec import Spec

_MOST_LABELS = 1000


def spelt(labels: Any) -> list[str]:
    """The different ones, as regimes are named: 1 and 1.0 are the same."""
    different = with_numbers(pd.Series(pd.unique(labels)), each=False).dropna()
    return list(dict.fromkeys(str(plain_label(label)) for label in different))


def check_recordings(spec: Spec) -> None:
    """Each file is read to its end, a block at a time, and only its different labels are kept."""
    assert spec.data
    labels: dict[str, None] = {}
    labelled = spec.data.label is not None

    def scan(kind: str, opener: Callable[..., Reader]) -> list[str]:
        """The last file's columns."""
        for name in spec.digests[kind]:
            with opened(spec, name, opener) as reader:
                for block in reader.blocks():
                    labels.update(dict.fromkeys(spelt(block.columns[0]) if labelled else ()))
                    if len(labels) > _MOST_LABELS:
                        raise InputError(
                            f"{name}: has more than {_MOST_LABELS:,} labels; see data.label"
                        )
        return reader.names[labelled:]

    def check(index: Index) -> None:
        configuration = Trained.of(spec.grid.base, spec.grid.settings(index))
        modelling(spec, configuration), deciding(configuration)

    if spec.trained:
        spec.grid.check(check, "train")
        _, wanted = modelling(
            spec, Trained.of(spec.grid.base, spec.grid.settings(spec.grid.origin))
        )
        columns = scan("train", partial(Reader, wanted=wanted))[: -1 if wanted.by else None]
        # Whatever labels the training rows have become the rule's regimes.
        regimes = list(labels) or ["before"]
        if spec.data.test:
            names = column_names(pd.DataFrame(columns=columns))
            scan("test", partial(Reader, wanted=wanted._replace(width=len(columns), names=names)))
    else:
        regimes = list(spec.grid.first.names)
        scan("test", observing(spec, spec.grid.first))
    try:
        check_labels(
            regimes, [Labelled("", None, pd.Series([*labels], dtype=object))], spec.data.before
        )
    except InputError as error:
        raise InputError(f"data.{error}") from None
