"""The driver's loop never waits on the network itself. Threads do, and post the outcomes here."""

import queue
import threading
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

Outcome = Any
"""What some work returned, or the exception that it raised."""


class Inbox:
    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._context = copy_context()  # it says whether the run has been interrupted

    def post(self, action: Callable[[], None]) -> None:
        """From any thread: have the loop do this."""
        self._waiting.put(action)

    def in_background(self, work: Callable[[], Any], then: Callable[[Outcome], None]) -> None:
        """The thread is a daemon, since a call to a peer that has frozen may never return."""

        def run() -> None:
            try:
                outcome = work()
            except BaseException as error:
                outcome = error
            self.post(lambda: then(outcome))

        threading.Thread(target=self._context.copy().run, args=[run], daemon=True).start()

    def attend(self, seconds: float) -> bool:
        """Do the next action. False if none came within this time."""
        try:
            action = self._waiting.get(timeout=seconds)
        except queue.Empty:
            return False
        action()
        return True
