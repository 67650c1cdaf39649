"""A run's events as Prefect's tasks, logs and artifacts: three tasks, however large the grid.

The run never calls Prefect. This follows it from another thread or process, so a server that is
slow or away holds up only the record.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.states import Crashed, Failed, State

from cpid._cluster.events import Event
from cpid._prefect.text import artifact_key, markdown, slug
from cpid._text import printable

Source = Callable[[], Event]
"""Waits for the next event."""


class _Replay:
    def __init__(self, name: str, source: Source) -> None:
        self._name, self._source = name, source
        self._bar: Any = None
        self.last = Event("log", "")

    def follow_step(self) -> State[Any] | None:
        """Until the next step begins or the run ends. Returns the state of a step that failed."""
        while (event := self._source()).kind not in ("step", "end"):
            with suppress(Exception):  # a later event may find the server back
                self._record(event)
        self.last = event
        return state_of(event) if event.kind == "end" else None

    def _record(self, event: Event) -> None:
        if event.kind == "log":
            get_run_logger().info("%s", printable(event.value))
        elif event.kind == "warning":
            get_run_logger().warning("%s", printable(event.value))
        elif event.kind == "page":
            kind, paragraphs, table = event.value
            create_markdown_artifact(markdown(paragraphs, table), artifact_key(self._name, kind))
        elif self._bar:
            update_progress_artifact(self._bar, 100 * event.value)
        else:
            key = artifact_key(self._name, "progress")
            self._bar = create_progress_artifact(100 * event.value, key)


def replay(name: str, source: Source) -> Event:
    """Call this inside a flow. It returns the last event."""
    replaying = _Replay(name, source)
    replaying.follow_step()
    while (began := replaying.last).kind == "step":
        step = task(name=began.value, cache_policy=NO_CACHE, persist_result=False)
        with suppress(Exception):
            step(lambda: replaying.follow_step())(return_state=True)
        if replaying.last is began:  # the task could not be started
            replaying.follow_step()
    return replaying.last


def state_of(end: Event) -> State[Any] | None:
    """None if the run completed."""
    how, message = end.value
    return None if how == "completed" else (Failed if how == "failed" else Crashed)(message=message)


def run_name(name: str, detail: str) -> str:
    """
    >>> run_name("Pump study", "s3://bucket/May.zarr")
    'pump-study-may'
    """
    return f"{slug(name)}-{slug(detail.rpartition('/')[2].removesuffix('.zarr'))}"


def replay_as_flow(name: str, store: str, source: Source) -> None:
    """For a run that no flow began. Only its names go to Prefect, never the spec."""

    @flow(name="cpid-sweep", flow_run_name=run_name(name, store), persist_result=False)
    def sweep(name: str, store: str) -> Any:
        return state_of(replay(name, source)) or store

    sweep(name, store, return_state=True)
