"""The risk with far less variance: Proposition 1's posterior cost, with V as a control variate.

The observations are reduced to a few signals of exactly known probability. Before each step, every
signal is given a plane alpha of V near the belief that it would lead to. Those are worked out once
for each node of the mesh that a path comes near, and interpolated. The mean of
alpha . Pi_(n+1) is then known exactly, by linearity, so subtracting its surprise adds no bias,
however poor the planes. With good ones, little is left but the solver's own error.
"""

import math

import numpy as np

from cpid._model.coarse import partition
from cpid._paths.sampler import Sampler
from cpid._progress import Ticker
from cpid._simulation.kernels.reduced import Control, Known, run_controlled
from cpid._solver.kernels.tree import Places
from cpid._solver.mesh.solution import MeshSolution
from cpid._solver.solution import Solution
from cpid._threads import run_all, thread_count
from cpid._types import Floats

_BATCH = 64


def reduced_costs(solution: Solution, sampler: Sampler, cap: int, first: int, count: int) -> Floats:
    """Each path's posterior cost, less the surprises along it."""
    assert isinstance(solution, MeshSolution)
    problem, mesh = solution.problem, solution._mesh
    c = float(problem._c.max())
    control = Control(*partition(problem._space)[:4], mesh.tree, solution._values, c, cap)
    (signals, size), nodes = control.laws.shape, len(mesh)
    known = Known(
        np.full(nodes, -1, np.int32),
        np.empty(nodes, np.int64),
        np.empty((nodes, signals + 1, size)),
        *(Places(np.empty(n, np.uint32), np.empty((n, size))) for n in (count, 16 * signals)),
    )
    paths, costs = sampler.paths(first, count, keep_x=True), np.zeros(count)
    with sampler.feeding(paths) as source:
        run_controlled(source, paths, solution._rule, control, known, costs)
    return costs


def has_control(solution: Solution) -> bool:
    """Whether V is known well enough to be worth using as a control variate."""
    space = solution.problem._space
    # The control has mean zero only if every signal's probability is known.
    listed = not space.discrete or space.alphabet[2].max() < 1e-12
    return listed and solution.method == "mesh" and solution.risk_lower > 0.9 * solution.risk_upper


def _unseen(solution: Solution, paths: int) -> float:
    """What events too rare to be on so many paths could add to the controlled estimate."""
    problem = solution.problem
    # An observation that the signals blur could surprise by a step's cost or so.
    found = 0.0 if partition(problem._space).whole else float(problem._c.max()) / paths
    if solution.horizon:
        # The planes are the first step's, so they misjudge what the horizon will force.
        model = problem._model
        ahead = model.start @ np.linalg.matrix_power(model.transitions, solution.horizon)
        unchanged = float(ahead @ model.hidden.unchanged)
        found += float(problem.a[0].min()) * min(unchanged, 1 / paths)
        # With fewer stages, the horizon is too far off to matter, or else the budget ran out.
        if solution._stage(None) == solution.horizon:
            found += float(problem.a[1:].max(0).min()) / paths
    return found


def controlled_risk(
    solution: Solution, sampler: Sampler, cap: int, aim: float, most: int, ticker: Ticker
) -> tuple[float, float]:
    """Double the paths until the standard error is at most `aim`, or there are `most`."""
    costs, wanted = np.empty(0), min(most, _BATCH)
    while wanted < most and _unseen(solution, wanted) > aim:
        wanted = min(most, 2 * wanted)
    while True:
        # No path's cost depends on its batch, and a longer one meets fewer new nodes.
        step = max(_BATCH, min(-((len(costs) - wanted) // thread_count()), sampler.batch))
        spans = [(n, min(step, wanted - n)) for n in range(len(costs), wanted, step)]
        parts = run_all(lambda span: reduced_costs(solution, sampler, cap, *span), spans)
        costs = np.concatenate([costs, *parts])
        spread = costs.std(ddof=1) / math.sqrt(wanted) if wanted > 1 else math.inf
        error = math.hypot(spread, _unseen(solution, wanted))
        if error <= aim or wanted == most:
            return float(costs.mean()), error
        ticker.show(f"the reduced estimate's standard error is {error:.2g} after {wanted:,} paths")
        wanted = min(most, 2 * wanted)
