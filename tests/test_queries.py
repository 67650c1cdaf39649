import csv

import dask
import numpy as np
import pytest

import cpid
from tests.cases import table
from tests.helpers import small_spec


@pytest.fixture(scope="module")
def results(small_store):
    return cpid.open_store(small_store)


def test_best_and_pareto_agree_with_a_plain_search(results):
    rows = results[["delay", "false_alarm_rate", "risk"]].to_dataframe()
    allowed = rows[rows.false_alarm_rate <= 0.5]
    best = results.cpid.best(false_alarm_rate=0.5)
    assert (
        0 < len(allowed) < len(rows)
        and (float(best.c), float(best.false_alarm)) == allowed.delay.idxmin()
    )
    with pytest.raises(cpid.InputError, match="no finished configuration"):
        results.cpid.best(false_alarm_rate=1e-9)
    points = rows[["risk", "delay"]].to_numpy()
    unbeaten = sorted(
        point.tolist()
        for point in points
        if not ((points <= point).all(1) & (points < point).any(1)).any()
    )
    front = results.cpid.pareto("risk", "delay")
    assert np.column_stack([front.risk, front.delay]).tolist() == unbeaten and len(unbeaten) < len(
        points
    )


def test_v_at_any_belief(results):
    point = results.pi.values[25]
    np.testing.assert_allclose(results.cpid.value(point), results.V.isel(point=25))
    found, solution = (
        results.cpid.value([[0.63, 0.21, 0.16]] * 2),
        results.cpid.solution(c=1, false_alarm=20),
    )
    assert found.dims == ("c", "false_alarm", "belief")
    assert 0.97 < found.sel(c=1, false_alarm=20)[0] / solution.value([0.63, 0.21, 0.16]) <= 1
    assert solution.risk == results.risk.sel(c=1, false_alarm=20)


def test_queries_of_v_and_gamma_are_lazy(results):
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        shape, value = results.cpid.region_shape(), results.cpid.value([0.5, 0.25, 0.25])
    assert value.chunks and results.cpid.best().V.chunks and results.cpid.pareto().V.chunks
    np.testing.assert_allclose(shape.stopping_share, (results.gamma > 0).mean("point"))
    assert shape.sel(c=0.5, false_alarm=20).stopping_components == 2


def test_selections_are_checked(results):
    assert results.sel(c=2).cpid.problem(false_alarm="10") == cpid.Problem.from_dict(table(10, c=2))
    for selection, message in (
        ({"c": 3}, "c: has no value 3; choose from 0.5, 1, 2"),
        ({"cc": 1}, "did you mean 'c'"),
        ({"c": 1}, "value for false_alarm"),
    ):
        with pytest.raises(cpid.InputError, match=message):
            results.cpid.problem(**selection)


def test_a_rivals_row_has_none_of_the_optimal_rules_figures(results):
    rows = results.sel(c=1, false_alarm=20).cpid.table().set_index("rule")
    assert (rows.delay == rows.rule_delay).all() and rows.delay.is_unique
    assert (rows.empirical_risk_se == rows.rule_risk_se).all() and (rows.status == 1).all()
    only_optimal = rows[["risk", "risk_upper", "reduced_risk", "converged"]].notna()
    assert only_optimal.loc["optimal"].all() and not only_optimal.drop("optimal").any(axis=None)


def test_tables_are_tidy_and_safe_in_spreadsheets(results, sweep, cluster, tmp_path):
    assert (
        list(results.cpid.table().columns[:3]) == ["c", "false_alarm", "rule"]
        and len(results.cpid.table()) == 18
    )
    cluster.faults.order(**{"raise": [1]})
    with pytest.warns(RuntimeWarning, match="1 failed"):
        risky = sweep(small_spec(grid={}, cases=[{"name": "=1+1"}, {"name": "fails", "c": 2}]))
    risky.cpid.to_csv(tmp_path / "table.csv")
    first, second = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (
        first["case"],
        first["converged"],
        second["converged"],
        second["risk"],
        second["paths"],
    ) == ("'=1+1", "True", "", "", "")
    assert risky.cpid.best().case == "=1+1" and np.isnan(
        risky.cpid.region_shape().stopping_share[1]
    )
