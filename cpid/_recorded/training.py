"""Training a configuration's rule in two steps, the first of which configurations share."""

from typing import Any

from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.validation import validate
from cpid._recorded.measures import measures
from cpid._recorded.replay import counted, read_recording
from cpid._solver.solution import Solution
from cpid._spec import own
from cpid._spec.axes import with_parts
from cpid._spec.configuration import Trained
from cpid._spec.spec import Spec
from cpid._training.fitted import Fitted, fit_evidence
from cpid._training.options import Deciding, Modelling


def modelling(spec: Spec, configuration: Trained) -> Modelling:
    assert spec.data is not None
    table = configuration.modelling | {"before": spec.data.before}
    if table.get("model") in spec.own_code:
        table["model"] = own.make(str(table["model"]), {})
    return validate(Modelling, table)


def fit_configuration(spec: Spec, configuration: Trained) -> Fitted:
    options = modelling(spec, configuration)
    more = {"by": options.by, "categories": options.family == "categorical"}
    tables = [read_recording(spec, name, **more) for name in spec.digests["train"]]
    return fit_evidence(tables, options)


def deciding(configuration: Trained, m: int) -> Deciding:
    """For a rule with m alternatives."""
    table = configuration.deciding
    if configuration.parts:
        if "false_alarm" not in table:
            raise InputError(f"{min(configuration.parts)}: needs a false_alarm under [train]")
        stated = {
            key: table[key]
            for key in ("c", "false_alarm", "misidentification", "nu")
            if key in table
        }
        laws = [{"family": "bernoulli", "prob": 0.5}] * (m + 1)
        table = table | with_parts(
            Problem.from_dict({"c": 1, "p": 0.5, "regimes": laws} | stated), configuration.parts
        )
    return validate(Deciding, table)


def decide(fitted: Fitted, configuration: Trained) -> Solution:
    return fitted.rule(deciding(configuration, len(fitted.names) - 1))


def held_out(fitted: Fitted, rule: Solution) -> dict[str, Any]:
    """The recorded variables, with each training recording judged by a fit that left it out."""
    return measures([counted(replay, rule) for replay in fitted.held_out(rule)])
