"""`python -m tests.every_kernel` runs some small jobs, and prints the kernels that none reached."""

import gc
import warnings
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import cpid
from cpid._jit import _Kernel
from cpid._model.lattice import lattice
from cpid._simulation.plan import Plan
from cpid._simulation.simulate import simulate_together
from cpid._solver import constants
from tests.cases import coin, normal, poisson, problem, sensors

_FAMILIES = [
    [coin(q) for q in (0.5, 0.8, 0.2)],
    [poisson(rate) for rate in (30, 10, 50)],
    [normal(mean) for mean in (0, 2, -2)],
    [{"family": "gamma", "shape": 2, "rate": rate} for rate in (1, 3, 0.3)],
    [{"family": "beta", "a": a, "b": 2} for a in (2, 6, 1)],
    [{"family": "binomial", "trials": 9, "prob": q} for q in (0.5, 0.8, 0.2)],
    [{"family": "negative_binomial", "mean": mean, "size": 4} for mean in (5, 1, 15)],
    [stats.laplace(place) for place in (0, 2, -2)],
    sensors(2).regimes,
    [
        {"family": "scores", "count": 2, "shifted": k, "strength": d}
        for k, d in [(1, 0), (1, 2), (2, 2)]
    ],
]


class _Never:
    def start(self, paths):
        return np.zeros(paths)

    def step(self, state, x):
        return state + 1, (state > 5).astype(int)


def stated():
    solution = cpid.solve(problem())
    solution.value(lattice(2, 100))
    cpid.compare_rules(solution, None, 300, per_path=True)
    cpid.compare_rules(solution, {"own": _Never(), "cusum": None}, 300, run_length=30)
    cpid.Monitor(solution, hold=True).run([3] * 30 + [1, 2] * 30)
    cpid.simulate(cpid.solve(problem(), 0.05, 3), 300, change_time=2)
    cpid.simulate(cpid.solve(problem(), 0.05, 20), 300)
    simulate_together([solution, cpid.solve(problem(nu=[0.3, 0.7]), 0.05)], Plan(300))
    cpid.backtest(solution, np.tile([0, 1, 2, 3], 50), cusum=True)
    sampled = cpid.solve(problem(), 0.1, method="sampled", max_work=0.05)
    cpid.simulate(sampled, 300)
    with patch.object(constants, "GROUPS_WORK", -1), patch.object(constants, "THIN_ENTRIES", 0):
        for laws in _FAMILIES:
            solution = cpid.solve(problem(regimes=laws), 0.03)
            cpid.simulate(solution, 300)
            cpid.Monitor(solution).run(
                np.full((3, solution.problem._space.dimension), 1.0).squeeze()
            )


def trained():
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=1200, freq="h")
    noise, day = rng.normal(size=(3, len(times))), 8.0 * (times.hour > 8)
    for rows, more in [
        (
            {"x": day + noise[0] + noise[1], "load": noise[1]},
            {"given": "load", "scale": {"wild": 3}},
        ),
        ({"x": noise[0], "y": noise[0] + 0.3 * noise[1]}, {}),
        ({"x": rng.poisson(4 + day)}, {}),
        ({"x": rng.exponential(size=len(times)).cumsum()}, {}),
        ({"x": np.exp(np.linspace(0, 6, len(times)) + 0.05 * noise[0])}, {}),
    ]:
        table = pd.DataFrame(rows, times)
        cpid.backtest(cpid.train(table, shift={"up": 3}, run_length=200, **more), table)
    fleet = pd.DataFrame(
        {"x": (noise * [[1], [10], [100]]).ravel(), "unit": np.repeat([*"abc"], 1200)}
    )
    cpid.train(fleet, by="unit", shift={"up": 3}, run_length=200)
    state = np.repeat(["ok", "high"], 300)
    runs = [
        pd.DataFrame({"x": rng.normal(2 * (state == "high")), "y": noise[k, :600], "state": state})
        for k in range(3)
    ]
    for more in ({"model": "trees", "unknown": True}, {"model": "gaussian", "c": 1}):
        rule = cpid.train(runs, label="state", before="ok", run_length=200, **more)
        cpid.backtest(rule, runs, label="state")


def unreached():
    package = Path(cpid.__file__).parent
    for path in package.rglob("*.py"):
        if "from cpid._jit import" in path.read_text("utf-8"):
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    left = [each for each in gc.get_objects() if isinstance(each, _Kernel)]
    reached = [each for each in left if "compiled" in vars(each) and each.compiled.signatures]
    for each in reached:  # It grows by the helpers that are named.
        function = each.__wrapped__
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        reached += [k for k in named if isinstance(k, _Kernel) and k not in reached]
    return sorted(f"{each.__module__}.{each.__name__}" for each in left if each not in reached)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stated()
    trained()
    print(*unreached())
