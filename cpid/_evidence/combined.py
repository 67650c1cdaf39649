"""Several models side by side, as one.

A column that jumps is plain at once, while a model of labelled faults takes some rows to name the
cause. So where a known fault could be behind a move, the evidence for a stated change or for an
unknown one is held back, and while that fault does explain the rows, it counts against them.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.chart import Chart, evidence_of, moves_of
from cpid._evidence.protocol import Evidence, Rows
from cpid._types import Bools, Floats

# The evidence of a row for a known fault that explains it, and the most that it then gives to
# another cause. Where a known fault merely could, the other takes about 25 rows to be announced.
_EXPLAINS, _EXPLAINED, _SLOW = 1.0, -0.25, 0.4


class Combined(Evidence, kind="combined"):
    """The states are those of the labelled `faults`, of the `stated` changes, and then, if
    `unknown`, one for each column of the chart.

    `signatures` says what each of the known states can move: by state, by side (up or down), by
    level or roughness, and by column. `overlaps` marks the stated ones that a labelled fault moves.
    """

    def __init__(
        self,
        faults: Evidence | None,
        stated: Sequence[Evidence],
        chart: Chart | None,
        *,
        unknown: bool,
        signatures: Bools,
        overlaps: Bools,
    ) -> None:
        self.faults, self.stated, self.chart, self.unknown = faults, list(stated), chart, unknown
        self.signatures, self.overlaps = signatures, overlaps
        self.warm_up = max((part.warm_up for part in self._parts), default=0)

    @cached_property
    def _parts(self) -> list[Evidence]:
        return [part for part in (self.faults, *self.stated, self.chart) if part is not None]

    @cached_property
    def _places(self) -> list[slice]:
        """Each part's share of the memory. What is left holds the offsets that were accepted."""
        ends = np.cumsum([0, *(len(part.start()) for part in self._parts)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def _needs_times(self) -> bool:  # type: ignore[override]
        return any(part._needs_times for part in self._parts)

    def start(self) -> Floats:
        offsets = np.zeros(self.chart.settings.shape[1] if self.chart else 0)
        return np.concatenate([*(part.start() for part in self._parts), offsets], dtype=float)

    def score(self, rows: Rows, memory: Floats) -> Floats:
        found, reach = [], None
        for part, place in zip(self._parts, self._places, strict=True):
            if part is self.chart:
                reach = self.chart.reach(rows, memory[place])
            elif part is self.faults and self.chart:
                moved = rows._replace(x=rows.x - memory[self._places[-1].stop :])
                found.append(part.score(moved, memory[place]))
            else:
                found.append(part.score(rows, memory[place]))
        return self.joined(np.hstack(found or [np.empty((len(rows.x), 0))], dtype=float), reach)

    def joined(self, known: Floats, reach: Floats | None) -> Floats:
        """From the evidence of the known states, which may be changed, and the chart's reach."""
        labelled = known.shape[1] - len(self.overlaps)
        if self.overlaps.any():
            most = np.where(_explained(known[:, :labelled]), _EXPLAINED, _SLOW)
            known[:, labelled:] = np.minimum(
                known[:, labelled:], np.where(self.overlaps, most, np.inf)
            )
        if not self.unknown:
            return known
        assert reach is not None
        sides = moves_of(reach, 1)
        stray = (sides & ~self.signatures.any(0)).any((1, 2))
        # Rows are novel if every known state leaves half of their moves unexplained.
        moves = sides.reshape(len(known), 4 * reach.shape[2]).astype(np.float32)
        shared = moves @ self.signatures.reshape(len(self.signatures), moves.shape[1]).T
        novel = (2 * shared <= moves.sum(1, keepdims=True)).all(1, keepdims=True)
        novel &= moves.any(1, keepdims=True) & ~_explained(known[:, labelled:])
        most = np.where(novel, np.inf, np.where(_explained(known) & ~stray, _EXPLAINED, _SLOW))
        known[:, :labelled] = np.minimum(known[:, :labelled], np.where(novel, 0, np.inf))
        return np.hstack([known, np.minimum(evidence_of(reach), most)])

    def accept(self, memory: Floats) -> None:
        # A model with a baseline learns it again. Any other is shown the rows less the move.
        shifted = self.chart and self.faults and not self.faults.warm_up
        if self.chart and shifted:
            memory[self._places[-1].stop :] += self.chart.offsets(memory[self._places[-1]])
        for part, place in zip(self._parts, self._places, strict=True):
            part.accept(memory[place])

    def _for_run_length(self, rows: float) -> Self:
        own = {key: getattr(self, key) for key in ("unknown", "signatures", "overlaps")}
        stated = [each._for_run_length(rows) for each in self.stated]
        return type(self)(self.faults, stated, self.chart, **own)

    def _impossible(self, x: Floats) -> np.ndarray | None:
        found = [own for part in self._parts if (own := part._impossible(x)) is not None]
        return np.any(found, axis=0) if found else None

    def _moved(self, memory: Floats) -> Floats | None:
        return self.chart._moved(memory[self._places[-1]]) if self.chart else None

    def _check(self, width: int) -> None:
        insist(all(isinstance(part, Evidence) for part in self._parts))
        insist(isinstance(self.chart, Chart) or not (self.chart or self.unknown))


def _explained(evidence: Floats) -> Bools:
    return np.asarray((evidence > _EXPLAINS).any(1, keepdims=True))
