"""What can be found wrong with a spec's [train] and its recordings before any work starts."""

from collections.abc import Iterator

from cpid._backtest.labels import check_labels
from cpid._errors import InputError
from cpid._fitting.samples import column_names
from cpid._fitting.tables import Labelled
from cpid._recorded.replay import read_observed, read_recording
from cpid._recorded.training import deciding, modelling
from cpid._spec.configuration import Trained
from cpid._spec.grid import Index
from cpid._spec.spec import Spec


def check_recordings(spec: Spec) -> None:
    """Each file is read whole, and only its different labels are kept."""
    assert spec.data
    labels: dict[frozenset[object], Labelled] = {}
    for table in _trained_tables(spec) if spec.trained else _stated_tables(spec):
        if table.labels is not None:
            different = table.labels.drop_duplicates().reset_index(drop=True)
            labels.setdefault(frozenset(different.dropna()), Labelled(table.name, None, different))
    # Whatever labels the training rows have become a trained rule's regimes.
    names = [str(x) for each in labels for x in each] if spec.trained else spec.grid.first.names
    try:
        check_labels(names, list(labels.values()), spec.data.before)
    except InputError as error:
        raise InputError(f"data.{error}") from None


def _stated_tables(spec: Spec) -> Iterator[Labelled]:
    return (read_observed(spec, name, spec.grid.first) for name in spec.recordings)


def _trained_tables(spec: Spec) -> Iterator[Labelled]:
    def check(index: Index) -> None:
        configuration = Trained.of(spec.grid.base, spec.grid.settings(index))
        modelling(spec, configuration), deciding(configuration)

    spec.grid.check(check, "train")
    _, wanted = modelling(spec, Trained.of(spec.grid.base, spec.grid.settings(spec.grid.origin)))
    first, *others = spec.digests["train"]
    yield (table := read_recording(spec, first, wanted))
    yield from (read_recording(spec, name, wanted) for name in others)
    observed = table.observed.iloc[:, : -1 if wanted.by else None]
    wanted = wanted._replace(width=observed.shape[1], names=column_names(observed))
    yield from (read_recording(spec, name, wanted) for name in spec.digests["test"])
