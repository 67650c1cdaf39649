"""The flags of `cpid monitor` that say how to watch."""

from collections.abc import Sequence
from typing import NamedTuple


class Settings(NamedTuple):
    restart: bool = False
    hold: bool = False
    skip_impossible: bool = False
    by: str | None = None
    silence: str | None = None
    state: str | None = None
    adopt: bool = False
    accept: bool = False
    accept_stream: Sequence[str] = ()
    lag: int = 0
    follow: bool = False
    notify: Sequence[str] = ()
    metrics: str | None = None
    as_json: bool = False

    @property
    def resumes(self) -> bool:
        """Whether another input may follow this one."""
        return bool(self.state or self.follow)
