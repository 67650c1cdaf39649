"""Values that were computed or published elsewhere."""

import numpy as np
import pytest
from scipy import stats

import cpid
from cpid._model.lattice import lattice
from cpid._results.shape import RegionShape
from tests.cases import REFERENCE, normal
from tests.helpers import assert_in_bracket, beliefs, solved


@pytest.mark.parametrize("name", REFERENCE)
def test_the_bracket_overlaps_the_reference_and_holds_the_rules_risk(name):
    (problem, lower, upper), solution = REFERENCE[name], solved(name)
    assert solution.converged and solution.certified and not solution.tuned
    assert solution.risk_lower <= upper and lower <= solution.risk_upper
    assert solution.risk_upper - solution.risk_lower <= 1e-3 * solution.risk_upper
    assert solution.risk_lower <= solution.value(problem.start) <= solution.risk_upper
    assert_in_bracket(solution, cpid.simulate(solution, 10_000 if "rare" in name else 100_000))


@pytest.mark.parametrize("name", ["fig2a", "fig4b", "rare_1e-4", "hypothesis_test"])
def test_v_is_accurate_where_the_start_never_leads(name):
    solution = solved(name)
    points = beliefs(solution.problem, 3000)
    gaps = solution.value(points) - solution.value_lower(points)
    assert gaps.min() >= 0
    assert gaps.max() < 0.02 * max(solution.risk, solution.value(points).mean())


@pytest.mark.parametrize("resolution", [100, 200])
@pytest.mark.parametrize(
    ("name", "components"),
    [
        ("fig2a", (1, 1)),
        ("fig2b", (1, 1)),
        ("fig3a", (2, 1)),
        ("fig3b", (2, 1)),
        ("fig4a", (2, 1)),
        ("fig4b", (1, 2)),
    ],
)
def test_the_regions_have_the_papers_components(name, components, resolution):
    assert RegionShape(2, resolution)(solved(name).decide(lattice(2, resolution)))[:2] == components


def test_quantecons_wald_friedman_example():
    solution = cpid.solve(
        cpid.Problem.hypothesis_test(
            [stats.beta(1, 1), stats.beta(9, 9)], c=0.2, misidentification=2
        )
    )
    assert solution.risk == pytest.approx(0.5995, abs=4e-4)
    high, other = solution.thresholds
    assert (1 - other, high) == pytest.approx((0.21, 0.73), abs=0.02)
    assert solution.decide(
        [[q, 1 - q] for q in (1 - other - 1e-6, 1 - other + 1e-6, high - 1e-6, high + 1e-6)]
    ).tolist() == [2, 0, 0, 1]


def _usual(shift, rule, threshold, **options):
    solution = cpid.solve(cpid.Problem.shiryaev(normal(0), normal(shift), p=0.01, c=0.02), 0.01)
    return cpid.compare_rules(solution, {rule: threshold}, 30_000, **options).sel(rule=rule)


@pytest.mark.parametrize(
    ("shift", "true_shift", "rule", "threshold", "published", "rounding"),
    [
        (
            0.1,
            0.1,
            "shiryaev_roberts",
            94.34,
            [100.28, 72.32],
            0.005,
        ),  # Moustakides, Polunchenko and Tartakovsky, 2009
        (1, 1, "shiryaev_roberts", 390, [697, 10.4], [0.5, 0.05]),  # Knoth, 2006
        (1, 1.5, "cusum", 3, [117.59, 3.75], 0.005),  # Brook and Evans, 1972
    ],
)
def test_published_run_lengths(shift, true_shift, rule, threshold, published, rounding):
    found = _usual(shift, rule, threshold, truth=[normal(0), normal(true_shift)])
    assert (found.run_length_se < 0.01 * found.run_length).all()
    assert (np.abs(found.run_length - published) <= 4 * found.run_length_se + rounding).all()


@pytest.mark.parametrize(
    ("threshold", "false_alarms", "delay"), [(0.8, 0.122533, 6.91876), (0.99, 0.0056165, 13.98133)]
)
def test_shiryaevs_rule_matches_the_integral_equation(threshold, false_alarms, delay):
    found = _usual(1, "shiryaev", threshold)
    assert abs(found.false_alarm_rate - false_alarms) <= 4 * found.false_alarm_rate_se
    assert abs(found.delay - delay) <= 4 * found.delay_se
