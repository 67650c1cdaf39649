"""How far a store has got, what failed, and what is damaged."""

from dataclasses import dataclass

import numpy as np

from cpid._spec.variables import DONE, FAILED, PENDING
from cpid._store.store import Damaged, Store


@dataclass(frozen=True)
class Progress:
    """Counts of configurations."""

    done: int
    failed: int
    pending: int
    unconverged: int
    capped: int
    failures: list[tuple[str, str]]
    """The first few, with their reasons."""

    @property
    def total(self) -> int:
        return self.done + self.failed + self.pending

    def lines(self) -> list[str]:
        lines = [
            f"{self.done:,} of {self.total:,} configurations done, {self.failed:,} failed, "
            f"{self.pending:,} pending"
        ]
        if self.unconverged:
            lines.append(
                f"{self.unconverged:,} did not converge; their bounds hold, but are wider than rtol"
            )
        if self.capped:
            lines.append(
                f"{self.capped:,} had simulated paths that reached max_steps; see `capped`"
            )
        lines += [f"failed: {where}: {reason}" for where, reason in self.failures]
        if self.failed > len(self.failures):
            lines.append(f"and {self.failed - len(self.failures):,} more; see the variable `error`")
        return lines


def read_progress(store: Store, most_failures: int = 10) -> Progress:
    status = store.status()
    done, failures = status == DONE, []
    for flat in np.flatnonzero(status == FAILED)[:most_failures]:
        index = tuple(map(int, np.unravel_index(flat, status.shape)))
        reason = store.read("error", tuple(slice(k, k + 1) for k in index)).item()
        failures.append((store.spec.grid.describe(index), reason))
    return Progress(
        done=int(done.sum()),
        failed=int((status == FAILED).sum()),
        pending=int((status == PENDING).sum()),
        unconverged=int((done & ~store.read("converged")).sum()),
        capped=int((done & (store.read("capped") > 0)).sum()),
        failures=failures,
    )


def damaged_blocks(store: Store) -> dict[int, str]:
    """Read every finished block, and return what is wrong with each that fails."""
    # Blocks that finish after this moment are left out: their files may not be in the listing.
    started = set(range(len(store.blocks))) - set(store.blocks.having(store.status() == PENDING))
    keys, found = store.location.keys(), {}
    for block in range(len(store.blocks)):
        try:
            if block in started:
                store.read_block(block, keys)
            elif store.chunk_key("status", block) in keys:
                store.read("status", store.blocks.region(block))
        except Damaged as damage:
            found[block] = str(damage)
    return found
