"""Fit Q, the cost of going on, at the beliefs that its own rule reaches.

Each round draws fresh paths, and looks one step ahead at their beliefs. Q is then moved towards
what it found there and at the beliefs that followed: TD(lambda), with the noise of the next
observation taken out. Nearly all the examples come after the change, so the wait adds none.
"""

from dataclasses import replace

import numpy as np

from cpid._model.kernels.network import SUMMARIES, Network
from cpid._model.model import Model
from cpid._model.network import first_weights, make_network
from cpid._paths.sampler import Sampler
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.kernels.descent import Adam, descend
from cpid._solver.kernels.lookahead import Deck
from cpid._solver.kernels.walks import HINDSIGHT, Examples, Walk, add_later, gather
from cpid._solver.sampled.deck import deal
from cpid._solver.sampled.walker import (
    FITTING,
    GUESSING,
    Style,
    Walked,
    evaluating_work,
    make_walk,
    walk_batch,
)
from cpid._threads import run_all
from cpid._types import Floats

# The network's input that is the least stake over the stake.
_STAKE_RATIO = 3


class Fit:
    """A network, and what its training has learnt of the problem."""

    def __init__(self, model: Model, horizon: int | None, seed: int, budget: Budget) -> None:
        self.model, self.horizon, self.seed, self.budget = model, horizon, seed, budget
        self._rng = np.random.default_rng([seed, FITTING])
        self._weights = first_weights(model, self._rng)
        mean, square = np.zeros((2, self._weights.size), np.float32)
        self._adam = Adam(mean, square, np.zeros(1, np.int64))
        self._rates = np.array(constants.LEARNING_RATES)
        self._drawn, self._length = 0, 10.0
        """The paths so far, and the examples that one gives."""
        self.a_path = 0.0
        """The work that one takes, in nanoseconds."""
        self.scale = self._guess_risk()
        self._plane = np.full(model.hidden.states_before, self.scale)

    @property
    def network(self) -> Network:
        return make_network(self.model, self.horizon, self._weights, self._plane, self.scale)

    def train(self, work: float) -> None:
        """Spend about `work` billion operations, at a rate of learning that falls throughout."""
        rounds = max(constants.ROUNDS, int(constants.ROUNDS_A_BILLION * work**0.5))
        (first, last), self._rates = self._rates, self._rates * constants.LATER_RATE
        for done in np.linspace(0, 1, rounds):
            deck, dealing = deal(self.model.space, self._rng, 0.1e9 * work / rounds)
            self.budget.spend(dealing)
            paths = (1e9 * work / rounds) / self.a_path
            self._round(deck, paths, first * (last / first) ** done, done)

    def _round(self, deck: Deck, wanted: float, rate: float, done: float) -> None:
        """`done` is the share of the stage that is over. Its last rounds take the least noise."""
        net, width = self.network, SUMMARIES + 2 * self.model.size
        room = constants.EXAMPLES_MEMORY * self.budget.max_memory * 1e9 / (4 * width + 60)
        count = int(max(constants.FEWEST_PATHS, min(wanted, room / self._length)) // 2)
        sampler, walk = self._setting(net, FITTING, constants.LONGEST_FITTED)
        most = int(min(2 * count * self._length + 5000, max(room, 5000)))
        starts = [self._elsewhere(int(constants.ELSEWHERE * count)) for _ in range(2)]

        def half(k: int) -> tuple[Walked, Examples]:
            examples = _new_examples(most, width, len(net.plane))
            paths = sampler.paths(self._drawn + k * count, count, starts=starts[k])
            walked = walk_batch(gather, sampler, paths, (net, deck, walk), examples)
            return walked, Examples._make(array[: walked.returned] for array in examples)

        halves = run_all(half, range(2))
        parts = [examples for _, examples in halves]
        self._move_plane(parts, net, np.interp(done, [0, 0.7], constants.PLANE_STEPS))
        for examples in parts:
            add_later(examples, 1 - 1 / max(2, (1 - 0.75 * done) * self._length))
        found = Examples(*map(np.concatenate, zip(*parts, strict=True)))
        targets = (found.output + found.residual / self.scale).astype(np.float32)
        passes = [self._rng.permutation(len(targets)) for _ in range(constants.EPOCHS)]
        order = np.concatenate(passes)
        descend(self._weights.reshape(-1), self._adam, found.inputs, targets, order, rate)
        work = sum(walked.work for walked, _ in halves) + 500_000
        work += len(order) * 2.5 * evaluating_work(self.model, net)
        self.budget.spend(work)
        self._drawn += 2 * count
        self.a_path, self._length = work / (2 * count), max(1.0, len(targets) / (2 * count))

    def _move_plane(self, parts: list[Examples], net: Network, share: float) -> None:
        """Let the plane take what it can explain out of the residuals.

        A wrong plane leaves the same small residual at every step of the wait. Least squares finds
        that, and the chain's equations add it up over the whole wait at once.
        """
        before, jumps = len(net.plane), self.model.hidden.jumps
        inputs = [
            each.unchanged * each.inputs[:, _STAKE_RATIO, None].astype(float) for each in parts
        ]
        x, residuals = np.vstack(inputs), np.concatenate([each.residual for each in parts])
        squares = np.einsum("ni,nj->ij", x, x)
        squares += np.eye(before) * (0.01 + 0.003 * squares.trace() / before)
        equations = (np.diag(jumps.sum(1)) - jumps)[:before, :before] / net.least_stake
        each_step = np.linalg.solve(squares, np.einsum("ni,n->i", x, residuals))
        step = share * np.linalg.solve(equations, each_step)
        self._plane = (net.plane + step).clip(0, self.model.stopping[0].min())
        taken = np.einsum("ij,j->i", equations, self._plane - net.plane)
        for each, rows in zip(parts, inputs, strict=True):
            each.residual[:] -= np.einsum("ni,i->n", rows, taken)

    def _elsewhere(self, count: int) -> Floats:
        """Beliefs over a few regimes, to start from, so that Q is also fair off the usual paths."""
        model, rng = self.model, self._rng
        starts, rows = np.zeros((count, model.size)), np.arange(count)
        before = model.hidden.states_before
        if model.wait_ahead:
            starts[rows, rng.integers(before, size=count)] = rng.exponential(size=count)
        for _ in range(2):
            starts[rows, rng.integers(before, model.size, count)] += rng.exponential(size=count)
        entering = model.start + model.hidden.unchanged @ model.hidden.jumps / before
        entering *= 1 - model.hidden.unchanged
        starts += rng.gamma(0.3, size=(count, 1)) * entering / entering.sum()
        return np.asarray(starts / starts.sum(1, keepdims=True))

    def _setting(self, net: Network, stream: int, longest: float) -> tuple[Sampler, Walk]:
        """Paths whose change comes soon, if beliefs have settled by then and so cannot tell."""
        model, hazard = self.model, self.model.hidden.hazard
        drawn, soon = model, 1 / max(constants.LEAST_WAIT, 4 * self._length)
        haste = soon / hazard if len(net.plane) == 1 and self.horizon is None else 1
        if haste > 1:
            transitions = model.transitions.copy()
            transitions[0] = np.append(1 - soon, haste * transitions[0, 1:])
            drawn = replace(model, transitions=transitions)
        style = Style(constants.FITTING_DRAWS, constants.PATIENCE[0], longest)
        work = 1e9 * self.budget.max_work / constants.PATHS_AFFORDED[0]
        walk = make_walk(model, net, self.horizon, style, work)
        walk = walk._replace(thinning=net.least_stake * max(haste, 1))
        return Sampler(model, self.seed, stream=stream, chain=drawn), walk

    def _guess_risk(self) -> float:
        """What paths cost if they stop at their best moment, which is somewhat below R*."""
        model, c = self.model, self.model.least_c
        never = make_network(
            model, self.horizon, self._weights, np.zeros(model.hidden.states_before), 1e-9 * c
        )
        deck, at_once = deal(model.space, self._rng, 0)[0], float(model.h(model.start))
        none, longest = _new_examples(0, SUMMARIES + 2 * model.size, len(never.plane)), 20 * c
        while True:
            sampler, walk = self._setting(never, GUESSING, longest / c)
            paths = sampler.paths(0, 64)
            walked = walk_batch(gather, sampler, paths, (never, deck, walk), none)
            self.budget.spend(walked.work)
            risk = min(float(walked.kept[:, HINDSIGHT].mean()), at_once)
            if (
                risk < longest
                or walk.most_cost < longest
                or walked.work > 0.01e9 * self.budget.max_work
            ):
                break
            longest *= 4
            self._length = longest / c / 4
        self._length = min(5 + 2 * risk / c, 1 + longest / c, 1 + walk.horizon)
        each = (walk.draws + 12) * evaluating_work(model, never)
        self.a_path = walked.work / 64 + self._length * each
        return max(1.3 * risk, 0.1 * c)


def _new_examples(count: int, width: int, before: int) -> Examples:
    output, residual = np.empty((2, count))
    previous, changed = np.empty((2, count), np.int64)
    inputs, unchanged = (np.empty((count, k), np.float32) for k in (width, before))
    return Examples(inputs, output, residual, previous, changed, unchanged)
