"""The flow of `cpid run` and `run_sweep`, which ends well whatever becomes of Prefect's server.

Tasks never wait for the server, but a flow does as it begins and ends. So the server is tried
first both times, and if it is away, only the record is given up.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from typing import Any

from cpid._cluster.job import Job
from cpid._prefect.server import OwnServer, Server
from cpid._prefect.text import run_name
from cpid._store.progress import Progress
from cpid._text import note

_SECONDS_TO_CATCH_UP = 30


def run_as_flow(job: Job) -> Progress:
    """As a subflow, if this is called inside a flow."""
    with ExitStack() as stack:
        # The server takes longest to load, so it starts before Prefect can say if it is needed.
        named = os.environ.get("PREFECT_API_URL") or "prefect" in sys.modules
        own = None if named else stack.enter_context(closing(OwnServer()))
        job.start_workers()
        _import_prefect()
        from prefect import context

        if around := context.FlowRunContext.get():
            return _run(job, Server(str(around.client.api_url)), nested=True)
        if context.get_settings_context() is context.GLOBAL_SETTINGS_CONTEXT:
            stack.enter_context(context.root_settings_context())  # as the environment is now
        if api := context.get_settings_context().settings.api.url:
            server = Server(api)
            if own:
                own.close()
        else:
            server = own = own or stack.enter_context(closing(OwnServer()))
            own.serve()
        with server.in_use(), _quiet():
            return _run(job, server, nested=False)


def _run(job: Job, server: Server, *, nested: bool) -> Progress:
    from prefect import flow
    from prefect.exceptions import Abort
    from prefect.states import Failed

    from cpid._prefect.runs import current_run
    from cpid._prefect.tasks import run_steps, verdict

    if trouble := server.wait():
        note(f"{trouble}; the sweep goes on, and is not recorded")
        return job.run()
    outcome: Progress | BaseException | None = None

    # Only the names go to Prefect, never the spec.
    @flow(
        name="cpid-sweep",
        flow_run_name=run_name(job.spec.name, job.location.url),
        persist_result=False,
    )
    def sweep(name: str, store: str) -> Any:
        nonlocal outcome, trouble
        try:
            with nullcontext() if nested else _watched(str(current_run().id), server):
                outcome = run_steps(job)
        except BaseException as error:
            outcome = error
        if trouble := server.trouble():
            raise Abort(trouble)  # the one way out of a flow that does not call the server
        if isinstance(outcome, Progress):
            return verdict(outcome, store)
        if isinstance(outcome, Exception):
            return Failed(message=str(outcome))
        raise outcome

    try:
        sweep(job.spec.name, job.location.url, return_state=True)
    except (Abort, Exception) as error:
        trouble = trouble or f"Prefect raised {type(error).__name__}"
    finally:
        if not nested:
            _send_the_rest(0 if trouble else _SECONDS_TO_CATCH_UP)
    if trouble:
        note(f"{trouble}, so Prefect's record of this run is incomplete; the store is not affected")
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome or job.run()


@contextmanager
def _watched(run: str, server: Server) -> Iterator[None]:
    from prefect.settings import get_current_settings

    with subprocess.Popen(
        [sys.executable, "-P", "-m", "cpid._prefect.watchdog", run],
        stdin=subprocess.PIPE,
        stdout=server.lifeline or subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | get_current_settings().to_environment_variables(exclude_unset=True),
        start_new_session=True,  # it must outlive whatever ends the driver
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()


def _send_the_rest(seconds: float) -> None:
    """Python cannot exit while Prefect has events or logs to send, and it tries each in turn."""
    from prefect.events.worker import EventsWorker

    # Prefect has no public way to give up on them. Without this one, exiting is only slower.
    services = list(getattr(EventsWorker, "_instances", {}).values())
    senders = [task for service in services if (task := getattr(service, "_task", None))]
    EventsWorker.drain_all(timeout=seconds)
    for sender in senders:
        for delay in (0, 0.5):  # the second cuts short the closing of its connection
            (loop := sender.get_loop()).call_soon_threadsafe(loop.call_later, delay, sender.cancel)


def _import_prefect() -> None:
    """Importing it sets up the whole program's logging, which is not cpid's to change."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    import prefect.main  # noqa: F401

    for handler in set(root.handlers) - set(handlers):
        logging.getLogger("prefect").addHandler(handler)
    for handler in handlers:
        if isinstance(handler, logging.FileHandler):
            handler.mode = "a"  # it has been closed, and with "w" would never open again
    root.handlers = handlers
    root.setLevel(level)


@contextmanager
def _quiet() -> Iterator[None]:
    """Unless the user asks for Prefect's logs, they go to its server alone."""
    names = () if "PREFECT_LOGGING_LEVEL" in os.environ else ("prefect", "prefect._internal")
    before = [(log, log.handlers, log.propagate) for log in map(logging.getLogger, names)]
    loud, logging.raiseExceptions = logging.raiseExceptions, not names
    for log, *_ in before:
        log.handlers, log.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        logging.raiseExceptions = loud
        for log, handlers, propagate in before:
            log.handlers, log.propagate = handlers, propagate
