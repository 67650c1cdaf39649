"""The order of a clock's times, its gaps and its repeats, gathered a block at a time."""

from dataclasses import dataclass

import numpy as np

from cpid._data.account import counted
from cpid._data.times import DAY, HOUR, MINUTE, SECOND
from cpid._types import Floats, Ints

_FIRST_STEPS = 1000


@dataclass
class Tally:
    """How often something happened, on which line first, and how often in autumn's extra hour."""

    count: int = 0
    line: int = 0
    in_autumn: int = 0

    def add(self, happened: np.ndarray, lines: Ints) -> None:
        if count := int(np.count_nonzero(happened)):
            self.count, self.line = self.count + count, self.line or int(lines[happened.argmax()])


class Timeline:
    def __init__(self) -> None:
        self.rises, self.falls, self.repeats = Tally(), Tally(), Tally()
        self.days_fall_and_hours_rise = True
        self.ends = np.nan, np.nan
        self._steps = np.empty(0)
        """The sizes of the first steps, which tell the usual one."""
        self._gaps, self._longest, self._usual, self._gap = 0, (0.0, 0), 0.0, np.inf
        self._last: dict[str, float] = {}

    @property
    def direction(self) -> int:
        """1 if the times only fall as summer time ends, -1 for the reverse, and otherwise 0."""
        odd = self.odd
        return (1 if odd is self.falls else -1) * (odd.count == odd.in_autumn)

    @property
    def odd(self) -> Tally:
        """The steps that go against the order of most."""
        return self.falls if self.falls.count <= self.rises.count else self.rises

    @property
    def is_even(self) -> bool:
        """Whether there are more than twelve steps, and no gap."""
        return len(self._steps) > 12 and self._longest[0] < 1.2 * self._usual

    def add(self, ticks: Floats, lines: Ints, streams: np.ndarray | None = None) -> None:
        """With `streams`, a step is from the row before in the same stream."""
        if (absent := np.isnan(ticks)).any():
            streams = streams if streams is None else streams[~absent]
            ticks, lines = ticks[~absent], lines[~absent]
        if not len(ticks):
            return
        first, last = self.ends
        self.ends = ticks[0] if np.isnan(first) else first, ticks[-1]
        steps = np.diff(ticks, prepend=last)
        if streams is not None:
            for k, (stream, tick) in enumerate(zip(streams, ticks.tolist(), strict=True)):
                steps[k], self._last[stream] = tick - self._last.get(stream, np.nan), tick
        self.rises.add(steps > 0, lines)
        self.falls.add(steps < 0, lines)
        self.repeats.add(steps == 0, lines)
        for tally, sign in ((self.rises, 1), (self.falls, -1)) if self.odd.count else ():
            own = np.flatnonzero(sign * steps > 0)[:100]
            tally.in_autumn += len(own := own[_in_autumn(ticks[own], steps[own])])
            steps[own] = 0  # no gap
        if self.days_fall_and_hours_rise:
            days = np.diff(np.floor(ticks / DAY), prepend=np.floor(last / DAY))
            self.days_fall_and_hours_rise = not ((days > 0) | ((days == 0) & (steps < 0))).any()
        sizes = np.fmax(np.abs(steps, out=steps), 0, out=steps)
        self._longest = max(self._longest, (sizes.max(), -int(lines[sizes.argmax()])))
        if len(self._steps) < _FIRST_STEPS and sizes.any():
            self._steps = np.append(self._steps, sizes[sizes > 0])[:_FIRST_STEPS]
            self._usual = usual = np.sort(self._steps)[(len(self._steps) - 1) // 2]
            # Where steps are regular, one missing row is a gap. Months count as regular.
            self._gap = usual * (1.5 if np.mean(abs(self._steps / usual - 1) < 0.15) >= 0.5 else 10)
        self._gaps += int(np.count_nonzero(sizes > self._gap))

    def gaps(self, *, dated: bool) -> str:
        """In words; empty if there are none."""
        (longest, line), count = self._longest, max(self._gaps, 1)
        usual, most = (_span(step) if dated else f"{step:g}" for step in (self._usual, longest))
        return bool(longest > self._gap) * (
            f"{counted(count, 'gap')} in time, {'the longest ' * (count > 1)}of {most} before line "
            f"{-line} (a usual step is {usual}; a gap counts as one step)"
        )


def _in_autumn(ticks: Floats, steps: Floats) -> np.ndarray:
    """Which steps stay within an hour of a weekend's night, when summer time may end."""
    month = ticks.clip(0, 1e17).astype("M8[us]").astype("M8[M]").astype(int) % 12 + 1
    night = np.isin((ticks // HOUR + 1) % 168, range(72, 77))  # 1970 began on a Thursday
    same = ticks // HOUR == (ticks - steps) // HOUR
    return np.asarray(night & same & np.isin(month, (3, 4, 9, 10, 11)))


def _span(ticks: float) -> str:
    units = (DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")
    size, name = next((unit for unit in units if ticks >= unit[0]), units[-1])
    number = f"{ticks / size:.3g}" if ticks < 100 * size else f"{ticks / size:,.0f}"
    return f"{number} {name}{'s' * (number != '1')}"
