"""`cpid.fit`: estimate the regimes from labelled data."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cpid._data.options import Wanted
from cpid._errors import InputError, ModelWarning
from cpid._fitting.doubts import doubts
from cpid._fitting.estimate import choose_family, derive, estimate
from cpid._fitting.samples import column_names, complete_rows, in_order, regime_frames
from cpid._model.problem import Problem
from cpid._model.validation import number, whole_number
from cpid._spec.file import write_spec


def fit(
    data: Any,
    *,
    label: str | int | None = None,
    columns: Sequence[str | int] | str | int = (),
    before: str | None = None,
    family: str | None = None,
    trials: int | None = None,
    shift: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    p: float = 0.01,
    c: float = 1,
    false_alarm: float = 100,
    misidentification: float = 100,
    output: str | os.PathLike[str] | None = None,
) -> Problem:
    """Estimate each regime's law, and return the problem; doubts come as `ModelWarning`.

    Args:
        data: A table or a file with a `label` column; or a mapping from each regime's name to
            its values, table or file. A table may come from pandas, polars, pyarrow or xarray.
        label: The column that names each row's regime.
        columns: The observed columns, by name or by number from 1. Default: all the others,
            except times. The problem keeps their names.
        before: The regime that holds before the change. Default: the first.
        family: Of all the laws. Default: the one that the values suggest.
        trials: For the binomial family.
        shift: Further alternatives by name, whose means lie this many sds from that before.
            Each column gets its own.
        scale: Further alternatives by name, which multiply a count's mean or a reading's spread.
            Several columns are scaled together.
        p: The chance of the change at each step.
        c: The cost of each step of delay.
        false_alarm: The cost of one. `cpid.calibrate` finds costs from limits on the rates.
        misidentification: The cost of a wrong name.
        output: Also write a spec to this new file.

    Returns:
        The problem, whose observations are independent. `train` makes no such assumption.

    Examples:
        >>> import cpid
        >>> problem = cpid.fit({"ok": [0, 0, 1, 0, 0] * 20, "bad": [1, 1, 0, 1, 0, 0, 1, 1] * 10})
        >>> problem.regimes
        (bernoulli(prob=0.2), bernoulli(prob=0.625))
    """
    if isinstance(trials, str):
        raise InputError("trials: must be one number here; `train` takes a column of them")
    trials = None if trials is None else whole_number(trials, "trials", 1, 10**9)
    chosen = [columns] if isinstance(columns, str | int) else list(columns)
    wanted = Wanted(chosen, label=label, categories=family == "categorical")
    frames = in_order(regime_frames(data, wanted), before)
    samples = complete_rows(frames, categories=family == "categorical")
    regimes = estimate(family or choose_family(samples, scaled=bool(scale)), samples, trials)
    names, healthy = column_names(next(iter(frames.values()))), next(iter(samples.values()))
    titles = names or [f"column {k + 1}" for k in range(healthy.shape[1])]
    for key, changes in (("shift", shift), ("scale", scale)):
        for name, amount in (changes or {}).items():
            regimes += derive(regimes[0], name, titles, **{key: number(amount, f"{key} {name}")})
    if len(regimes) < 2:
        raise InputError(
            "there is one regime only: give a label column, more files, or a shift or scale"
        )
    problem = Problem(
        regimes=regimes,
        p=p,
        c=c,
        false_alarm=false_alarm,
        misidentification=misidentification,
        columns=names,
    )
    vars(problem)["_healthy_rows"] = healthy
    for doubt in doubts(problem, samples):
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    if output is not None:
        write_spec(output, spec_for(problem), overwrite=False)
    return problem


def spec_for(problem: Problem) -> dict[str, Any]:
    """A spec whose `rtol` the solver can reach in seconds."""
    dimensions = problem.M + (not problem._space.discrete) + (problem._space.dimension > 1)
    rtol = (
        1e-3 if dimensions <= 2 else 1e-2 if dimensions == 3 else 0.03 if dimensions == 4 else 0.1
    )
    return {"problem": problem.to_dict(), "solve": {"rtol": rtol}}
