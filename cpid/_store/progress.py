"""How far a store has got, what failed, and what is damaged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cpid._spec.variables import DONE, FAILED, PENDING
from cpid._store.store import Damaged, Store

_IMPLAUSIBLE = 5  # standard errors


@dataclass(frozen=True)
class Progress:
    """Counts of configurations."""

    done: int
    failed: int
    pending: int
    unconverged: int
    capped: int
    implausible: int
    """Those with a simulated risk far outside its bracket."""
    failures: list[tuple[str, str]]
    """The first few, with their reasons."""

    @property
    def total(self) -> int:
        return self.done + self.failed + self.pending

    def cautions(self) -> list[str]:
        """About configurations that are done."""
        lines = []
        if self.unconverged:
            lines.append(
                f"{self.unconverged:,} did not converge; their bounds hold, but are wider than rtol"
            )
        if self.capped:
            lines.append(
                f"{self.capped:,} had simulated paths that reached max_steps; see `capped`"
            )
        if self.implausible:
            lines.append(
                f"warning: {self.implausible:,} had a simulated risk over {_IMPLAUSIBLE} standard "
                "errors outside the bracket; the likely cause is a costly error too rare to have "
                "been drawn, so raise simulate.paths"
            )
        return lines

    def lines(self) -> list[str]:
        lines = [
            f"{self.done:,} of {self.total:,} configurations done, {self.failed:,} failed, "
            f"{self.pending:,} pending",
            *self.cautions(),
        ]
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
    capped = done & (store.read("capped") > 0)
    return Progress(
        done=int(done.sum()),
        failed=int((status == FAILED).sum()),
        pending=int((status == PENDING).sum()),
        unconverged=int((done & ~store.read("converged")).sum()),
        capped=int(capped.sum()),
        implausible=int((done & ~capped & _outside_bracket(store)).sum()),
        failures=failures,
    )


def _outside_bracket(store: Store) -> np.ndarray:
    outside = np.zeros(store.blocks.shape, bool)
    # Under another truth, the bracket is not that of the simulated risk.
    if store.spec.plan and store.spec.simulate.truth is None:
        low, high = store.read("risk_lower"), store.read("risk_upper")
        for name in ("empirical_risk", "reduced_risk"):
            risk, slack = store.read(name), _IMPLAUSIBLE * store.read(f"{name}_se") + 1e-9 * high
            outside |= np.maximum(low - risk, risk - high) > slack
    return outside


def damaged_blocks(store: Store, among: Iterable[int] | None = None) -> dict[int, str]:
    """Read the finished blocks, or those `among` some, and say what is wrong with any that fail."""
    # Blocks that finish after this moment are left out: their files may not be in the listing.
    started = set(range(len(store.blocks))) - set(store.blocks.having(store.status() == PENDING))
    keys, found = store.location.files.keys(), {}
    for block in range(len(store.blocks)) if among is None else among:
        try:
            if block in started:
                store.read_block(block, keys)
            elif store.chunk_key("status", block) in keys:
                store.read("status", store.blocks.region(block))
        except Damaged as damage:
            found[block] = str(damage)
    return found
