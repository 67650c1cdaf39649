"""Ending the paths on which a rule that runs in Python has stopped."""

import numpy as np

from cpid._jit import leaf
from cpid._model.kernels.belief import best_decision
from cpid._paths.kernels.batch import Paths, load_belief, retire
from cpid._simulation.kernels.sums import Ledger, record
from cpid._types import Floats, Ints


@leaf
def settle(paths: Paths, decisions: Ints, step: int, forced: int, a: Floats, to: Ledger) -> int:
    """Return how many paths are left. The first decisions become the places that those had.

    If `forced` is 1 or -1, a path that would wait gets the best decision, with that sign.
    """
    count = len(decisions)
    for n in range(count - 1, -1, -1):
        decision, decisions[n] = decisions[n], n
        if decision or forced:
            load_belief(paths, n)
            if not decision:
                decision = forced * (1 + best_decision(a, paths.belief)[0])
            record(to, np.uint64(1), paths, n, step, decision)
            count -= 1
            retire(paths, n, count)
            decisions[n] = decisions[count]
    return count
