"""Reading a spec's recordings, one at a time, and replaying rules on them."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from cpid._backtest.replay import Replay, read_for, replay_table
from cpid._fitting.tables import Labelled, read_table
from cpid._recorded.measures import Counts, measures
from cpid._solver.solution import Solution
from cpid._spec.data import fetched
from cpid._spec.spec import Spec


def read_recording(spec: Spec, name: str, rule: Solution | None = None, **more: Any) -> Labelled:
    """As `backtest` would read it for this rule; or else as `train` would."""
    assert spec.data is not None
    data, digest = spec.data, spec.digests["test"].get(name) or spec.digests["train"][name]
    read: Callable[..., Labelled] = partial(read_for, rule) if rule else read_table
    with fetched(name, spec.folder, digest) as path:
        return read(
            path, name=name, label=data.label, columns=data.columns, options=data.options, **more
        )


def observed_by(rule: Solution) -> Hashable:
    """Equal for rules that read a file in the same way."""
    if detector := getattr(rule, "_detector", None):
        return tuple(detector.columns or ())
    return rule.problem.columns, rule.problem._space


def replay_rules(spec: Spec, rules: Sequence[Solution]) -> list[dict[str, Any]]:
    """Each rule's recorded variables. The rules must observe the same columns."""
    assert spec.data is not None
    counts: list[list[Counts]] = [[] for _ in rules]
    for name in spec.recordings:
        table = read_recording(spec, name, rules[0])
        replays = replay_table(rules, table, before=spec.data.before, hold=spec.data.hold)
        for own, rule, replay in zip(counts, rules, replays, strict=True):
            own.append(counted(replay, rule))
    return [measures(own) for own in counts]


def replay_rule(spec: Spec, rule: Solution) -> dict[str, float]:
    """The `recorded_` variables of any rule, on the recordings that judge the spec's own."""
    (found,) = replay_rules(spec, [rule])
    return {name: value for name, value in found.items() if name.startswith("recorded_")}


def counted(replay: Replay, rule: Solution) -> Counts:
    return Counts.of(replay, None if rule.method == "thresholds" else rule.problem)
