"""The flow of `cpid run` and `run_sweep`, with a server for it and none of Prefect's noise."""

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

        from cpid._prefect.own_flow import current_server

        if context.FlowRunContext.get():
            return _run(job, current_server(), nested=True)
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
    from prefect.states import Failed

    from cpid._prefect.own_flow import OwnFlow, send_the_rest
    from cpid._prefect.runs import current_run
    from cpid._prefect.tasks import run_steps, verdict

    if trouble := server.wait():
        note(f"{trouble}; the sweep goes on, and is not recorded")
        return job.run()
    outcome: Progress | Exception | None = None

    def sweep(name: str, store: str) -> Any:
        nonlocal outcome
        try:
            with nullcontext() if nested else _watched(str(current_run().id), server):
                return verdict(outcome := run_steps(job), store)
        except Exception as error:
            return Failed(message=str(outcome := error))

    # Only the names go to Prefect, never the spec.
    names = job.spec.name, job.location.url
    try:
        OwnFlow(sweep, name="cpid-sweep", flow_run_name=run_name(*names))(*names, return_state=True)
    except Exception as error:
        note(f"Prefect raised {type(error).__name__}, so its record of this run is incomplete")
    finally:
        send_the_rest(_SECONDS_TO_CATCH_UP)
    if isinstance(outcome, Exception):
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
