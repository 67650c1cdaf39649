"""A spec's [publish] table: replace the rule in use with a sweep's best, if that is better."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from cpid._errors import InputError
from cpid._model.validation import number, suggestion
from cpid._results.ranking import ranking
from cpid._spec.spec import Spec
from cpid._store.files import Folder
from cpid._store.layout import stored_variables
from cpid._store.location import Location
from cpid._store.store import Store
from cpid._text import write_bytes

Figures = Mapping[str, float]
"""One rule's recorded variables."""


class Policy(NamedTuple):
    rule: Path
    minimize: str | None
    limits: dict[str, float]

    def broken(self, figures: Figures) -> str:
        """An unknown figure, such as the delay of a rule that found nothing, breaks its limit."""
        return ", ".join(name for name, most in self.limits.items() if not figures[name] <= most)


@dataclass(frozen=True)
class Publication:
    """What became of the rule file."""

    replaced: bool
    reason: str
    best: dict[str, float] | None
    """The recorded variables of the best rule within the limits, if there is one."""
    in_use: dict[str, float] | None
    """Those of the rule that was in use, if there was one."""
    lines: list[str]
    table: list[list[str]]


def read_policy(spec: Spec) -> Policy:
    if spec.publish is None:
        raise InputError("publish: the spec has no such table")
    if not spec.data:
        raise InputError("publish: needs [data], the recordings on which rules are judged")
    limits, known = dict(spec.publish), _figures_of(spec)
    rule, minimize = limits.pop("rule", None), limits.pop("minimize", None)
    if not isinstance(rule, str) or Path(rule).is_dir() or "/s3:/" in rule:
        raise InputError(
            'publish.rule: must be the path of a rule file on this machine, such as "rule.cpid"'
        )
    if not limits and minimize is None:
        raise InputError("publish: needs a limit, such as recorded_false_alarm_rate = 0.001")
    named = {key: key for key in limits} | ({} if minimize is None else {"minimize": minimize})
    for key, name in named.items():
        if name not in known:
            raise InputError(
                f"publish.{key}: {name!r} is not one of the recorded_ variables"
                + suggestion(f"recorded_{str(name).removeprefix('recorded_')}", known)
            )
    most = {key: number(value, f"publish.{key}") for key, value in limits.items()}
    return Policy(Path(rule), minimize, most)


def _figures_of(spec: Spec) -> list[str]:
    variables = stored_variables(spec).items()
    return [
        name for name, variable in variables if name.startswith("recorded_") and not variable.dims
    ]


def publish_best(spec: Spec, location: Location) -> Publication:
    """The rule file is left alone if anything fails, or if it cannot be read or replayed."""
    from cpid._recorded.replay import replay_rule
    from cpid._results.opening import dataset_of
    from cpid._solver.loading import load_solution

    policy, store = read_policy(spec), Store(location)
    if differences := spec.differences(store.spec):
        raise InputError(
            f"{location}: was not swept with {', '.join(differences[:5])}; run it again"
        )
    names, content, in_use, best = _figures_of(spec), None, None, None
    if Folder(str(policy.rule.parent)).exists(policy.rule.name):
        rule, content = load_solution(policy.rule), policy.rule.read_bytes()
        try:
            found = replay_rule(spec, rule)
        except InputError as error:
            raise InputError(
                f"{policy.rule}: cannot be replayed, and so is kept ({error}); move it away to "
                "publish a new one"
            ) from None
        in_use = {name: found[name] for name in names}
    try:
        chosen = dataset_of(store).cpid.best(policy.minimize, **policy.limits)
    except InputError as none_fits:
        replaced, reason, notes = False, str(none_fits), []
        if in_use and (broken := policy.broken(in_use)):
            reason += f"; the rule in use breaks the limit on {broken}"
    else:
        best = {name: float(chosen[name]) for name in names}
        replaced, reason = _judge(policy, best, in_use)
        if (new := chosen.cpid.solution()._to_bytes()) == content:
            replaced, reason = False, "it is the best"
        notes = _notes_on(chosen)
    if replaced:
        if content is not None:
            write_bytes(earlier := _place_for(policy.rule, content), content)
            notes.append(f"The earlier rule is kept as {earlier}")
        write_bytes(policy.rule, new)
    if in_use and spec.held_out:
        notes.append("With no data.test, the rule in use may have been trained on these recordings")
    fate = ("replaced" if content else "written") if replaced else "left as it is"
    lines = [f"{policy.rule} was {fate}: {reason}", *notes]
    return Publication(replaced, reason, best, in_use, lines, _table(policy, best, in_use))


def _notes_on(chosen: Any) -> list[str]:
    axes = ", ".join(
        f"{key} = {axis.values}" for key, axis in chosen.coords.items() if not axis.dims
    )
    problems = str(chosen.training_problems.values) if "training_problems" in chosen else ""
    return [f"The best within the limits has {axes}"] * bool(axes) + problems.splitlines()


def _judge(policy: Policy, best: Figures, in_use: Figures | None) -> tuple[bool, str]:
    """Whether to publish, and why."""
    if in_use is None:
        return True, "there was no rule in use"
    if broken := policy.broken(in_use):
        return True, f"the rule in use breaks the limit on {broken}, and the new one breaks none"
    for name in ranking(policy.minimize, best["recorded_changes"]):
        new, old = best[name], in_use[name]
        if not (math.isnan(new + old) or math.isclose(new, old)):
            error = math.hypot(*(each.get(f"{name}_se", 0) for each in (best, in_use)))
            reason = f"{name} is {new:.6g} for the new rule, and {old:.6g} for that in use"
            return new < old, reason + ", a gap that chance could explain" * (
                abs(new - old) < 2 * error
            )
    return False, "the new rule is no better than the one in use"


def _place_for(rule: Path, content: bytes) -> Path:
    """The digest tells apart two rules that are replaced within one second."""
    name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}-{hashlib.sha256(content).hexdigest()[:6]}"
    return rule.with_name(f"{rule.stem}-earlier") / f"{name}{rule.suffix}"


def _table(policy: Policy, best: Figures | None, in_use: Figures | None) -> list[list[str]]:
    def cell(figures: Any, name: str) -> str:
        return f"{figures[name]:.6g}" if figures and name in figures else "-"

    usual = ["recorded_healthy_rows", "recorded_changes", *ranking(policy.minimize, 1)]
    names = dict.fromkeys([*usual, *policy.limits])
    rows = [[name, *(cell(each, name) for each in (in_use, best, policy.limits))] for name in names]
    return [["variable", "rule in use", "new rule", "limit"], *rows]
