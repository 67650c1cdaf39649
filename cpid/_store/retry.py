"""Storage errors: which of them pass by themselves, and how long to wait for that."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from cpid._errors import InputError
from cpid._interrupts import stop_if_interrupted
from cpid._text import note

T = TypeVar("T")

PATIENCE_SECONDS = 120.0
_FIRST_PAUSE, _LONGEST_PAUSE, _QUIET_SECONDS = 0.1, 3.0, 5.0
# What a network file system says while its server is away.
_PASSING_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT}
# S3 asks that a conditional write which met another (409) be sent again.
_PASSING_STATUSES = {408, 409, 429, 500, 502, 503, 504}
_S3_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "fsspec", "urllib3", "http")
# A place that has never answered is more likely a mistyped endpoint than an outage.
_answered: set[str] = set()
_last_notice = -float("inf")
_patient = ContextVar("patient", default=True)


class Unreachable(InputError):
    """The storage failed, which says nothing about what it holds."""


def retrying(place: str, action: Callable[[], T]) -> T:
    """Do it again while it fails in a way that may pass. A missing file is the caller's affair."""
    start, pause = time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            result = action()
        except FileNotFoundError:
            _answered.add(place)
            raise
        except Exception as error:
            if not (isinstance(error, OSError) or _from_s3_client(error)):
                raise
            reason, waited = getattr(error, "strerror", None) or error, time.monotonic() - start
            in_time = _patient.get() and waited < PATIENCE_SECONDS
            if not (in_time and _may_pass(error, place in _answered)):
                raise Unreachable(f"{place}: {reason}") from error
            if waited > _QUIET_SECONDS:
                _notice(f"{place}: {reason}; trying again for up to {PATIENCE_SECONDS:g} s")
        else:
            _answered.add(place)
            return result
        stop_if_interrupted()
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


@contextmanager
def impatient() -> Iterator[None]:
    """For work that is not worth waiting out an outage."""
    token = _patient.set(False)
    try:
        yield
    finally:
        _patient.reset(token)


def s3_reply(error: BaseException | None) -> tuple[int, str]:
    """The HTTP status and S3's code behind an error; 0 if it is not a reply from S3."""
    while error:
        if isinstance(response := getattr(error, "response", None), dict):
            reply: dict[str, Any] = response.get("ResponseMetadata", {})
            return reply.get("HTTPStatusCode", 0), response.get("Error", {}).get("Code", "")
        error = error.__cause__
    return 0, ""


def _from_s3_client(error: Exception) -> bool:
    return type(error).__module__.partition(".")[0] in _S3_LIBRARIES


def _may_pass(error: Exception, has_answered: bool) -> bool:
    status, code = s3_reply(error)
    if status:
        return status in _PASSING_STATUSES or code == "RequestTimeout"
    if _from_s3_client(error) or isinstance(error, ConnectionError | TimeoutError):
        return has_answered
    return getattr(error, "errno", None) in _PASSING_ERRNOS


def _notice(text: str) -> None:
    """Many threads may be waiting, and one line speaks for them all."""
    global _last_notice
    if time.monotonic() - _last_notice > PATIENCE_SECONDS:
        _last_notice = time.monotonic()
        note(text)
