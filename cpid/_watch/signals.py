"""SIGTERM and Ctrl-C, put off until the state and the events agree."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Signals:
    def __init__(self) -> None:
        self.stop = 0
        """The signal that has asked for the end, if one has."""
        self.accept = False
        """Whether SIGUSR1 has asked to accept the new level."""
        self._handlers: dict[int, Any] = {}
        self._at_once = False

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGINT", "SIGUSR1"):
                if number := getattr(signal, name, 0):
                    self._handlers[number] = signal.signal(number, self._receive)

    def __exit__(self, kind: Any, *_: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self.stop and not kind:
            self._pass_on()

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For long work that changes nothing."""
        self._at_once = True
        try:
            if self.stop:
                self._pass_on()
            yield
        finally:
            self._at_once = False

    def _receive(self, number: int, _: Any) -> None:
        if number not in (signal.SIGTERM, signal.SIGINT):
            self.accept = True
            return
        again, self.stop = self.stop == number == signal.SIGINT, number
        if again or self._at_once:
            self._pass_on()

    def _pass_on(self) -> None:
        if callable(handler := self._handlers[self.stop]):
            handler(self.stop, None)
        raise KeyboardInterrupt
