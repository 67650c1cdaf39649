"""Reading a spec's recordings, one at a time, and replaying rules on them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from cpid._backtest.replay import replay_table
from cpid._data.observations import Observations
from cpid._data.options import Wanted
from cpid._data.reader import Reader
from cpid._data.table import read_frame
from cpid._fitting.samples import as_fitted
from cpid._fitting.tables import Labelled, labelled
from cpid._model.problem import Problem
from cpid._recorded.measures import Counts, measures
from cpid._solver.solution import Solution
from cpid._spec.data import fetched
from cpid._spec.spec import Spec


@contextmanager
def opened(spec: Spec, name: str, opener: Callable[..., Any]) -> Iterator[Any]:
    """A reader of one recording."""
    assert spec.data
    digest = spec.digests["test"].get(name) or spec.digests["train"][name]
    with fetched(name, spec.folder, digest) as path:
        reader = opener(path, options=spec.data.options)
        reader.place = name
        yield reader


def read_recording(spec: Spec, name: str, wanted: Wanted | None = None) -> Labelled:
    """As `train` reads it."""
    assert spec.data
    wanted = wanted or Wanted(spec.data.columns, label=spec.data.label, by=spec.data.by)
    with opened(spec, name, partial(Reader, wanted=wanted)) as reader:
        return labelled(name, as_fitted(read_frame(reader), wanted, spec.data.options), wanted)


def observing(spec: Spec, problem: Problem) -> Callable[..., Observations]:
    """Opens a file as `backtest` does, for a rule that has this problem."""
    assert spec.data
    # A trained rule knows its columns, among them any that only explain the chosen ones.
    columns = () if problem._scoring and problem.columns else spec.data.columns
    return partial(Observations, problem, columns=columns, label=spec.data.label, by=spec.data.by)


def observed_by(rule: Solution) -> Hashable:
    """Equal for rules that can be replayed together."""
    problem, observed = rule.problem, rule.problem._observed
    return problem.names, problem.columns, tuple(observed.symbols or ()), observed.dimension


def replay_rules(
    spec: Spec, rules: Sequence[Solution], costs: Sequence[Problem | None]
) -> list[dict[str, Any]]:
    """Each rule's recorded variables. `costs` has for each the problem that states them."""
    assert spec.data
    data, counts = spec.data, [list[Counts]() for _ in rules]
    for name in spec.recordings:
        with opened(spec, name, observing(spec, rules[0].problem)) as reader:
            table = Labelled(name, *reader.split(read_frame(reader)))
        replays = replay_table(rules, table, before=data.before, hold=data.hold, by=data.by)
        for own, rule, replay, stated in zip(counts, rules, replays, costs, strict=True):
            own.append(Counts.of(replay, rule.problem.M, None if data.by else stated))
    return [measures(own) for own in counts]


def replay_rule(spec: Spec, rule: Solution) -> dict[str, float]:
    """The `recorded_` variables of any rule, on the recordings that judge the spec's own."""
    solved = rule.method != "thresholds" and (rule._detector or not rule.problem._scoring)
    (found,) = replay_rules(spec, [rule], [rule.problem if solved else None])
    return {name: value for name, value in found.items() if name.startswith("recorded_")}
