"""A recurring study: sweep with a fresh seed, then track the best rule across all the runs so far.

    python flows/nightly_study.py [SPEC [FOLDER]]

That runs it once. flows/prefect.yaml deploys it to run every night.
"""

# cpid.flows comes first: it turns Prefect's telemetry off, which must precede importing Prefect.
from cpid.flows import recurring  # isort: skip

import sys
from pathlib import Path

from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.runtime import flow_run

import cpid

STUDY = Path(__file__).resolve().parents[1] / "sweeps" / "cost_prior.toml"


def run_name() -> str:
    return f"nightly-study-{flow_run.scheduled_start_time:%Y-%m-%d-%H%M}"


@flow(name="nightly-study", flow_run_name=run_name)
def nightly_study(
    spec: str = "", folder: str = "results/nightly", false_alarm_rate: float = 0.05
) -> list[dict[str, object]]:
    """Return, for each run, the least delay among the rules that keep to the false-alarm rate."""
    if recurring(spec or str(STUDY), folder) is None:
        return []  # the run before is still going, or no recording has changed
    history = cpid.open_history(folder)
    delays = history.delay.where(history.false_alarm_rate <= false_alarm_rate)
    rows: list[dict[str, object]] = [
        {"run": str(run.run.values), "seed": int(run.seed), "least delay": float(run.min())}
        for run in delays.compute()
    ]
    create_table_artifact(rows, "nightly-least-delay")
    return rows


if __name__ == "__main__":
    print(*nightly_study(*sys.argv[1:]), sep="\n")
