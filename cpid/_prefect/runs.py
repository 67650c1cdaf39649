"""Which flow run this is, and ending the runs that died without saying so."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from cpid._store.claim import Claim

# In the folder of a recurring experiment, while a run is at work there.
_RUNNING = ".cpid-running-"
_calls: Counter[tuple[UUID, int, str]] = Counter()


class Attempt(NamedTuple):
    key: str
    """The same in each retry of a run, and different for every other run."""
    retried: bool
    scheduled: datetime


def current_run() -> FlowRun:
    context = FlowRunContext.get()
    assert context and context.flow_run
    return context.flow_run


def outermost_run() -> FlowRun:
    run = current_run()
    with suppress(Exception), get_client(sync_client=True) as client:
        while parent := _parent(client, run):
            run = parent
    return run


def scheduled_time(outermost: FlowRun) -> datetime:
    """In UTC. Only a deployment's run has a schedule; any other is due when it is called."""
    timed = outermost if outermost.deployment_id else current_run()
    return (timed.expected_start_time or datetime.now(UTC)).astimezone(UTC)


def this_attempt(place: str) -> Attempt:
    """A subflow is made anew when its parent is retried, so it goes by its outermost parent."""
    own, outermost = current_run(), outermost_run()
    # A parent may call a subflow several times for the same place.
    _calls[outermost.id, outermost.run_count, place] += 1
    call = 1 if own is outermost else _calls[outermost.id, outermost.run_count, place]
    scheduled = scheduled_time(outermost if call == 1 else own)
    return Attempt(f"{outermost.id}/{call}", outermost.run_count > 1, scheduled)


def _parent(client: Any, run: FlowRun) -> FlowRun | None:
    """The run in whose process this one lives."""
    if run.deployment_id or not run.parent_task_run_id:
        return None
    parent: FlowRun = client.read_flow_run(client.read_task_run(run.parent_task_run_id).flow_run_id)
    return parent


@contextmanager
def marked_running(folder: Claim) -> Iterator[None]:
    """Leave a file that only a killed run fails to remove, and end the runs that left others."""
    run, name = current_run(), f"{_RUNNING}{folder.token}"
    with suppress(Exception):  # the next run tries again
        _crash_dead_runs(folder)
    since = run.state.timestamp if run.state else datetime.now(UTC)
    folder.write({name: json.dumps({"id": str(run.id), "since": since.isoformat()}).encode()})
    try:
        yield
    finally:
        with suppress(Exception):
            folder.remove([name])


def _crash_dead_runs(folder: Claim) -> None:
    """Whoever has the folder's claim knows that all the others are dead."""
    files = folder.location.files
    for name in (name for name in files.names() if name.startswith(_RUNNING)):
        left = json.loads(files.read(name))
        with get_client(sync_client=True) as client, suppress(ObjectNotFound):
            run: FlowRun | None = client.read_flow_run(left["id"])
            # One that has been set running again since then is being retried.
            while run and run.state:
                if run.state.timestamp <= datetime.fromisoformat(left["since"]):
                    crash(client, run)
                run = _parent(client, run)
        folder.remove([name])


def crash_unfinished(deployment: str) -> None:
    """For a deployment that nothing is serving, which is given as FLOW/NAME."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        own = {"deployment_id": {"any_": [client.read_deployment_by_name(deployment).id]}}
        begun = {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}}
        for run in client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(own | begun)):
            crash(client, run)


def crash(client: Any, run: FlowRun, cause: str = "Its process ended without reporting") -> None:
    """Unless it has ended already."""
    message = f"{cause}; {'Retry' if run.deployment_id else 'running it again'} resumes its store"
    if run.state and not run.state.is_final():
        client.set_flow_run_state(run.id, Crashed(message=message), force=True)
        running = {"state": {"type": {"any_": ["RUNNING"]}}, "flow_run_id": {"any_": [run.id]}}
        for step in client.read_task_runs(task_run_filter=TaskRunFilter.model_validate(running)):
            client.set_task_run_state(step.id, Crashed(message=message), force=True)
