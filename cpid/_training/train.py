"""`cpid.train`: from recorded rows to a rule that can be left running."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cpid._data.options import Wanted
from cpid._errors import DataWarning, ModelWarning
from cpid._fitting.samples import column_names, in_order, regime_frames
from cpid._model.validation import number
from cpid._progress import Ticker
from cpid._solver.solution import Solution
from cpid._spec.file import write_spec
from cpid._text import refuse_existing
from cpid._training.account import account, doubts, run_episodes
from cpid._training.given import make_task, suspect_values
from cpid._training.rule import solve_settings, train_rule, with_scoring


def train(
    data: Any,
    *,
    run_length: float = 1000,
    misidentification_rate: float = 0.05,
    shift: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    label: str | int | None = None,
    columns: Sequence[str | int] | str | int = (),
    before: str | None = None,
    family: str | None = None,
    trials: int | str | None = None,
    spec: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solution:
    """Model recorded rows, and solve for a rule that keeps a promised rate of false alarms.

    Args:
        data: As for `fit`: healthy rows alone, a table with a `label` column, or a mapping from
            each regime's name to its rows. Rows are in time order. An index of times lets daily,
            weekly and yearly cycles be found.
        run_length: The least mean number of healthy rows between false alarms.
        misidentification_rate: The largest share of changes that may get a wrong name.
        shift: Alternatives by name: the smallest moves of the level that matter, in standard
            deviations of the healthy rows. Each column gets its own.
        scale: Further alternatives, which multiply a reading's spread or a count's mean.
        label: The column that names each row's regime.
        columns: The observed columns, by name or by number from 1. Default: all but the label.
        before: The healthy regime. Default: the first.
        family: Try this family only: normal, poisson, negative_binomial, binomial, bernoulli or
            categorical. Default: whatever the rows show.
        trials: For binomial counts: their number of trials, or the name of its column.
        spec: Also write the model as a spec, to this new file.
        progress: Report on stderr once the work has taken a few seconds.

    Returns:
        The solved rule, for `Monitor`, `backtest` and `save`. Its `training` says what was chosen,
        and what held-out rows showed. Doubts also come as `ModelWarning` and `DataWarning`.

    Examples:
        >>> import cpid, numpy as np
        >>> healthy = np.random.default_rng(0).normal(70, 2, 2000)
        >>> rule = cpid.train(healthy, shift={"hot": 3}, run_length=500)
        >>> alarm = cpid.Monitor(rule).update([70, 71, 69, 80, 81])
        >>> alarm.step, alarm.regime
        (4, 'hot')
    """
    promise = {
        "run_length": number(run_length, "run_length", above=10, below=1e9 + 1),
        "misidentification_rate": number(
            misidentification_rate, "misidentification_rate", above=0, below=1
        ),
    }
    if spec is not None:
        refuse_existing(spec)
    frames = in_order(regime_frames(data, wanted(columns, label, family, trials)), before)
    task = make_task(frames, shift, scale, family, trials, **promise)
    for doubt in suspect_values(task):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    with Ticker(progress) as ticker:
        trained = train_rule(task, ticker)
        found = run_episodes(trained)
    for doubt in doubts(task, trained, found):
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    names = column_names(next(iter(frames.values())))
    rule = with_scoring(trained, names, account(task, trained, found))
    if spec is not None:
        write_spec(spec, spec_for(rule), overwrite=False)
    return rule


def wanted(
    columns: Sequence[str | int] | str | int, label: Any, family: str | None, trials: Any
) -> Wanted:
    """A column of trials is observed too."""
    chosen = [columns] if isinstance(columns, str | int) else list(columns)
    if chosen and isinstance(trials, str) and trials not in chosen:
        chosen.append(trials)
    return Wanted(chosen, label=label, categories=family == "categorical")


def spec_for(rule: Solution) -> dict[str, Any]:
    return {"solve": solve_settings(rule.problem), "problem": rule.problem.to_dict()}
