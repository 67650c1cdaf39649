"""Measuring and printing."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import cpid


def forget_anchors() -> None:
    """Repeating some work would otherwise find its first rounds done."""
    from cpid._solver.mesh.refine import _first_rounds

    _first_rounds.cache_clear()


def solve(problem: cpid.Problem, *arguments: Any, **named: Any) -> cpid.Solution:
    """`cpid.solve`, as if nothing like this problem had been solved before."""
    forget_anchors()
    return cpid.solve(problem, *arguments, progress=False, **named)


def seconds(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each function's best time. They take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for k, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def peak_bytes() -> float:
    """This process's own peak memory; `getrusage` would count its parent's too."""
    return 1024 * float(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def alone(function: Callable[..., list[object]], *arguments: object) -> list[object]:
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
