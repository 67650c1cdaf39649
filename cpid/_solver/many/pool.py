"""Upper bounds from planes that are backed up at simulated beliefs."""

import numpy as np

from cpid._model.bins import affordable_detail, binning_work
from cpid._model.coarse import DETAIL, coarse_laws
from cpid._model.model import Model
from cpid._solver import constants
from cpid._solver.budget import Budget
from cpid._solver.planes.backup import back_up, best_after, choosing_work, heights
from cpid._solver.planes.envelope import lowest
from cpid._solver.proof import Backups, MeshProof, PointProof, Seeds, interpolation
from cpid._types import Bools, Floats, Ints


class Pool:
    """Beliefs, each with the lowest plane found for it so far, and the `proof` of those planes."""

    def __init__(self, model: Model, budget: Budget) -> None:
        self._model, self._budget = model, budget
        detail = affordable_detail(model.space, DETAIL, constants.BINNING_SHARE * budget.left)
        budget.spend(binning_work(model.space, detail))
        self.f, self.proof = coarse_laws(model.space, detail), PointProof(detail, [])
        self.beliefs = np.empty((0, model.size))
        self._all = np.array(model.stopping.T)
        """The planes of stopping at once, and then one for each belief."""
        self._first = len(self._all)

    @property
    def own(self) -> Floats:
        return self._all[self._first :]

    @property
    def planes(self) -> Floats:
        """Those that beat stopping."""
        return np.unique(
            self.own[heights(self.own, self.beliefs) < self._model.h(self.beliefs)], axis=0
        )

    def add(self, beliefs: Floats) -> None:
        """Add beliefs, for `seed` to give planes to."""
        self.beliefs = np.vstack([self.beliefs, beliefs])
        self._all = np.vstack([self._all, np.full(beliefs.shape, 1e300)])

    def seed(self, source: MeshProof) -> None:
        """Give each belief the mesh's plane there, if that is lower."""
        assert source.endless is not None
        planes = interpolation(source.cells, self.beliefs) @ source.endless[:, : self._model.size]
        self._budget.spend(300 * self.beliefs.size)
        self.proof.steps.append(Seeds(self._first, self._offer(planes), self.beliefs, source))

    def _offer(self, planes: Floats) -> Bools:
        lower = heights(planes, self.beliefs) < heights(self.own, self.beliefs)
        self.own[lower] = planes[lower]
        return lower

    def add_neediest(self, candidates: Floats, count: int) -> None:
        """Add those beliefs at which a backup gains most."""
        chosen, planes, gain = self._gains(candidates)
        # Taking only the very neediest would crowd them together.
        draw = np.random.default_rng(len(self._all)).random(len(gain))
        picked = np.argsort(-gain * draw)[:count]
        self._append(candidates[picked], planes[picked], chosen[picked])

    def add_stage(self, beliefs: Floats, most: int, least_gain: float) -> int:
        """Allow one step more: add the backups that gain most, and return how many there were."""
        chosen, planes, gain = self._gains(beliefs)
        best = np.argsort(-gain)[:most]
        best = best[gain[best] > least_gain * (gain + heights(planes, beliefs)).mean()]
        best = best[np.unique(planes[best], axis=0, return_index=True)[1]]
        if len(best):
            self._append(beliefs[best], planes[best], chosen[best])
        return len(best)

    def _gains(self, beliefs: Floats) -> tuple[Ints, Floats, Floats]:
        chosen = self._choose(beliefs)
        planes = back_up(self._model, self.f, self._all, chosen)
        return chosen, planes, lowest(self._all, beliefs) - heights(planes, beliefs)

    def _append(self, beliefs: Floats, planes: Floats, chosen: Ints) -> None:
        self.proof.steps.append(Backups(len(self._all), np.ones(len(planes), bool), chosen))
        self.beliefs, self._all = np.vstack([self.beliefs, beliefs]), np.vstack([self._all, planes])

    def settle(self, tolerance: float, work: float) -> None:
        """Back up at every belief until a pass gains less than this share, or `work` is spent."""
        until, before, gain = self._budget.work + work, np.inf, np.inf
        while gain > tolerance and self._budget.work < until:
            chosen = self._choose(self.beliefs)
            for _ in range(constants.CHEAP_SWEEPS):
                taken = self._offer(back_up(self._model, self.f, self._all, chosen))
                self.proof.steps.append(Backups(self._first, taken, chosen))
            self._budget.spend(3 * constants.CHEAP_SWEEPS * chosen.size * self._model.size)
            now = heights(self.own, self.beliefs).mean()
            before, gain = now, (before - now) / (now + 1e-300)

    def _choose(self, beliefs: Floats) -> Ints:
        self._budget.spend(choosing_work(self.f, len(beliefs), len(self._all)))
        chosen = best_after(self._model, self.f, self._all, beliefs)
        return chosen.astype(np.min_scalar_type(len(self._all)))
