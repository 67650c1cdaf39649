"""`cpid.train`: from recorded rows to a rule that can be left running."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cpid._data.options import Wanted
from cpid._errors import DataWarning, ModelWarning
from cpid._fitting.tables import Labelled, tables_of
from cpid._model.validation import validate
from cpid._solver.solution import Solution
from cpid._solver.trained import solve_settings
from cpid._text import refuse_existing
from cpid._training.findings import Findings
from cpid._training.fitted import fit_evidence
from cpid._training.options import Deciding, Modelling


def train(
    data: Any,
    *,
    run_length: float | str = 1000,
    misidentification_rate: float = 0.05,
    shift: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    label: str | int | None = None,
    columns: Sequence[str | int] | str | int = (),
    before: str | None = None,
    model: Any = "auto",
    unknown: bool = False,
    given: Sequence[str | int] | str | int = (),
    by: str | None = None,
    exclude: Sequence[Any] = (),
    family: str | None = None,
    trials: int | str | None = None,
    c: Any = None,
    false_alarm: Any = None,
    misidentification: Any = None,
    p: float | None = None,
    nu: Any = None,
    spec: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solution:
    """Learn a rule from recorded rows that keeps a promised rate of false alarms.

    Args:
        data: A recording: a table, an array or a file, with its rows in time order. Or a list of
            recordings, a pattern such as "runs/*.csv", or a mapping from each regime's name to its
            recordings. With no `label` and no mapping, all the rows are healthy.
        run_length: The least mean number of healthy rows between false alarms, in each stream; or
            a span of time, such as "30d".
        misidentification_rate: The largest share of changes that may get a wrong name.
        shift: Alternatives by name: the smallest moves of the level that matter, in standard
            deviations of the healthy rows. Each column gets its own.
        scale: Further alternatives, which multiply a count's mean or a reading's spread.
        label: The column that names each row's regime.
        columns: The observed columns, by name or by number from 1. Default: all but the label.
        before: The healthy regime. Default: the first.
        model: For labelled faults: "trees", "linear", "gaussian", a scikit-learn classifier or a
            `cpid.Evidence`. Default: whichever of the first three does best on held-out rows.
        unknown: Also raise an alarm, named "unknown", for a change like no known regime.
        given: Columns that explain the others and are not watched, such as the load.
        by: The column that names each row's stream, in a long table of a fleet.
        exclude: Stretches not to learn from, each a pair of its first and last time. Rows with no
            times go by their index.
        family: Try this family only: normal, poisson, negative_binomial, binomial, bernoulli or
            categorical. Default: whatever the rows show.
        trials: For counts: their number of trials, or the column of their trials or exposure.
        c: As for `Problem`. With this or any of the next four, the rule is solved for those costs
            and that prior, and promises no run length.
        false_alarm: As for `Problem`. Default: a cost that comes near the run length.
        misidentification: As for `Problem`. Default: that of a false alarm.
        p: As for `Problem`. Default: 20 changes in a run length, kept from 0.001 to 0.05.
        nu: As for `Problem`.
        spec: Also write the rule as a spec, to this new file.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The rule, for `Monitor`, `backtest` and `save`. Its `training` says what was chosen, and
        what held-out rows showed. Doubts also come as `ModelWarning` and `DataWarning`.

    Examples:
        >>> import cpid, numpy as np
        >>> healthy = np.random.default_rng(0).normal(70, 2, 2000)
        >>> rule = cpid.train(healthy, shift={"hot": 3}, run_length=500)
        >>> alarm = cpid.Monitor(rule).update([70, 71, 69, 80, 81])
        >>> alarm.step, alarm.regime
        (4, 'hot')
    """
    modelling, deciding = settings(locals())
    if spec is not None:
        refuse_existing(spec)
    tables = tables_of(data, wanted(columns, label, modelling))
    rule, _ = train_tables(tables, modelling, deciding, progress=progress)
    if spec is not None:
        save_spec(rule, spec, overwrite=False)
    return rule


def settings(given: Mapping[str, Any]) -> tuple[Modelling, Deciding]:
    """From `train`'s arguments, by name."""
    modelling, deciding = (
        {key: given[key] for key in table.model_fields if key in given}
        for table in (Modelling, Deciding)
    )
    return validate(Modelling, modelling), validate(Deciding, deciding)


def wanted(columns: Sequence[str | int] | str | int, label: Any, options: Modelling) -> Wanted:
    """Columns that explain the chosen ones are observed too."""
    chosen = [columns] if isinstance(columns, str | int) else list(columns)
    if chosen:
        chosen += [
            n for n in (options.trials, *options.given) if isinstance(n, str) and n not in chosen
        ]
    return Wanted(chosen, label=label, categories=options.family == "categorical", by=options.by)


def train_tables(
    tables: Sequence[Labelled], modelling: Modelling, deciding: Deciding, *, progress: bool
) -> tuple[Solution, Findings]:
    fitted = fit_evidence(tables, modelling, progress)
    for doubt in fitted.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    rule, findings = fitted.examined(deciding)
    for doubt in (*findings.problems, *findings.doubts):
        warnings.warn(doubt, ModelWarning, stacklevel=3)
    return rule, findings


def save_spec(rule: Solution, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    from cpid._spec.file import write_spec

    table = {"solve": solve_settings(rule.problem.M + 1), "problem": rule.problem.to_dict()}
    write_spec(path, table, overwrite=overwrite)
