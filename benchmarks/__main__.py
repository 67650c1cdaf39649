"""`python -m benchmarks [NAME ...]` prints the tables of docs/performance.md."""

import os
import sys

for _library in ("NUMBA", "OMP", "OPENBLAS"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"


def main() -> None:
    from benchmarks import (
        heuristics,
        kernels,
        ratios,
        reading,
        recorded,
        sampled,
        solver,
        speed,
        sweeps,
        training,
    )

    known = {
        "speed": speed.speed,
        "phases": speed.phases,
        "compiling": speed.compiling,
        "solves": ratios.solves,
        "quantecon": ratios.quantecon,
        "cases": solver.cases,
        "rtol": solver.rtol,
        "alternatives": solver.alternatives,
        "sampled": sampled.cases,
        "rare": sampled.rare,
        "states": sampled.states,
        "coverage": sampled.coverage,
        "heuristics": heuristics.heuristics,
        "cores": solver.cores,
        "simulation": solver.simulation,
        "monitor": kernels.monitor,
        "loops": kernels.loops,
        "reading": reading.reading,
        "recorded": recorded.recorded,
        "nab": training.nab,
        "tep": training.tep,
        "caution": training.caution,
        "promises": training.promises,
        "scale": sweeps.scale,
        "startup": sweeps.startup,
    }
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        known[name]()


if __name__ == "__main__":
    main()
