"""Limits on a solve, counted in operations and bytes so that every machine stops alike."""

from dataclasses import dataclass

from cpid._progress import Ticker

MAX_MEMORY = 1.2
MAX_WORK = 40.0


@dataclass
class Budget:
    """`max_memory` is in gigabytes, and `max_work` in billions of operations of about 1 ns."""

    max_memory: float = MAX_MEMORY
    max_work: float = MAX_WORK
    work: float = 0.0
    ticker: Ticker | None = None
    status: str = "solving"
    """What the ticker shows whenever work is charged."""

    def spend(self, operations: float) -> None:
        self.work += operations * 1e-9
        if self.ticker:
            self.ticker.show(f"{self.status}; {self.work / self.max_work:.0%} of max_work is spent")

    @property
    def left(self) -> float:
        return self.max_work - self.work
