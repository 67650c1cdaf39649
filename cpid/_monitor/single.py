"""A short way for one number at a time, which skips the reading of a batch."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from cpid._evidence import thresholds
from cpid._evidence.protocol import Evidence, Rows
from cpid._jit import entry_point
from cpid._monitor import kernel
from cpid._monitor.observations import clocks_of_one
from cpid._monitor.solved import NO_TRACE, SolvedBelief
from cpid._monitor.stream import Stream

Quick = Callable[[Any, Any], Any]
"""Takes a number and its time. Returns whether a verdict is due, or None if it did not take it."""

_NUMBERS = (float, int, np.float64, np.int64)
_MOST_LABELS = 1000


def one_at_a_time(stream: Stream) -> tuple[Quick, tuple[type, ...]]:
    """The function, and the types that it serves, which may be none."""
    plan, belief = stream.plan, stream.belief
    if plan.dimension == 1 and not (plan.symbols or stream.silence):
        if not isinstance(belief, SolvedBelief):
            return _trained(stream), _NUMBERS
        if not (plan.model or belief.at_once) and len(belief.watch.laws.kernel):
            return _solved(belief), _NUMBERS
    return lambda x, time: None, ()


def _solved(belief: SolvedBelief) -> Quick:
    one, own, counters = np.zeros((1, 1)), belief.watch, belief.counters
    watch, verdict = entry_point(kernel.watch, own, one, NO_TRACE), kernel.VERDICT

    def take(x: Any, time: Any) -> Any:
        if time is not None or x != x:
            return None
        one[0, 0] = x
        return counters[verdict] if watch(own, one, NO_TRACE) else None

    return take


def _trained(stream: Stream) -> Quick:
    detector, belief, memory = stream.plan.detector, stream.belief, stream.memory
    assert detector
    model, rule, odds, counters = detector.model, detector.packed, belief.memory, belief.counters
    untimed, timed = Rows.untimed(one := np.zeros((1, 1))), Rows(one, np.zeros(1), np.zeros(1))
    watch = entry_point(thresholds.watch, rule, odds, counters, np.zeros((1, 1)))
    score, step, verdict = model.score, thresholds.STEP, thresholds.VERDICT
    impossible = type(model)._impossible is not Evidence._impossible and model._impossible
    own, needs_times = not model._kind.startswith("user."), model._needs_times

    def take(x: Any, time: Any) -> Any:
        one[0, 0] = x
        if x - x or (impossible and (bad := impossible(one)) is not None and bad[0]):
            return None
        if time is None:
            if needs_times:
                return None
            evidence = score(untimed, memory)
        elif isinstance(time, datetime.datetime) and time == time:
            timed.seconds[0], timed.local[0] = clocks_of_one(time, detector.zone)
            evidence = score(timed, memory)
            if len(stream.labels) > _MOST_LABELS:
                stream.labels = {k: stream.labels.get(k) for k in belief.change_steps()}
            stream.labels[int(counters[step]) + 1] = time
        else:
            return None
        watch(rule, odds, counters, evidence if own else stream.plan.inputs(evidence))
        return counters[verdict]

    return take
