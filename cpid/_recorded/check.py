"""What can be found wrong with a spec's [train] and its recordings before any work starts."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from cpid._backtest.labels import _spelt, check_labels
from cpid._data.reader import Reader
from cpid._errors import InputError
from cpid._fitting.samples import column_names
from cpid._fitting.tables import Labelled
from cpid._recorded.replay import observing, opened
from cpid._recorded.training import deciding, modelling
from cpid._spec.configuration import Trained
from cpid._spec.grid import Index
from cpid._spec.spec import Spec


def check_recordings(spec: Spec) -> None:
    """Each file is read to its end, a block at a time, and only its different labels are kept."""
    assert spec.data
    labels: list[str] = []
    labelled = spec.data.label is not None

    def scan(kind: str, opener: Callable[..., Reader]) -> list[str]:
        """The last file's columns."""
        for name in spec.digests[kind]:
            with opened(spec, name, opener) as reader:
                for block in reader.blocks():
                    if labelled:
                        labels[:] = _spelt(pd.Series([*labels, *pd.unique(block.columns[0])]))[1]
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
        check_labels(regimes, [Labelled("", None, pd.Series(labels))], spec.data.before)
    except InputError as error:
        raise InputError(f"data.{error}") from None
