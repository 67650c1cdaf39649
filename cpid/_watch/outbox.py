"""Events on their way out.

A state is saved with the events that are not yet out, and again once they are. So whenever the
process dies, the next run has each of them, and repeats at most those that were going out.
"""

import json
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from cpid._text import note, write_text
from cpid._watch import notify
from cpid._watch.events import Fields, in_words
from cpid._watch.live import is_ready
from cpid._watch.settings import Settings
from cpid._watch.signals import Signals

_SAVE_EVERY = 5.0
"""Seconds, while rows come and nothing happens."""


class Outbox:
    def __init__(self, settings: Settings, signals: Signals, saved: Mapping[str, Any]) -> None:
        self._settings, self._signals = settings, signals
        self._lines = deque(map(str, saved.get("unprinted", ())))
        self._unsent = [deque(own) for own in saved.get("unsent", ())]
        self._unsent += [deque() for _ in settings.notify[len(self._unsent) :]]
        self._coming: list[notify.Message] = []
        self._senders: list[notify.Sender] = []
        self._saved_at, self._cost, self._saved_unsent = time.monotonic(), 0.0, self.unsent
        self._broken, self.was_behind = False, bool(self._lines)
        """Whether the last run left events to print."""
        self.changed = False
        """Whether the state differs from the file's."""

    @property
    def unsent(self) -> int:
        return sum(map(len, self._unsent))

    def start(self, services: list[Any]) -> None:
        pairs = enumerate(zip(services, self._unsent, strict=False), 1)
        self._senders = [notify.Sender(service, k, unsent) for k, (service, unsent) in pairs]

    def add(self, event: Fields, source: str, *, columns: bool) -> None:
        settings, alarm = self._settings, "regime" in event
        words = in_words(event, columns=columns) if settings.notify or not settings.as_json else ""
        self._lines.append(json.dumps(event) if settings.as_json else words)
        if settings.notify:
            title = f"cpid: {'alarm' if alarm else 'recovery'} in {source}"
            self._coming.append(notify.message(title, f"{words} [{event['id']}]", alarm=alarm))
        self.changed = True

    def flush(self, state: Callable[[], dict[str, Any]], *, now: bool = False) -> None:
        """Unless it must be `now`, saving a large state takes only a small share of the time."""
        since, news = time.monotonic() - self._saved_at, self._lines or self._coming
        urgent = news or self.unsent != self._saved_unsent
        due = self.changed and since > max(_SAVE_EVERY, 20 * self._cost)
        if not (due or ((urgent or (now and self.changed)) and (now or since > 4 * self._cost))):
            return
        start, current = time.monotonic(), state() if self._settings.state else {}
        self._save(current)
        self._cost = time.monotonic() - start
        for unsent in self._unsent[: len(self._senders)]:
            unsent.extend(self._coming)
        self._coming = []
        if news:
            try:
                self._print()
            finally:
                self._save(current)

    def close(self, state: Callable[[], dict[str, Any]]) -> None:
        """Give deliveries their last tries, which a signal cuts short."""
        try:
            self.flush(state, now=True)
        finally:
            for sender in self._senders:
                sender.end()
            for sender in self._senders:
                while sender.is_alive():
                    sender.tries_left *= not self._signals.stop
                    sender.join(0.05)
            if self.unsent != self._saved_unsent and not self.changed:
                self._save(state() if self._settings.state else {})
        if self.unsent:
            fate = f"are kept in {self._settings.state}" if self._settings.state else "are lost"
            note(f"warning: {self.unsent:,} notification(s) were not delivered, and {fate}")

    def _print(self) -> None:
        while self._lines and not self._broken:
            if self._settings.state and not is_ready(sys.stdout, to_write=True):
                if self._signals.stop:
                    return
                continue
            try:
                sys.stdout.write(f"{self._lines[0]}\n")
                sys.stdout.flush()
            except OSError:
                with suppress(OSError):  # or Python would try this line again as it exits
                    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                self._broken = True
                raise
            self._lines.popleft()

    def _save(self, state: dict[str, Any]) -> None:
        unsent, senders = [list(own.copy()) for own in self._unsent], len(self._senders)
        count = sum(map(len, unsent)) + senders * len(self._coming)
        if path := self._settings.state:
            unsent = [own + self._coming * (k < senders) for k, own in enumerate(unsent)]
            outbox = {"unprinted": list(self._lines), "unsent": unsent}
            write_text(path, json.dumps(state | {"outbox": outbox}))
        self.changed, self._saved_at, self._saved_unsent = False, time.monotonic(), count
