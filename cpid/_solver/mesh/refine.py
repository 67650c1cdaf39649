"""Refine the beliefs and the signals, round by round, until the bounds on R* meet."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from cpid._model.model import Model, Outcomes
from cpid._solver import constants
from cpid._solver.bellman.chain import Chain, width
from cpid._solver.bellman.stationary import Accuracy, Stationary
from cpid._solver.bellman.truncated import Truncated
from cpid._solver.bracket import Bracket, better, negligible
from cpid._solver.budget import Budget
from cpid._solver.kernels.bisection import Marking
from cpid._solver.kernels.tree import MOST_CELLS
from cpid._solver.mesh.anchor import Anchor
from cpid._solver.mesh.cells import Mesh
from cpid._solver.mesh.error import ErrorEstimate
from cpid._solver.mesh.probes import Probes
from cpid._solver.mesh.seed import seed
from cpid._solver.mesh.signals import Quantiser
from cpid._solver.proof import MeshProof, is_free
from cpid._text import percent
from cpid._types import Bools, Floats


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

    def __init__(
        self, model: Model, rtol: float, horizon: int | None, budget: Budget, changed: bool = False
    ) -> None:
        """With `changed`, V matters only on the face pi_0 = 0, as in a hypothesis test."""
        self.model, self.rtol, self.horizon, self.budget = model, rtol, horizon, budget
        self.changed = changed
        self.quantiser = Quantiser(model.space, rtol, budget)
        self.stop_at_once, self.c = float(model.h(model.start)), model.least_c
        self.negligible, self.largest_cost = negligible(model), float(model.stopping.max())
        self.risk = 0.5 * self.stop_at_once or self.c
        self.expected = 1.0
        """The width that the next round should reach."""
        self.asked, self.excess = 1.0, math.inf
        self.sampling_error = 0.0
        """What the last round's bounds allowed for the sampling of the laws."""
        self.sweeps = 0
        """The most that any correction took."""
        floor = max(1e-12, min(model.hidden.hazard, self.c / max(self.largest_cost, self.c)))
        self.marking = Marking(constants.PRIOR_COUNT, floor, constants.CLOSING)
        self.mesh = (
            Mesh(model.size) if self.quantiser.refinable else seed(model.size, changed, floor)
        )
        self.values = np.zeros((len(self.mesh), width(model.size)))
        """At the mesh's nodes."""
        self.continues: Bools | None = None
        """By node: the actions to try first, if they are a better guess than the values."""

    def run(self, *, work: float = math.inf, kept: float = 0.0) -> Bracket:
        """Refine until the bracket meets `rtol`, or this much work or the budget is spent.

        So much work is `kept` for the sampled method while that would do better.
        """
        budget, current, best = self.budget, None, None
        self._follow_anchor()
        until = min(budget.work + work, budget.max_work)
        for count in range(constants.MOST_ROUNDS):
            if current is None:
                work_before = budget.work
                current = self._solve(rough=count < constants.ROUGH_ROUNDS and self._may_be_rough())
            else:
                self._finish(current, prove=True)
            if proven := current.solved.proven:
                best = better(best, self._bracket(current))
                budget.status = (
                    f"the bracket is {percent(best.width)} wide with {len(self.mesh):,} nodes"
                )
                budget.spend(0)
            excess = self._excess(current, best)
            # No mesh can narrow the part of the bracket that is due to sampling the laws.
            low, high = current.probes.low[0], current.probes.high[0]
            if excess.start > 1 and self.sampling_error > 2 * abs(high - low):
                if count + 1 < constants.MOST_ROUNDS and self.quantiser.sample_more():
                    current = None
                    continue
                if 2 * self.sampling_error > self.rtol * high:
                    break
            # R* comes first. The rest of the simplex gets what it needs only if that is cheap.
            if excess.start > 1 and budget.work > constants.START_FIRST_WORK:
                most = constants.START_FIRST * excess.start
                excess = excess._replace(elsewhere=min(excess.elsewhere, most))
            elif excess.start <= 1 and proven:
                until = min(until, max(constants.SPARE_WORK, constants.SPARE_FACTOR * budget.work))
            wide = excess.start * self.rtol > max(self.rtol, constants.WORTH_SAMPLING)
            left = until - budget.work - wide * kept
            near = 1 < excess.start < constants.NEAR_MISS
            headroom = 1 if near else constants.HEADROOM
            affordable = left / (headroom * (budget.work - work_before))
            room = min(self._room(current.chain), affordable)
            least = constants.LEAST_STEP if near else constants.HEADROOM
            if max(excess) > 1 and room >= least and self._refine(current, excess, room):
                current = None  # the next chain needs its memory
            elif proven:
                break
        assert best is not None
        if 0 < best.upper <= self.negligible and self.horizon is None and is_free(self.model):
            best = replace(best, lower=0.0, upper=0.0)
        return replace(best, values=self.mesh.extend(best.values))

    def lead(self) -> Self:
        """As an anchor: refine until the mesh is large, or one more round should reach `rtol`."""
        for left in range(constants.ANCHOR_ROUNDS, -1, -1):
            current = self._solve(rough=self._may_be_rough())
            excess = self._excess(current, None)
            far = self._way_to_go(max(excess))[1] > 1 and len(self.mesh) <= constants.ANCHOR_NODES
            if not (
                left and far and self.budget.left > 0 and self._refine(current, excess, math.inf)
            ):
                break
        self.mesh, self.continues = self.mesh.copy(), current.solved.continues[current.chain.rank]
        return self

    def _follow_anchor(self) -> None:
        """Where early rounds are much of the work, and no budget could cut them short."""
        budget, model = self.budget, self.model
        if self.horizon is not None or self.quantiser.refinable or not constants.ANCHOR_NODES:
            return
        roomy = (
            budget.left > 2 * constants.ANCHOR_WORK and budget.max_memory > constants.ANCHOR_MEMORY
        )
        if roomy and model.size <= constants.MOST_FOR_HULLS and self.largest_cost < 1e100 * self.c:
            anchor = _first_rounds(
                Anchor.of(model, self.quantiser.signals), self.rtol, self.changed
            )
            self.mesh, self.continues = anchor.mesh.copy(), anchor.continues
            self.values, self.risk = self.c * anchor.values, self.c * anchor.risk
            self.expected, self.sweeps = anchor.expected, anchor.sweeps
            budget.spend(1e9 * anchor.budget.work)

    @property
    def _is_slow(self) -> bool:
        return self.sweeps > constants.SLOW_SWEEPS

    def _may_be_rough(self) -> bool:
        """Whether to skip the next round's proof, which would be most of its work."""
        return (
            self.expected > self.rtol
            and not self.quantiser.refinable
            and self.model.wait_ahead + self.risk / self.c < constants.FEW_STEPS
            and self.sweeps <= constants.FEW_SWEEPS
            and self.budget.work < constants.ROUGH_WORK * self.budget.max_work
        )

    def _solve(self, *, rough: bool) -> _Round:
        mesh = self.mesh
        accuracy = Accuracy(
            constants.SLACK[self._is_slow] * max(self.rtol, self.expected), self.risk
        )
        largest = max(self.largest_cost, self.risk)
        quitting = accuracy.slack * min(1, self.c / largest) * self.risk / largest
        chain = Chain(self.model, mesh, self.quantiser.signals, max(quitting, 1e-10))
        self.budget.spend(chain.building_cost)
        guess = mesh.extend(self.values).take(chain.order, axis=0)
        solved: Stationary | Truncated
        if self.horizon is None:
            first = None if self.continues is None else self.continues[chain.order]
            solved = Stationary(chain, guess, accuracy, self.budget, self.sweeps, first)
            self.continues = None
            self.sweeps = max(self.sweeps, solved.sweeps)
        else:
            solved = Truncated(chain, self.horizon, guess, accuracy, self.budget)
        current = _Round(chain, solved, Probes(self.model, self.changed, mesh))
        self._finish(current, prove=not rough or self.sweeps > constants.FEW_SWEEPS)
        return current

    def _finish(self, current: _Round, *, prove: bool) -> None:
        if prove and isinstance(current.solved, Stationary):
            current.solved.prove()
            self.sweeps = max(self.sweeps, current.solved.sweeps)
        self.values = current.solved.values.take(current.chain.rank, axis=0)
        current.probes.read(self.values)

    def _bracket(self, current: _Round) -> Bracket:
        chain, solved, probes = current
        if self.quantiser.sampled:
            start = np.eye(1, len(probes.low))[0]
            self.sampling_error = self.quantiser.sampling_error(self._traffic(current, start)[1])
        upper = min(probes.high[0] * (1 + chain.rounding) + self.sampling_error, self.stop_at_once)
        lower = probes.low[0] - self.sampling_error
        if upper == self.stop_at_once and not self.sampling_error:
            lower = max(lower, self._one_step_lower(chain))
        proof = self._proof(current)
        return Bracket(
            lower=float(np.clip(lower, 0, upper)),
            upper=float(upper),
            certified=self.quantiser.certified,
            sampling_error=self.sampling_error,
            mesh=self.mesh,
            values=self.values,
            planes=solved.values[:, : self.model.size].compress(solved.continues, axis=0),
            stages=solved.planes if isinstance(solved, Truncated) else None,
            lower_proof=proof,
            upper_proof=proof,
            values_proof=proof,
        )

    def _proof(self, current: _Round) -> MeshProof:
        (chain, solved, _), rank = current, current.chain.rank
        choices = chain.costs.decision.take(rank), chain.costs.quitting.take(rank)
        common = self.mesh.snapshot(), self.quantiser.snapshot(), *choices
        if isinstance(solved, Stationary):
            return MeshProof(*common, self.values)
        endless = solved.endless.values[rank] if solved.endless else None
        return MeshProof(*common, endless, solved.stages, solved.first[rank])

    def _one_step_lower(self, chain: Chain) -> float:
        """M of the lower bound at the start, which can prove that stopping at once is best."""
        model, mesh = self.model, self.mesh

        def lower(pi: Floats) -> Floats:
            return mesh.mean(mesh.locate(pi), self.values)[:, model.size] * (1 - chain.rounding)

        # With a horizon the successors have a step fewer left, which costs them no less.
        return float(model.M(lower, model.start, Outcomes(*chain.signals[:2])))

    def _excess(self, current: _Round, best: Bracket | None) -> _Excess:
        """Also update the guess at the risk."""
        lower, upper = (best.lower, best.upper) if best else (0.0, self.stop_at_once)
        if best is None or not current.solved.proven:
            # A rough value may be NaN. `max` and `min` then return their first argument.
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
        if self.horizon and self.model.size > constants.MOST_FOR_HULLS:
            # The rule will then keep every stage's planes.
            memory += 3 * self.values.nbytes * min(self.horizon, constants.LONG_HORIZON)
        return float(min(self.budget.max_memory * 1e9 / memory, MOST_CELLS / 4 / self.mesh.cells))

    def _traffic(self, current: _Round, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """From weights on the probes: visits to rows, signals' prices, and the nodes' values."""
        chain, solved, probes = current
        arrivals = self.mesh.spread(probes.places, weights[:, None]).take(chain.order)
        spans = list(solved.visits(arrivals))
        prices = np.zeros(chain.signals.poorer.shape)
        if self.quantiser.refinable:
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
        """Refine what causes most of the gap; False if nothing can be, or nothing needs to be."""
        (chain, solved, probes), size, worst = current, self.model.size, max(excess)
        # Weigh the probes so that both goals are pursued, and the more distant one harder.
        weights = probes.weights(*(max(part / worst, 0) ** 3 for part in excess))
        visits, prices, values = self._traffic(current, weights)
        passes = visits[:, None] * chain.moves.chance.reshape(len(visits), -1)
        traffic = (chain.successors, passes.ravel()), (probes.places, weights)
        beliefs = ErrorEstimate(self.mesh, values, traffic)
        self.budget.spend(chain.entries * (4 + size))
        by_signals = self.quantiser.gap(prices) if self.quantiser.refinable else 0.0
        if not solved.proven:
            # Rough values keep some of the last round's gap, but the error estimate does not.
            gap = float((weights * (probes.high - probes.low)).sum())
            explained = (beliefs.total + by_signals) / gap if gap > 0 else 0.0
            worst *= min(explained / (1 - 4 * constants.SLACK[self._is_slow]), 1)
            if not (worst > 1 and explained > 0.1):
                return False

        factor = self._next_factor(worst, excess.start * self.rtol)
        # Work goes as nodes times signals, and the gap as nodes ** (-2 / M) + signals ** -2.
        share, signals_before, changed = 1 / size, len(chain.signals.mass), False
        goal = factor * (beliefs.total + by_signals)
        if by_signals > share * goal:
            most = min(
                constants.MOST_SIGNAL_GROWTH, room ** (1 if by_signals > beliefs.total else share)
            )
            changed = self.quantiser.refine(prices, share * goal, most)
            room /= max(1, len(self.quantiser.signals.mass) / signals_before)
        goal -= min(by_signals, share * goal)
        if (beliefs.total > goal or not changed) and room > 1:
            wanted = goal / beliefs.total if 0 < goal < beliefs.total else factor
            changed |= beliefs.halve_worst(
                wanted, min(room, constants.MOST_GROWTH * constants.GROWTH), self.marking
            )
        return changed

    def _next_factor(self, excess: float, width: float) -> float:
        """The factor to ask of this round, so that equal steps end just inside `rtol`."""
        distance, rounds = self._way_to_go(excess)
        wanted = distance / rounds
        # Halving does somewhat better than its model says: learn by how much from the last round.
        gain, (least, most) = constants.GAIN, constants.GAIN_RANGE
        if self.asked < 0.6 and width < 0.1:
            gain = min(max(math.log(excess / self.excess) / math.log(self.asked), least), most)
        self.asked, self.excess = math.exp(-wanted / gain), excess
        self.expected = min(1, excess * self.rtol * math.exp(-wanted))
        return self.asked

    def _way_to_go(self, excess: float) -> tuple[float, int]:
        """The log of the factor by which the gap must narrow, and the rounds that should take."""
        step = math.log(constants.GROWTH) * 2 / max(self.model.size - 1, 2)
        aim = constants.AIM[self.quantiser.refinable or self._is_slow]
        distance = math.log(max(excess / aim, constants.LEAST_STEP))
        return distance, max(1, math.ceil(distance / step - 0.4))


@lru_cache(maxsize=128)
def _first_rounds(anchor: Anchor, rtol: float, changed: bool) -> Refinement:
    budget = Budget(max_work=constants.ANCHOR_WORK)
    return Refinement(anchor.model(), rtol, None, budget, changed).lead()
