"""Calibration finds the quickest rule, and says what it did to the given costs."""

import pytest

import cpid
from tests.cases import normal, problem


def _calibrate(given, **limits):
    return cpid.calibrate(given, **limits, rtol=0.02, paths=4000)


@pytest.mark.parametrize("costs", [([100, 10], [[0, 10], [100, 0]]), ([20, 0], 10)])
def test_unequal_costs_get_the_same_rule_as_equal_ones(costs):
    limits = {"false_alarm_rate": 0.05, "misidentification_rate": 0.002}
    with pytest.warns(UserWarning, match="is now one cost for all"):
        found = _calibrate(problem(*costs), **limits)
    equal = _calibrate(problem(), **limits)
    assert found.confirmed and found.problem == equal.problem and not equal.notes


def test_the_costs_of_a_rate_with_no_limit_are_kept():
    found = _calibrate(problem(50, [[0, 16], [4, 0]]), false_alarm_rate=0.05)
    assert found.problem.misidentification.tolist() == [[0, 16], [4, 0]] and not found.notes
    assert 0.045 < found.outcome.reduced_false_alarm_rate <= 0.05


def test_a_limit_that_does_not_bind_keeps_the_given_costs_if_they_add_no_delay():
    with pytest.warns(UserWarning, match="does not bind, so false_alarm is kept"):
        found = _calibrate(problem(100, 0, map(normal, (0, 40)), p0=0), false_alarm_rate=0.01)
    assert found.problem.false_alarm.tolist() == [100] and "does not bind" in repr(found)


def test_a_limit_that_does_not_bind_drops_costs_that_add_delay_and_says_so():
    with pytest.warns(UserWarning, match="misidentification falls to"):
        found = _calibrate(problem(50, 1e4), false_alarm_rate=0.1, misidentification_rate=0.6)
    slow = cpid.solve(found.problem.replace(misidentification=1e4), 0.02)
    assert found.confirmed and found.outcome.delay < 0.8 * cpid.simulate(slow, 4000).delay
