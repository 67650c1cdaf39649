"""Draw the manual's pictures again: python docs/pictures/draw.py"""

import re
import tomllib
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cpid
import cpid.plot

HERE = Path(__file__).parent


def save(ax: Any, name: str) -> None:
    ax.figure.savefig(HERE / name, dpi=110)


ideas = (HERE.parent / "ideas.md").read_text("utf-8")
pump = cpid.Problem.from_dict(
    tomllib.loads(re.findall(r"(?s)```toml(.*?)```", ideas)[0])["problem"]
)
rule = cpid.solve(pump, rtol=0.01)

readings = np.random.default_rng(3).normal(np.repeat([10, 11], [120, 40]))
series = pd.Series(readings, name="vibration").rename_axis("hour")
save(cpid.plot.stream(rule, series)[0], "stream.png")

cheap = cpid.solve(pump.replace(false_alarm=300, misidentification=300), rtol=0.01)
left, right = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")[1]
cpid.plot.regions(cheap, left, seed=None).set_title("if every error cost 300")
cpid.plot.regions(rule, right).set_title("at the pump's costs")
save(left, "regions.png")

laws = np.random.default_rng(1).dirichlet(np.full(8, 1.5), 13)
names = ["healthy", *(f"fault {k}" for k in range(1, 13))]
regimes = [
    {"name": name, "family": "categorical", "probs": probs.tolist()}
    for name, probs in zip(names, laws, strict=True)
]
plant = cpid.Problem(regimes=regimes, p=0.05, c=1, false_alarm=50, misidentification=30)
save(cpid.plot.regions(cpid.solve(plant, rtol=0.02)), "thresholds.png")
