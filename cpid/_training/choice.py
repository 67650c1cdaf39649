"""Choose the model of the labelled faults, by its right names and its delay on held-out rows."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpid._evidence.classifier import Classifier
from cpid._progress import Ticker
from cpid._training.candidate import Candidate, best
from cpid._training.faults import fault_candidates
from cpid._training.healthy.choice import labelled_candidates
from cpid._training.recordings import Task

# A few trials cannot tell delays apart that differ by fewer rows.
_WORTHWHILE = 2


class Tried(NamedTuple):
    """One kind of model of the labelled faults, at the usual run length and limit."""

    model: str
    right: int
    trials: int
    delay: float | None
    """The median, of those named rightly."""
    cost: float


class Choice(NamedTuple):
    candidate: Candidate | None
    tried: list[Tried]
    of_readings: bool
    """Otherwise it is a model of counts or symbols, or there is none."""


def choose_faults(task: Task, residuals: Task, model: Any, ticker: Ticker) -> Choice:
    """Models of readings are fitted to the `residuals`."""
    if not task.faults:
        return Choice(None, [], False)
    required = task.symbols or task.family not in (None, "normal")
    counts = list(labelled_candidates(task)) if required or model == "auto" else []
    kinds: dict[str, Tried] = {}

    def candidates() -> Iterator[Candidate]:
        # A simple law that passes its tests has no rivals.
        settled = counts and (required or counts[-1].simulated is not None)
        for candidate in itertools.chain(
            counts, () if settled else fault_candidates(residuals, model)
        ):
            ticker.show(f"trying {(own := _tried(candidate)).model}")
            kinds[own.model] = min(own, kinds.get(own.model, own), key=lambda each: each.cost)
            yield candidate

    if of_readings := (chosen := best(candidates(), rows=_WORTHWHILE)) not in counts:
        chosen = replace(chosen, model=chosen.model._fitted(residuals.recordings, task.faults))
    return Choice(chosen, list(kinds.values()), of_readings)


def _tried(candidate: Candidate) -> Tried:
    model, outcomes = candidate.model, candidate.usual_outcomes()
    name = model._kind.removeprefix("user.")
    if isinstance(model, Classifier):
        name = model.name + (
            ", both ways" if model.both else ", own baseline" * bool(model.warm_up)
        )
    delays = outcomes.delay[outcomes.named == outcomes.regime]
    delay = float(np.median(delays)) if len(delays) else None
    return Tried(name, len(delays), len(outcomes.delay), delay, candidate.cost())
