"""What one would write without cpid: value iteration on a uniform grid, and a NumPy simulation.

It handles finite alphabets, and gives no bound on its error.
"""

import numpy as np
from scipy import sparse

import cpid
from cpid._model.lattice import lattice
from cpid._types import Bools, Floats


class Grid:
    """Beliefs in steps of 1 / n, numbered through the tail sums pi_i + ... + pi_M."""

    def __init__(self, problem: cpid.Problem, n: int) -> None:
        self.problem, self.n = problem, n
        self.f = problem._space.alphabet[1]
        self.points = lattice(problem.M, n)
        self.to_tails = n * np.tri(problem.M + 1, problem.M, -1)
        self.strides = (n + 1) ** np.arange(problem.M)
        self.number = np.zeros((n + 1) ** problem.M, np.int32)
        self.number[self.nearest(self.points)] = np.arange(len(self.points))
        self.change = problem._model.transitions
        self.h = (self.points @ problem.a).min(1)
        self.running = problem.c * (1 - self.points[:, 0])

    def nearest(self, beliefs: Floats) -> np.ndarray:
        return (beliefs @ self.to_tails + 0.5).astype(int) @ self.strides

    def transitions(self, beliefs: Floats) -> sparse.csr_array:
        """T, with each successor interpolated in Kuhn's triangulation."""
        predicted, m = beliefs @ self.change, self.problem.M
        columns = np.empty((len(beliefs), len(self.f), m + 1), np.int32)
        weights = np.empty(columns.shape)
        for k, law in enumerate(self.f):
            mass = predicted @ law
            tails = predicted @ (law[:, None] * self.to_tails) / np.maximum(mass, 1e-300)[:, None]
            base = np.minimum(tails.astype(int), self.n - 1)
            order = np.argsort(base - tails, axis=1, kind="stable")
            parts = np.take_along_axis(tails - base, order, axis=1)
            corner, left = base @ self.strides, 1.0
            for slot in range(m + 1):
                part = parts[:, slot] if slot < m else 0.0
                columns[:, k, slot], weights[:, k, slot] = self.number[corner], (left - part) * mass
                if slot < m:
                    corner, left = corner + self.strides[order[:, slot]], part
        rows = np.arange(0, columns.size + 1, columns[0].size, dtype=np.int32)
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), rows), (len(beliefs), len(self.points))
        )

    def risk(self, v: Floats) -> float:
        problem = self.problem
        onward = problem.c * problem.p0 + (self.transitions(problem.start[None]) @ v)[0]
        return min(problem.h(problem.start), float(onward))


def solve(problem: cpid.Problem, n: int) -> tuple[float, Grid, Bools]:
    """An estimate of R*, the grid, and where to stop."""
    grid = Grid(problem, n)
    t, v, change = grid.transitions(grid.points), grid.h, np.inf
    while change > 1e-6:
        new = t @ v
        new += grid.running
        np.minimum(new, grid.h, out=new)
        change, v = (v - new).max(), new
    return grid.risk(v), grid, (v >= grid.h - 1e-9)[grid.number]


def simulate(grid: Grid, stops: Bools, paths: int, seed: int = 0) -> float:
    """The mean realised cost."""
    problem, rng = grid.problem, np.random.default_rng(seed)
    theta = np.where(rng.random(paths) < problem.p0, 0, rng.geometric(problem.p, paths))
    mu = rng.choice(problem.M, paths, p=problem.nu) + 1
    beliefs, cuts = np.tile(problem.start, (paths, 1)), grid.f.cumsum(0)[:-1]
    total, step = 0.0, 0
    while len(theta):
        stopping = stops[grid.nearest(beliefs)]
        ended, going = np.flatnonzero(stopping), np.flatnonzero(~stopping)
        late, decision = step - theta[ended], (beliefs[ended] @ problem.a).argmin(1)
        total += (
            problem.c * np.maximum(late, 0).sum()
            + problem.a[np.where(late < 0, 0, mu[ended]), decision].sum()
        )
        theta, mu, step = theta[going], mu[going], step + 1
        regime, u = np.where(theta <= step, mu, 0), rng.random(len(going))
        x = sum((u > cut[regime] for cut in cuts), np.zeros(len(u), int))
        beliefs = beliefs.take(going, axis=0) @ grid.change * grid.f.take(x, axis=0)
        beliefs /= (beliefs @ np.ones(problem.M + 1))[:, None]
    return float(total / paths)


def solve_with_quantecon(problem: cpid.Problem, n: int) -> float:
    """The same grid by DiscreteDP's policy iteration, which needs a discount below 1."""
    from quantecon.markov import DiscreteDP

    grid = Grid(problem, n)
    count = len(grid.points)
    states, ended = (
        np.arange(count),
        sparse.csr_array((np.ones(count + 1), np.full(count + 1, count), np.arange(count + 2))),
    )
    moves = sparse.vstack(
        [sparse.hstack([grid.transitions(grid.points), sparse.csr_array((count, 1))]), ended]
    )
    rewards, actions = (
        -np.concatenate([grid.running, grid.h, [0]]),
        np.repeat([0, 1], [count, count + 1]),
    )
    process = DiscreteDP(
        rewards, moves.tocsr(), 1 - 1e-9, np.concatenate([states, states, [count]]), actions
    )
    return grid.risk(-process.solve("policy_iteration").v[:count])
