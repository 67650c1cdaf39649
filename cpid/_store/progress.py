"""How far a store has got, what failed, and what is damaged."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cpid._spec.spec import Spec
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
    doubtful: int = 0
    """Trained rules with a fault that they cannot find, or a limit that they do not meet."""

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
        if self.doubtful:
            lines.append(
                f"warning: {self.doubtful:,} missed a fault or a limit in training; see the "
                "variable `training_problems`"
            )
        lines += [f"failed: {where}: {reason}" for where, reason in self.failures]
        if self.failed > len(self.failures):
            lines.append(f"and {self.failed - len(self.failures):,} more; see the variable `error`")
        return lines


def read_progress(store: Store, most_failures: int = 10) -> Progress:
    status = store.status()
    failures = []
    for flat in np.flatnonzero(status == FAILED)[:most_failures]:
        index = tuple(map(int, np.unravel_index(flat, status.shape)))
        reason = store.read("error", tuple(slice(k, k + 1) for k in index)).item()
        failures.append((store.spec.grid.describe(index), reason))
    return count_progress(
        store.spec, lambda n: status if n == "status" else store.read(n), failures
    )


def count_progress(
    spec: Spec, read: Callable[[str], np.ndarray], failures: list[tuple[str, str]]
) -> Progress:
    """`read` gives a variable's values."""
    status = read("status")
    done = status == DONE
    unconverged = capped = outside = np.zeros(status.shape, bool)
    if not spec.trained:
        unconverged, capped = done & np.logical_not(read("converged")), done & (read("capped") > 0)
    if spec.follows_model:
        low, high = read("risk_lower"), read("risk_upper")
        for name in ("empirical_risk", "reduced_risk"):
            risk, slack = read(name), _IMPLAUSIBLE * read(f"{name}_se") + 1e-9 * high
            outside = outside | (np.maximum(low - risk, risk - high) > slack)
    return Progress(
        done=int(done.sum()),
        failed=int((status == FAILED).sum()),
        pending=int((status == PENDING).sum()),
        unconverged=int(unconverged.sum()),
        capped=int(capped.sum()),
        implausible=int((done & ~capped & outside).sum()),
        failures=failures,
        doubtful=int((done & (read("training_problems") != "")).sum()) if spec.trained else 0,
    )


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
