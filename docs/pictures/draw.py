"""Draw the manual's pictures again: python docs/pictures/draw.py"""

import re
import shutil
import tomllib
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

import cpid
import cpid.plot

HERE = Path(__file__).resolve().parent


def save(ax: Any, name: str) -> None:
    ax.figure.savefig(HERE / name, dpi=110)


def first_block(page: str, kind: str) -> str:
    return str(re.findall(f"(?s)```{kind}(.*?)```", (HERE.parent / page).read_text("utf-8"))[0])


def draw_rules() -> None:
    pump = cpid.Problem.from_dict(tomllib.loads(first_block("ideas.md", "toml"))["problem"])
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


def photograph_report() -> None:
    with TemporaryDirectory() as folder, chdir(folder), sync_playwright() as playwright:
        exec(first_block("tutorial.md", "python"), {})
        spec = tomllib.loads(first_block("tutorial.md", "toml"))
        results = cpid.run_sweep(spec, "pump.zarr", workers=1, prefect=False)
        results.encoding["source"] = "/srv/pump.zarr"  # in place of the temporary folder
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(cpid.report(results, "pump.html").as_uri())
        page.locator("#choosing section").screenshot(path=HERE / "report.png")


if __name__ == "__main__":
    draw_rules()
    photograph_report()
