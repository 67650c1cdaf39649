"""Refine the beliefs and the symbols, round by round, until the bounds on R* meet."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpid._model.problem import Problem
from cpid._solver.bisection import Blame, Style
from cpid._solver.budget import Budget
from cpid._solver.chain import Chain, width
from cpid._solver.mesh import Mesh, Places
from cpid._solver.stationary import Accuracy, Stationary
from cpid._solver.symbols import Alphabet
from cpid._solver.truncated import Truncated
from cpid._types import Floats

_MOST_ROUNDS = 80
_SLACK = 0.006
_TINY = 40
_SPARE_WORK = 1.0
# Aim a little inside `rtol`: a near miss costs a whole further round.
_AIM = 0.95
_FEWEST_PROBES, _MOST_PROBES = 600, 8192
# The root-mean-square gap allowed over the simplex, in units of rtol. M > 4 refines R* alone.
_ELSEWHERE = {1: 0.5, 2: 2.5, 3: 8.0, 4: 24.0}
# A risk below this share of the costs is zero as far as floating point can tell.
_NEGLIGIBLE = 1e-12

Report = Callable[[float, int], None]
"""Takes the bracket's relative width and the number of nodes, after each round."""


@dataclass(frozen=True)
class Bracket:
    """lower <= R* <= upper, and what proves it."""

    lower: float
    upper: float
    certified: bool
    doubt: float
    """What each bound allows for the sampling of the laws."""
    mesh: Mesh
    values: Floats
    """At the mesh's nodes."""
    planes: Floats
    """Those of the nodes that continue."""
    stages: Callable[[], Iterator[Floats]] | None
    """With a horizon: gives the planes for 1, 2, ... steps left."""

    @property
    def width(self) -> float:
        return (self.upper - self.lower) / self.upper if self.upper else 0.0

    def meets(self, rtol: float, problem: Problem) -> bool:
        return self.width <= rtol or self.upper <= _negligible(problem)


def _negligible(problem: Problem) -> float:
    return float(_NEGLIGIBLE * min(problem.c, problem.a.max()))


class _Round(NamedTuple):
    chain: Chain
    solved: Stationary | Truncated
    values: Floats
    """At the mesh's nodes."""
    probes: Places
    low: Floats
    """The bounds at the probes, of which the start is the first."""
    high: Floats


class Refinement:
    """One problem's meshes, and what the last round learnt."""

    def __init__(self, problem: Problem, rtol: float, horizon: int | None, budget: Budget) -> None:
        self.problem, self.rtol, self.horizon, self.budget = problem, rtol, horizon, budget
        self.mesh = Mesh(problem.M + 1)
        self.alphabet = Alphabet(problem._space, rtol)
        self.stop_at_once = problem.h(problem.start)
        self.values = np.zeros((len(self.mesh), width(problem.M)))
        self.risk = 0.5 * self.stop_at_once or problem.c
        self.expected = 1.0
        """The width that the next round should reach."""
        self.asked, self.excess = 1.0, math.inf
        floor = max(1e-12, min(problem.p, problem.c / max(problem.a.max(), problem.c)))
        # With few alternatives the rounds' time counts most; with more, the cells' memory.
        few = problem.M <= 3
        self.growth = 4.7 if few else 2.3
        self.style = Style(4.0, floor, 0.3) if few else Style(1.0, floor, 0.5)

    def run(
        self, report: Report, *, work: float = math.inf, best: Bracket | None = None
    ) -> Bracket:
        """Improve on `best` until it meets `rtol`, or this much work or the budget is spent."""
        until = min(self.budget.work + work, self.budget.max_work)
        is_met = False
        for _ in range(_MOST_ROUNDS):
            work_before = self.budget.work
            current = self._solve()
            best = _better(best, self._bracket(current))
            report(best.width, len(self.mesh))
            excess = self._excess(best, current)
            if excess.max() <= 1:
                break
            # R* comes first. The rest of the simplex gets what it needs only if that is cheap.
            if excess[0] > 1 and self.budget.work > 0.05 * _SPARE_WORK:
                excess[1] = min(excess[1], 0.7 * excess[0])
            elif excess[0] <= 1 and not is_met:
                is_met, until = True, min(until, max(_SPARE_WORK, 4 * self.budget.work))
            self.risk = max(best.lower, 0.01 * best.upper, _negligible(self.problem)) or self.risk
            affordable = (until - self.budget.work) / (1.3 * (self.budget.work - work_before))
            room = min(self._room(current.chain), affordable)
            if room < 1.3 or not self._refine(current, excess, best, room):
                break
            del current  # the next chain needs its memory
        assert best is not None
        if 0 < best.upper <= _negligible(self.problem) and self._is_free():
            best = replace(best, lower=0.0, upper=0.0)
        return replace(best, values=self.mesh.extend(best.values))

    def _is_free(self) -> bool:
        """Whether the first observation after the change always shows it, at no cost."""
        problem = self.problem
        if problem.p0 or self.horizon is not None or not problem._space.discrete:
            return False
        return not problem.apply_T(lambda pi: problem.h(pi) * pi[:, 1:].any(1), problem.start)

    def _solve(self) -> _Round:
        problem, mesh, size = self.problem, self.mesh, self.problem.M + 1
        accuracy = Accuracy(
            _SLACK * max(self.rtol, self.expected * (3 if self.expected > self.rtol else 1)),
            self.risk,
        )
        largest = max(problem.a.max(), self.risk)
        quitting = accuracy.slack * min(1, problem.c / largest) * self.risk / largest
        chain = Chain(problem, mesh, self.alphabet.symbols, max(quitting, 1e-10))
        self.budget.spend(chain.building_cost)
        guess = mesh.extend(self.values).take(chain.order, axis=0)
        solved: Stationary | Truncated
        if self.horizon is None:
            solved = Stationary(chain, guess, accuracy, self.budget)
        else:
            solved = Truncated(chain, self.horizon, guess, accuracy, self.budget)
        self.values = solved.values.take(chain.rank, axis=0)
        others = _probes(problem.M, problem.is_hypothesis_test)[
            : _FEWEST_PROBES * (problem.M - 1) + 32 + len(mesh) // 4
        ]
        points = np.concatenate([problem.start[None], others])
        probes = mesh.locate(points)
        there = mesh.mean(probes, self.values)
        high = np.einsum("pi,pi->p", there[:, :size], points)
        return _Round(chain, solved, self.values, probes, there[:, size], high)

    def _bracket(self, current: _Round) -> Bracket:
        chain, solved = current.chain, current.solved
        doubt = 0.0
        if self.alphabet.sampled:
            start = np.eye(1, len(current.low))[0]
            doubt = self.alphabet.sampling_error(self._traffic(current, start)[1])
        upper = min(current.high[0] * (1 + chain.rounding) + doubt, self.stop_at_once)
        lower = current.low[0] - doubt
        if upper == self.stop_at_once and not doubt:
            lower = max(lower, self._one_step_lower(current))
        return Bracket(
            lower=float(np.clip(lower, 0, upper)),
            upper=float(upper),
            certified=self.alphabet.certified,
            doubt=doubt,
            mesh=self.mesh,
            values=current.values,
            planes=solved.values[solved.continues, : self.problem.M + 1],
            stages=solved.planes if isinstance(solved, Truncated) else None,
        )

    def _one_step_lower(self, current: _Round) -> float:
        """A lower bound on the cost of going on, which can prove that stopping at once is best."""
        problem, (direction, mass, _) = self.problem, current.chain.symbols
        joint = problem._predict(problem.start) * direction * mass[:, None]
        after = self.mesh.mean(self.mesh.locate(joint), current.values)[:, problem.M + 1]
        # With a horizon the successors have a step fewer left, which costs them no less.
        return float((problem.c * problem.p0 + after.sum()) * (1 - current.chain.rounding))

    def _excess(self, bracket: Bracket, current: _Round) -> Floats:
        """How many times wider than wanted the gap is: at the start, and over the simplex."""
        excess, negligible = np.zeros(2), _negligible(self.problem)
        if bracket.upper > negligible:
            excess[0] = bracket.width / self.rtol
        if len(current.low) > 1 and (typical := current.high[1:].mean()) > negligible:
            allowed = _ELSEWHERE[self.problem.M] * self.rtol * max(typical, bracket.lower)
            excess[1] = math.sqrt(np.square((current.high[1:] - current.low[1:]) / allowed).mean())
        return excess

    def _room(self, chain: Chain) -> float:
        """The factor by which memory lets the chain grow."""
        # A horizon's chain is kept for the rule while the next is built.
        memory = chain.memory * (1 if self.horizon is None else 2) + self.mesh.memory
        return float(self.budget.max_memory * 1e9 / memory)

    def _traffic(self, current: _Round, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """From weights on the probes: visits to rows, symbols' prices, and the values met."""
        chain = current.chain
        arrivals = self.mesh.spread(current.probes, weights[:, None]).take(chain.order, axis=0)
        spans = list(current.solved.visits(arrivals))
        prices = np.zeros_like(chain.symbols.poorer)
        if self.alphabet.refinable:
            prices = sum((chain.prices(*span) for span in spans), prices)
        if spans and spans[0][1] is current.solved.values:
            return spans[0][0], prices, spans[0][1]
        # With a horizon, V's curvature differs from stage to stage: average it by their visits.
        visits = sum((visits for visits, _ in spans), np.zeros(len(arrivals)))
        shares = np.array([1e-300] + [visits.sum() for visits, _ in spans])
        shares[0] += weights.sum()
        met = [current.solved.values] + [values for _, values in spans]
        return visits, prices, np.einsum("s,snl->nl", shares / shares.sum(), met)

    def _refine(self, current: _Round, excess: Floats, best: Bracket, room: float) -> bool:
        """Refine whatever is most to blame; False if nothing can be."""
        chain, size = current.chain, self.problem.M + 1
        # Weigh the probes so that both goals are pursued, and the more distant one harder.
        pull, gaps = (excess / excess.max()) ** 2, np.maximum(current.high - current.low, 1e-300)
        relative = gaps / gaps.max()
        weights = relative * (pull[1] * excess[1] / max((relative * gaps)[1:].sum(), 1e-300))
        weights[0] = pull[0] / (self.rtol * best.upper) if pull[0] else 0
        weights /= weights.sum()
        visits, prices, values = self._traffic(current, weights)
        passes = visits[:, None] * chain.moves.chance.reshape(len(visits), -1)
        traffic = (chain.successors, passes.ravel()), (current.probes, weights)
        beliefs = Blame(self.mesh, values.take(chain.rank, axis=0)[:, :size], traffic)
        self.budget.spend(chain.entries * (4 + size))

        factor = self._next_factor(excess.max(), best.width)
        # Work goes as nodes times symbols, and the gap as nodes ** (-2 / M) + symbols ** -2.
        share, symbols_before = 1 / size, len(chain.symbols.mass)
        by_symbols, changed = self.alphabet.gap(prices), False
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
        distance = math.log(max(excess / _AIM, 1.12))
        wanted = distance / max(1, math.ceil(distance / step - 0.3))
        # Halving does somewhat better than its model says: learn by how much from the last round.
        gain = 1.2
        if self.asked < 0.6 and width < 0.1:
            gain = min(max(math.log(excess / self.excess) / math.log(self.asked), 0.9), 2)
        self.asked, self.excess = math.exp(-wanted / gain), excess
        self.expected = min(1, excess * self.rtol * math.exp(-wanted))
        return self.asked


def _better(old: Bracket | None, new: Bracket) -> Bracket:
    """The higher lower bound with the lower upper bound."""
    if old is None:
        return new
    best = new if new.upper <= old.upper * (1 + 1e-9) else old
    return replace(best, lower=min(max(old.lower, new.lower), best.upper), values=new.values)


@lru_cache(maxsize=4)
def _probes(m: int, changed: bool) -> Floats:
    """Beliefs at which V is kept accurate although the start may never lead to them.

    They cover the simplex, or its face pi_0 = 0, most densely near the boundary.
    """
    count = _MOST_PROBES if m in _ELSEWHERE else 0
    points = np.random.default_rng(0).gamma(0.6, size=(count, m + 1))
    points[:, 0] *= not changed
    return np.asarray(points / points.sum(1, keepdims=True))
