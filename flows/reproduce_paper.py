"""Reproduce the paper: sweep its seven examples, check their shapes, and draw them.

python flows/reproduce_paper.py [FOLDER]
"""

# cpid.flows comes first: it turns Prefect's telemetry off, which must precede importing Prefect.
from cpid.flows import sweep  # isort: skip

import sys
from pathlib import Path

import matplotlib
from prefect import flow
from prefect.artifacts import create_table_artifact

import cpid
import cpid.plot

SWEEPS = Path(__file__).resolve().parents[1] / "sweeps"
# The components of the stopping region and of the continuation region, as the paper draws them.
SHAPES = {
    "fig2a": (1, 1),
    "fig2b": (1, 1),
    "fig3a": (2, 1),
    "fig3b": (2, 1),
    "fig4a": (2, 1),
    "fig4b": (1, 2),
}


@flow(name="reproduce-paper", flow_run_name="reproduce-paper")
def reproduce_paper(folder: str = "results/reproduction") -> str:
    """Return the path of the figure; fail if a region's shape is not the paper's."""
    two = cpid.open_store(sweep(str(SWEEPS / "paper.toml"), f"{folder}/two.zarr"))
    three = cpid.open_store(sweep(str(SWEEPS / "paper_three.toml"), f"{folder}/three.zarr"))
    shapes = two.cpid.region_shape()[["stopping_components", "continuation_components"]].to_pandas()
    create_table_artifact(shapes.reset_index().to_dict("records"), "paper-shapes")
    if wrong := [case for case, shape in SHAPES.items() if tuple(shapes.loc[case]) != shape]:
        raise ValueError(f"these differ from the paper: {', '.join(wrong)}")
    matplotlib.use("agg")
    solutions = {case: two.cpid.solution(case=case) for case in SHAPES} | {
        "fig5": three.cpid.solution()
    }
    cpid.plot.panels(solutions, seed=0)[0].figure.savefig(f"{folder}/figures.pdf")
    return f"{folder}/figures.pdf"


if __name__ == "__main__":
    print(reproduce_paper(*sys.argv[1:]))
