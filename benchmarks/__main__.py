"""`python -m benchmarks [NAME ...]` prints the tables of the manual."""

import os
import sys
from importlib import import_module

for _library in ("NUMBA", "OMP", "OPENBLAS"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"


# By module: the functions that print a table each.
_TABLES = {
    "speed": "speed phases compiling",
    "ratios": "solves quantecon",
    "solver": "cases rtol alternatives cores simulation",
    "sampled": "sampled rare states coverage",
    "heuristics": "heuristics",
    "kernels": "monitor loops",
    "sweeps": "scale startup",
    "reading": "reading",
    "recordings": "recordings unknown tep trained fleet",
    "healthy": "nab skab_healthy training_time caution promises",
    "recorded": "recorded",
}


def main() -> None:
    known = {name: module for module, names in _TABLES.items() for name in names.split()}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        getattr(import_module(f"benchmarks.{known[name]}"), name)()


if __name__ == "__main__":
    main()
