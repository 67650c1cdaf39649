"""The inner loops: their speed, their distance from the machine's limit, their instructions."""

import re
from typing import Any

import numba
import numpy as np

import cpid
from benchmarks.timing import heading, row, seconds
from cpid._jit import leaf
from cpid._jit.pipeline import Pipeline
from cpid._jit.simd import REGISTER, Lanes, fma, load, store
from cpid._model.kernels import likelihood
from cpid._paths.kernels import batch as paths
from cpid._paths.sampler import Sampler
from cpid._solver.bellman.chain import Chain
from cpid._solver.budget import Budget
from cpid._solver.kernels import envelope, moves, tree
from cpid._solver.mesh.signals import Quantiser
from cpid._solver.planes.envelope import lowest
from cpid._types import Floats
from tests.cases import REFERENCE, normal, problem


def monitor() -> None:
    heading("Monitor", "Million observations a second", "Microseconds for one update")
    rng = np.random.default_rng(0)
    for name, given, data in (
        (
            "normal, M = 2",
            problem(1e5, 100, map(normal, (0, 1, -1)), p=1e-3),
            rng.normal(size=10**7),
        ),
        (
            "categorical, M = 2",
            problem(1e5, 100, p=1e-3),
            rng.integers(4, size=10**7).astype(float),
        ),
    ):
        watcher, few = cpid.Monitor(cpid.solve(given, 0.01), restart=True), data[:100_000].tolist()
        whole, single = seconds(
            lambda w=watcher, d=data: w.run(d),
            lambda w=watcher, d=few: [w.update(x) for x in d],
            repeats=3,
        )
        row(name, len(data) / whole / 1e6, single / len(few) * 1e6)


@leaf
def _multiply_adds(numbers: Floats, count: int, lanes: Lanes) -> None:
    """Eight independent chains, which keep the arithmetic units full."""
    a = b = c = d = e = f = g = h = x = load(numbers, 0, lanes)
    b, c, d, e, f, g, h = 2 * b, 3 * c, 4 * d, 5 * e, 6 * f, 7 * g, 8 * h
    for _ in range(count):
        a, b, c, d = fma(x, a, x), fma(x, b, x), fma(x, c, x), fma(x, d, x)
        e, f, g, h = fma(x, e, x), fma(x, f, x), fma(x, g, x), fma(x, h, x)
    store(numbers, 0, a + b + c + d + e + f + g + h)


def _packed(kernel: Any) -> str:
    """How many of its floating-point instructions work on vectors. The cache has no assembly."""
    kernel = kernel.compiled
    options = {key: value for key, value in kernel.targetoptions.items() if key != "nopython"}
    fresh = numba.njit(kernel.signatures[0], pipeline_class=Pipeline, **options)(kernel.py_func)
    kinds = re.findall(
        r"^\s+v?(?:add|sub|mul|div|min|max|fn?m(?:add|sub)\d*)([ps])d\s",
        fresh.inspect_asm(fresh.signatures[0]),
        re.M,
    )
    return f"{kinds.count('p')} of {len(kinds)}"


def loops() -> None:
    (took,) = seconds(lambda: _multiply_adds(np.full((1, len(REGISTER)), 0.5), 10**7, REGISTER))
    peak = 2 * 8 * len(REGISTER) * 10**7 / took / 1e9
    heading(
        "Loop", "Unit", "ns", "GFLOP/s", f"Share of the peak, {peak:.0f}", "Packed instructions"
    )

    def show(name: str, unit: str, count: int, flops: float, function: Any, kernel: Any) -> None:
        function()
        each = seconds(lambda: [function() for _ in range(20)])[0] / 20 / count * 1e9
        rate = (flops / each, f"{flops / each / peak:.0%}") if flops else ("", "")
        row(name, unit, each, *rate, _packed(kernel))

    given = REFERENCE["fig2b"][0]
    solution = cpid.solve(given)
    chain = Chain(
        given._model, solution._mesh, Quantiser(given._space, 1e-3, Budget()).signals, 0.0
    )
    x, rows = np.ones_like(chain.stay), np.arange(len(chain.stay), dtype=np.uint32)
    scale = np.ones_like(x)
    show(
        "Gauss-Seidel sweep",
        "node",
        len(x),
        4 * (4 * (3 + 2) * 2 + 7),
        lambda: moves.sweep(chain.moves, x, scale, x[:0], rows),
        moves.sweep,
    )
    points = np.random.default_rng(0).dirichlet([1, 1, 1], 5000)
    show(
        "locating in the mesh",
        "point",
        len(points),
        0,
        lambda: solution._mesh.locate(points),
        tree.descend,
    )
    pairs = len(points) * len(solution._planes)
    show(
        "V at scattered beliefs",
        "plane and point",
        pairs,
        6,
        lambda: lowest(solution._planes, points),
        envelope.lowest_anywhere,
    )
    sampler = Sampler(given._model, 0)
    batch = sampler.paths(0, sampler.batch)
    show(
        "simulation",
        "step",
        sampler.batch,
        22,
        lambda: paths.advance_all(sampler.source, batch, sampler.batch, 1),
        paths.advance_all,
    )
    # Enough rows that the call from Python does not count.
    packed, count = problem(regimes=map(normal, (0, 1, -1)))._space.densities, 8192
    data = np.random.default_rng(0).normal(size=(count, 1))
    ratios, top = np.empty((3, count)), np.empty(count)

    def weigh() -> None:
        likelihood.log_densities(packed, data, count, ratios)
        likelihood.to_ratios(ratios, count, top)

    show("likelihood ratios", "observation", count, 3 * 38, weigh, likelihood.to_ratios)
