"""Pages and progress bars in Prefect's UI. A server that is away holds up no task for long."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from cpid._prefect.text import markdown, slug

_SECONDS_BETWEEN_SHARES, _SECONDS_TO_SEND = 2, 10.0
_SECONDS_AFTER_SILENCE = 60
_last_silence = -float("inf")


def page(name: str, kind: str, paragraphs: Iterable[str], table: Sequence[Sequence[str]]) -> None:
    text = markdown(paragraphs, table)
    _wait_for(_aside(lambda: create_markdown_artifact(text, f"{slug(name)}-{kind}")))


@contextmanager
def progress_bar(name: str, share: Callable[[], float]) -> Iterator[None]:
    ended = threading.Event()

    def follow() -> None:
        bar: Any = None
        shown, last = None, False
        while True:
            with suppress(Exception):  # the server may be back by the next time
                if (percent := 100 * share()) != shown:
                    if bar:
                        update_progress_artifact(bar, percent)
                    else:
                        bar = create_progress_artifact(percent, f"{slug(name)}-progress")
                    shown = percent
            if last:
                return
            last = ended.wait(_SECONDS_BETWEEN_SHARES)

    follower = _aside(follow)
    try:
        yield
    finally:
        ended.set()
        _wait_for(follower)


def _aside(call: Callable[[], object]) -> threading.Thread:
    def run() -> None:
        with suppress(Exception), temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}):
            call()

    # Prefect keeps the current task and its settings in the context.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
    thread.start()
    return thread


def _wait_for(thread: threading.Thread) -> None:
    """Only briefly, if the server has just left another call unanswered."""
    global _last_silence
    silent = time.monotonic() - _last_silence < _SECONDS_AFTER_SILENCE
    thread.join(_SECONDS_TO_SEND / (10 if silent else 1))
    if thread.is_alive():
        _last_silence = time.monotonic()
