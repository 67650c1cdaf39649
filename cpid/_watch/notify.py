"""Sending events through Apprise. A URL may hold secrets, so it is only named by its number."""

import logging
import re
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

from cpid._errors import InputError
from cpid._text import note

_FIRST_WAIT, _LONGEST_WAIT, _LAST_TRIES = 0.5, 60.0, 4

Message = list[str]
"""Apprise's type, the title and the body."""


def services(urls: Sequence[str]) -> list[Any]:
    if not urls:
        return []
    try:
        import apprise
    except ImportError:
        raise InputError("--notify needs Apprise: pip install 'cpid[monitor]'") from None
    logging.getLogger("apprise").disabled = True  # it logs URLs
    found = [apprise.Apprise() for _ in urls]
    for number, (service, url) in enumerate(zip(found, urls, strict=True), 1):
        if not service.add(url):
            raise InputError(f"--notify: URL number {number} is not one that Apprise can use")
    return found


def message(title: str, body: str, *, alarm: bool) -> Message:
    """Apprise escapes markup. Chat services would still take some names for calls to everyone."""
    texts = (re.sub(r"@(?=everyone|here|channel|all\b)", "@\u2060", t) for t in (title, body))
    return ["failure" if alarm else "success", *texts]


class Sender(threading.Thread):
    """Delivers to one service in order, and tries again for as long as the monitor runs."""

    def __init__(self, service: Any, number: int, unsent: deque[Message]) -> None:
        super().__init__(daemon=True)
        self._service, self._number, self._unsent = service, number, unsent
        self._ending, self.tries_left = threading.Event(), _LAST_TRIES
        self.start()

    def run(self) -> None:
        wait = _FIRST_WAIT
        while self.tries_left > 0 and (not self._ending.is_set() or self._unsent):
            if not self._unsent:
                self._ending.wait(0.05)
            elif self._deliver(*self._unsent[0]):
                self._unsent.popleft()
                wait = _FIRST_WAIT
            else:
                if wait == _FIRST_WAIT:
                    note(f"warning: --notify: URL number {self._number} took no delivery; retrying")
                if self._ending.wait(wait):
                    self.tries_left -= 1
                    threading.Event().wait(_FIRST_WAIT * (self.tries_left > 0))
                wait = min(2 * wait, _LONGEST_WAIT)

    def end(self) -> None:
        """Let it stop when all is sent, or after a few more failures."""
        self._ending.set()

    def _deliver(self, kind: str, title: str, body: str) -> bool:
        try:
            return bool(self._service.notify(body, title, kind, body_format="text"))
        except Exception:  # its text may hold the URL
            return False
