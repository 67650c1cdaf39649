"""Refine the beliefs and the symbols, round by round, until the bounds on R* meet."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpid._model.problem import Problem
from cpid._solver.bisection import Blame, Style
from cpid._solver.bracket import Bracket, better, negligible
from cpid._solver.budget import Budget
from cpid._solver.chain import Chain, width
from cpid._solver.mesh import MOST_CELLS, Mesh
from cpid._solver.probes import Probes
from cpid._solver.seed import seed
from cpid._solver.stationary import Accuracy, Stationary
from cpid._solver.symbols import Alphabet
from cpid._solver.truncated import Truncated
from cpid._types import Floats

_MOST_ROUNDS, _ROUGH_ROUNDS = 80, 20
_SLACK = 0.006
_TINY = 40
_SPARE_WORK = 1.0
# Aim a little inside `rtol`: a near miss costs a whole further round. With two meshes to
# refine, the outcome is less certain.
_AIM, _AIM_WITH_SYMBOLS = 0.95, 0.85
_FEW_STEPS, _FEW_SWEEPS = 200, 18

Report = Callable[[float, int], None]
"""Takes the bracket's relative width and the number of nodes, after each proof."""


class _Round(NamedTuple):
    chain: Chain
    solved: Stationary | Truncated
    probes: Probes


class _Excess(NamedTuple):
    """How many times wider than wanted the gap is."""

    start: float
    elsewhere: float


class Refinement:
    """One problem's meshes, and what the last round learnt."""

    def __init__(self, problem: Problem, rtol: float, horizon: int | None, budget: Budget) -> None:
        self.problem, self.rtol, self.horizon, self.budget = problem, rtol, horizon, budget
        self.alphabet = Alphabet(problem._space, rtol)
        self.stop_at_once = float((problem.start @ problem.a).min())
        self.negligible, self.largest_cost = negligible(problem), float(problem.a.max())
        self.risk = 0.5 * self.stop_at_once or problem.c
        self.expected = 1.0
        """The width that the next round should reach."""
        self.asked, self.excess = 1.0, math.inf
        self.doubt = 0.0
        """What the last round's bounds allowed for the sampling of the laws."""
        self.sweeps = 0
        """The most that any round's rough values took."""
        floor = max(1e-12, min(problem.p, problem.c / max(self.largest_cost, problem.c)))
        # With few alternatives the rounds' time counts most; with more, the cells' memory.
        few = problem.M <= 3
        self.growth = 4.7 if few else 2.3
        self.style = Style(4.0, floor, 0.3) if few else Style(1.0, floor, 0.5)
        seeded = few and not self.alphabet.refinable
        self.mesh = seed(problem, floor) if seeded else Mesh(problem.M + 1)
        self.values = np.zeros((len(self.mesh), width(problem.M)))
        """At the mesh's nodes."""

    def run(
        self, report: Report, *, work: float = math.inf, best: Bracket | None = None
    ) -> Bracket:
        """Improve on `best` until it meets `rtol`, or this much work or the budget is spent."""
        budget, current = self.budget, None
        until = min(budget.work + work, budget.max_work)
        for count in range(_MOST_ROUNDS):
            if current is None:
                work_before = budget.work
                current = self._solve(rough=count < _ROUGH_ROUNDS and self._may_be_rough())
            else:
                self._finish(current, prove=True)
            if proven := current.solved.proven:
                best = better(best, self._bracket(current))
                report(best.width, len(self.mesh))
            excess = self._excess(current, best)
            # No mesh can narrow the part of the bracket that is due to sampling the laws.
            low, high = current.probes.low[0], current.probes.high[0]
            if excess.start > 1 and self.doubt > 2 * abs(high - low):
                if budget.left > 0 and self.alphabet.sample_more():
                    current = None
                    continue
                if 2 * self.doubt > self.rtol * high:
                    break
            # R* comes first. The rest of the simplex gets what it needs only if that is cheap.
            if excess.start > 1 and budget.work > 0.05 * _SPARE_WORK:
                excess = excess._replace(elsewhere=min(excess.elsewhere, 0.7 * excess.start))
            elif excess.start <= 1 and proven:
                until = min(until, max(_SPARE_WORK, 4 * budget.work))
            affordable = (until - budget.work) / (1.3 * (budget.work - work_before))
            room = min(self._room(current.chain), affordable)
            if max(excess) > 1 and room >= 1.3 and self._refine(current, excess, room):
                current = None  # the next chain needs its memory
            elif proven:
                break
        assert best is not None
        if 0 < best.upper <= self.negligible and self._is_free():
            best = replace(best, lower=0.0, upper=0.0)
        return replace(best, values=self.mesh.extend(best.values))

    def _is_free(self) -> bool:
        """Whether the first observation after the change always shows it, at no cost."""
        problem = self.problem
        if problem.p0 or self.horizon is not None or not problem._space.discrete:
            return False
        return not problem.apply_T(lambda pi: problem.h(pi) * pi[:, 1:].any(1), problem.start)

    def _may_be_rough(self) -> bool:
        """Whether to skip the next round's proof, which would be most of its work."""
        problem, budget = self.problem, self.budget
        return (
            self.expected > self.rtol
            and not self.alphabet.sampled
            # Where the chain takes many steps, a small residual still leaves a large error.
            and (problem.p0 < 1) / problem.p + self.risk / problem.c < _FEW_STEPS
            and self.sweeps <= _FEW_SWEEPS
            # If the budget cuts a proof short, there should be a good one to fall back on.
            and budget.work < 0.02 * budget.max_work
        )

    def _solve(self, *, rough: bool) -> _Round:
        problem, mesh = self.problem, self.mesh
        aim = self.expected * (1 if rough or self.expected <= self.rtol else 3)
        accuracy = Accuracy(_SLACK * max(self.rtol, aim), self.risk)
        largest = max(self.largest_cost, self.risk)
        quitting = accuracy.slack * min(1, problem.c / largest) * self.risk / largest
        chain = Chain(problem, mesh, self.alphabet.symbols, max(quitting, 1e-10))
        self.budget.spend(chain.building_cost)
        guess = mesh.extend(self.values).take(chain.order, axis=0)
        solved: Stationary | Truncated
        if self.horizon is None:
            solved = Stationary(chain, guess, accuracy, self.budget)
            self.sweeps = max(self.sweeps, solved.first_sweeps)
        else:
            solved = Truncated(chain, self.horizon, guess, accuracy, self.budget)
        current = _Round(chain, solved, Probes(problem, mesh))
        self._finish(current, prove=not rough or self.sweeps > _FEW_SWEEPS)
        return current

    def _finish(self, current: _Round, *, prove: bool) -> None:
        if prove and isinstance(current.solved, Stationary):
            current.solved.prove()
        self.values = current.solved.values.take(current.chain.rank, axis=0)
        current.probes.read(self.values)

    def _bracket(self, current: _Round) -> Bracket:
        chain, solved, probes = current
        if self.alphabet.sampled:
            start = np.eye(1, len(probes.low))[0]
            self.doubt = self.alphabet.sampling_error(self._traffic(current, start)[1])
        upper = min(probes.high[0] * (1 + chain.rounding) + self.doubt, self.stop_at_once)
        lower = probes.low[0] - self.doubt
        if upper == self.stop_at_once and not self.doubt:
            lower = max(lower, self._one_step_lower(chain))
        return Bracket(
            lower=float(np.clip(lower, 0, upper)),
            upper=float(upper),
            certified=self.alphabet.certified,
            doubt=self.doubt,
            mesh=self.mesh,
            values=self.values,
            planes=solved.values[:, : self.problem.M + 1].compress(solved.continues, axis=0),
            stages=solved.planes if isinstance(solved, Truncated) else None,
        )

    def _one_step_lower(self, chain: Chain) -> float:
        """A lower bound on the cost of going on, which can prove that stopping at once is best."""
        problem, (direction, mass, _) = self.problem, chain.symbols
        joint = problem._predict(problem.start) * direction * mass[:, None]
        after = self.mesh.mean(self.mesh.locate(joint), self.values)[:, problem.M + 1]
        # With a horizon the successors have a step fewer left, which costs them no less.
        return float((problem.c * problem.p0 + after.sum()) * (1 - chain.rounding))

    def _excess(self, current: _Round, best: Bracket | None) -> _Excess:
        """Also update the guess at the risk."""
        lower, upper = (best.lower, best.upper) if best else (0.0, self.stop_at_once)
        if not current.solved.proven:
            # In this order, NaN loses.
            lower = max(lower, float(current.probes.low[0]))
            upper = min(upper, float(current.probes.high[0]))
        self.risk = max(min(lower, upper), 0.01 * upper, self.negligible) or self.risk
        at_start = (upper - lower) / upper if upper > self.negligible else 0.0
        elsewhere = current.probes.width_elsewhere(lower, self.negligible)
        return _Excess(at_start / self.rtol, elsewhere / self.rtol)

    def _room(self, chain: Chain) -> float:
        """The factor by which memory lets the chain grow."""
        # A horizon's chain is kept for the rule while the next is built.
        memory = chain.memory * (1 if self.horizon is None else 2) + self.mesh.memory
        return float(min(self.budget.max_memory * 1e9 / memory, MOST_CELLS / 4 / self.mesh.cells))

    def _traffic(self, current: _Round, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """From weights on the probes: visits to rows, symbols' prices, and the nodes' values."""
        chain, solved, probes = current
        arrivals = self.mesh.spread(probes.places, weights[:, None]).take(chain.order)
        spans = list(solved.visits(arrivals))
        prices = np.zeros(chain.symbols.poorer.shape)
        if self.alphabet.refinable:
            prices = sum((chain.prices(*span) for span in spans), prices)
        if spans and spans[0][1] is solved.values:
            return spans[0][0], prices, self.values
        # With a horizon, V's curvature differs from stage to stage: average it by their visits.
        visits = sum((visits for visits, _ in spans), np.zeros(len(arrivals)))
        shares = np.array([1e-300] + [visits.sum() for visits, _ in spans])
        shares[0] += weights.sum()
        met = [solved.values] + [values for _, values in spans]
        return visits, prices, np.einsum("s,snl->nl", shares / shares.sum(), met)[chain.rank]

    def _refine(self, current: _Round, excess: _Excess, room: float) -> bool:
        """Refine whatever is most to blame; False if nothing can be, or nothing needs to be."""
        (chain, solved, probes), size, worst = current, self.problem.M + 1, max(excess)
        # Weigh the probes so that both goals are pursued, and the more distant one harder.
        weights = probes.weights(*(max(part / worst, 0) ** 3 for part in excess))
        visits, prices, values = self._traffic(current, weights)
        passes = visits[:, None] * chain.moves.chance.reshape(len(visits), -1)
        traffic = (chain.successors, passes.ravel()), (probes.places, weights)
        beliefs = Blame(self.mesh, values, traffic)
        self.budget.spend(chain.entries * (4 + size))
        by_symbols = self.alphabet.gap(prices) if self.alphabet.refinable else 0.0
        if not solved.proven:
            # Rough values keep some of the last round's gap, but the blame does not depend on that.
            gap = float((weights * (probes.high - probes.low)).sum())
            explained = (beliefs.total + by_symbols) / gap if gap > 0 else 0.0
            worst *= min(explained / (1 - 4 * _SLACK), 1)
            if not (worst > 1 and explained > 0.1):
                return False

        factor = self._next_factor(worst, excess.start * self.rtol)
        # Work goes as nodes times symbols, and the gap as nodes ** (-2 / M) + symbols ** -2.
        share, symbols_before, changed = 1 / size, len(chain.symbols.mass), False
        goal = factor * (beliefs.total + by_symbols)
        if by_symbols > share * goal:
            most = min(3, room ** (1 if by_symbols > beliefs.total else share))
            changed = self.alphabet.refine(prices, share * goal, most)
            room /= max(1, len(self.alphabet.symbols.mass) / symbols_before)
        goal -= min(by_symbols, share * goal)
        if (beliefs.total > goal or not changed) and room > 1:
            wanted = goal / beliefs.total if 0 < goal < beliefs.total else factor
            changed |= beliefs.halve_worst(wanted, min(room, 2.5 * self._growth()), self.style)
        return changed

    def _growth(self) -> float:
        """While the mesh is tiny, a round costs the same whatever its size."""
        tiny = len(self.mesh) < _TINY and self.problem.M <= 2 and not self.alphabet.refinable
        return self.growth * (3 if tiny else 1)

    def _next_factor(self, excess: float, width: float) -> float:
        """The factor to ask of this round, so that equal steps end just inside `rtol`."""
        step = math.log(self._growth()) * 2 / max(self.problem.M, 2)
        aim = _AIM_WITH_SYMBOLS if self.alphabet.refinable else _AIM
        distance = math.log(max(excess / aim, 1.12))
        wanted = distance / max(1, math.ceil(distance / step - 0.4))
        # Halving does somewhat better than its model says: learn by how much from the last round.
        gain = 1.2
        if self.asked < 0.6 and width < 0.1:
            gain = min(max(math.log(excess / self.excess) / math.log(self.asked), 0.9), 2)
        self.asked, self.excess = math.exp(-wanted / gain), excess
        self.expected = min(1, excess * self.rtol * math.exp(-wanted))
        return self.asked
