"""Flows that end well when Prefect's server has gone away.

Tasks never wait for the server. A flow does as it ends: it tries for minutes, and then raises
in place of giving its result. So these try the server first, and give up only the record.
"""

import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import wraps
from typing import Any

from prefect import Flow
from prefect.context import FlowRunContext
from prefect.events.worker import EventsWorker
from prefect.exceptions import Abort
from prefect.states import Completed, State

from cpid._prefect.server import Server
from cpid._text import note

_SECONDS_TO_CANCEL = 3
# False in a deployment's run, whose record is its only result and so is worth the wait.
_called = ContextVar("called", default=False)


class _ServerAway(Abort):
    """The one way out of a flow that does not call the server. It carries the flow's outcome."""


class OwnFlow(Flow[..., Any]):
    def __init__(self, body: Callable[..., Any], **options: Any) -> None:
        @wraps(body)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            outcome = None
            try:
                return (outcome := body(*args, **kwargs))
            except BaseException as error:
                outcome = error
                raise
            finally:
                if _called.get() and (trouble := current_server().trouble()):
                    raise _ServerAway(trouble, outcome)

        super().__init__(guarded, persist_result=False, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        token = _called.set(True)
        try:
            return super().__call__(*args, **kwargs)
        except _ServerAway as away:
            trouble, outcome = away.args
        finally:
            _called.reset(token)
        send_the_rest(0)
        note(f"{trouble}, so Prefect's record of this run is incomplete; the store is not affected")
        if isinstance(outcome, BaseException):
            raise outcome
        state = outcome if isinstance(outcome, State) else Completed(data=outcome)
        if kwargs.get("return_state"):
            return state
        return state.result() if state.is_failed() else state.data

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """A spec's tables may hold secrets, or be more than Prefect takes, so they stay here."""
        tables = {"spec": "<mapping>"} if isinstance(parameters.get("spec"), Mapping) else {}
        return super().serialize_parameters(parameters | tables)


def current_server() -> Server:
    context = FlowRunContext.get()
    assert context
    return Server(str(context.client.api_url))


def send_the_rest(seconds: float) -> None:
    """Python cannot exit while Prefect has events or logs to send, and it tries each in turn."""
    if FlowRunContext.get():  # they belong to a flow that is still running
        return
    # Prefect has no public way to give up on them. Without this one, exiting is only slower.
    services = list(getattr(EventsWorker, "_instances", {}).values())
    senders = [task for service in services if (task := getattr(service, "_task", None))]
    EventsWorker.drain_all(timeout=seconds)
    deadline = time.monotonic() + _SECONDS_TO_CANCEL
    while (
        senders := [each for each in senders if not each.done()]
    ) and time.monotonic() < deadline:
        for sender in senders:  # again and again, as it would wait to close its connection
            sender.get_loop().call_soon_threadsafe(sender.cancel)
        time.sleep(0.1)
