"""The figures that the report shows of each rule, and those by which rules can be ranked."""

from typing import Any, NamedTuple

import xarray as xr

from cpid._spec.spec import Spec


class Measure(NamedTuple):
    label: str
    unit: str = ""
    """Or "count", for a whole number."""
    meaning: str = ""


MEASURES = {
    "recorded_healthy_rows": Measure("healthy rows", "count"),
    "recorded_false_alarms": Measure(
        "false alarms", "count", "the alarms on rows labelled healthy, in all the recordings"
    ),
    "recorded_time_in_alarm": Measure(
        "time in alarm", "%", "the share of the healthy rows on which an alarm stood"
    ),
    "recorded_changes": Measure("changes", "count"),
    "recorded_found": Measure("changes found", "count"),
    "recorded_right": Measure("changes named rightly", "count"),
    "recorded_missed": Measure(
        "missed changes", "count", "the labelled changes during which no alarm was raised"
    ),
    "recorded_wrong": Measure(
        "wrong names", "count", "the changes whose first alarm announced another regime"
    ),
    "recorded_delay": Measure(
        "delay",
        "rows",
        "the mean number of rows from a change to its alarm. A missed change is left out, so a "
        "rule that misses the hard ones seems quick",
    ),
    "recorded_risk": Measure("cost of the first alarm"),
    "risk": Measure("risk"),
    "empirical_risk": Measure("simulated risk"),
    "reduced_risk": Measure("simulated risk, variance-reduced"),
    "false_alarm_rate": Measure(
        "false-alarm rate", "%", "the chance that the rule stops before the change"
    ),
    "misidentification_rate": Measure(
        "misidentification rate",
        "%",
        "the chance that it stops after the change, but announces another alternative",
    ),
    "delay": Measure(
        "delay",
        "steps",
        "the mean number of steps from the change to the alarm. A false alarm counts as 0, so a "
        "rule that raises many seems quick",
    ),
    "conditional_delay": Measure("delay, if the alarm is not false", "steps"),
    "run_length": Measure("run length", "steps"),
}
COMPARED = ("risk", "delay", "false_alarm_rate", "misidentification_rate")
"""Those that the usual rules have too."""


def applies(name: str, spec: Spec) -> bool:
    """A hypothesis test has no false alarms, and a lone alternative cannot be misnamed."""
    problem = spec.grid.first
    return not (
        (name == "false_alarm_rate" and problem.is_hypothesis_test)
        or (name == "misidentification_rate" and problem.M == 1)
    )


def bases(spec: Spec, dataset: xr.Dataset) -> list[dict[str, Any]]:
    """What the rules were tried on, the recordings first, and the measures that each gives.

    Rules are ordered by `goals`, each in turn. `ranks` has the kinds of axis whose rules are tried
    on the same data, and `varies` those that change the data.
    """

    def known(*names: str) -> list[str]:
        return [name for name in names if name in dataset and dataset[name].notnull().any()]

    found: list[dict[str, Any]] = []
    if known("recorded_false_alarms"):
        of_changes = ["recorded_missed", "recorded_wrong"] * bool(dataset.recorded_changes.max())
        found.append(
            {
                "label": "the recordings",
                "isRecorded": True,
                "errors": ["recorded_false_alarms", *of_changes, *known("recorded_time_in_alarm")],
                "delays": known("recorded_delay"),
                "goals": [*of_changes, *known("recorded_delay", "recorded_false_alarms")],
                "risks": known("recorded_risk"),
                "figures": known(
                    *(n for n in MEASURES if n.startswith("recorded_") and n != "recorded_missed")
                ),
                "ranks": ["rule", "model"],
                "varies": [],
                "advice": "Loosen a limit, or sweep other settings.",
            }
        )
    if known("delay") and (errors := [name for name in COMPARED[2:] if applies(name, spec)]):
        found.append(
            {
                "label": "simulated paths",
                "isRecorded": False,
                "errors": errors,
                "delays": ["delay"],
                "goals": ["delay", *errors],
                "risks": ["risk" if spec.follows_model else "empirical_risk"],
                "figures": known(
                    "empirical_risk", "reduced_risk", "delay", "conditional_delay", *errors
                ),
                "ranks": ["rule"],
                "varies": ["model", "paths"],
                "advice": "Loosen a limit, sweep higher costs, or let cpid calibrate find them.",
            }
        )
    return found
