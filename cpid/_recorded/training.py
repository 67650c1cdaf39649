"""Training a configuration's rule in two steps, the first of which configurations share."""

from typing import Any

from cpid._data.options import Wanted
from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.validation import validate
from cpid._recorded.measures import Counts, measures
from cpid._recorded.replay import read_recording
from cpid._solver.solution import Solution
from cpid._spec import own
from cpid._spec.axes import with_parts
from cpid._spec.configuration import Trained
from cpid._spec.spec import Spec
from cpid._spec.variables import Found
from cpid._training.fitted import Fitted, fit_evidence
from cpid._training.options import Deciding, Modelling
from cpid._training.train import wanted

_ANY_LAW = {"family": "bernoulli", "prob": 0.5}


def modelling(spec: Spec, configuration: Trained) -> tuple[Modelling, Wanted]:
    """How to fit, and what to read for that."""
    assert spec.data
    table = configuration.modelling | {"before": spec.data.before, "by": spec.data.by}
    if (model := table.get("model")) in spec.own_code:
        table["model"] = own.make(str(model), {})
    options = validate(Modelling, table)
    return options, wanted(spec.data.columns, spec.data.label, options)


def deciding(configuration: Trained, m: int | None = None) -> Deciding:
    """Single costs and weights are set, and lists checked, only if the m alternatives are known."""
    options = validate(Deciding, configuration.deciding)
    if configuration.parts and options.false_alarm is None:
        raise InputError(f"{min(configuration.parts)}: needs a false_alarm under [train]")
    if not (m and configuration.parts):
        return options
    problem = Problem.from_dict({"regimes": [_ANY_LAW] * (m + 1), "c": 1, "p": 0.5} | options.costs)
    return validate(Deciding, configuration.deciding | with_parts(problem, configuration.parts))


def fit_configuration(spec: Spec, configuration: Trained) -> Fitted:
    options, columns = modelling(spec, configuration)
    tables = [read_recording(spec, name, columns) for name in spec.digests["train"]]
    return fit_evidence(tables, options)


def decide(fitted: Fitted, configuration: Trained) -> Found:
    rule, findings = fitted.examined(deciding(configuration, len(fitted.task.names) - 1))
    return Found(rule, findings=findings)


def stated_costs(configuration: Trained, rule: Solution) -> Problem | None:
    """The rule's problem, if none of the costs in it was made up."""
    stated = deciding(configuration, rule.problem.M).costs
    whole = "false_alarm" in stated and ("misidentification" in stated or rule.problem.M == 1)
    return rule.problem if whole else None


def held_out(fitted: Fitted, rule: Solution, costs: Problem | None) -> dict[str, Any]:
    """The recorded variables, with each training recording judged by a fit that left it out."""
    m, costs = rule.problem.M, None if fitted.by else costs
    return measures([Counts.of(replay, m, costs) for replay in fitted.held_out(rule)])
