from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpid
import cpid.plot
from cpid._figures.geometry import TETRAHEDRON, TRIANGLE, polyhedron
from cpid._model.rule import constraints
from cpid._simulation.slices import SHARES, stop_boundary, value_slices
from tests.cases import FLAT, HIGH, LOW, problem
from tests.helpers import ROOT, beliefs, invoke, sampled, solved


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_shaded_regions_are_the_rule():
    solution, given = solved("fig3b"), plt.subplots()[1]
    assert cpid.plot.regions(solution, given) is given
    points = beliefs(solution.problem, 3000)
    inside = [patch.get_path().contains_points(points @ TRIANGLE) for patch in given.patches[:2]]
    np.testing.assert_array_equal(inside[0] + 2 * inside[1], solution.decide(points))
    dashed = next(
        line for line in given.lines if line.get_linestyle() == "--"
    ).get_xydata() @ np.linalg.inv(TRIANGLE[1:])
    assert len(dashed) == 2
    np.testing.assert_allclose(4 * dashed[:, 1], 16 * dashed[:, 0], atol=1e-9)
    assert "change at step" in given.get_legend().get_texts()[0].get_text()


@pytest.mark.acceptance
def test_the_tetrahedrons_regions_are_the_rule():
    solution = solved("fig5")
    points = beliefs(solution.problem, 1000)
    for j in range(3):
        faces, normals = polyhedron(constraints(solution._rule, 0, j), j + 1)
        inside = (points @ TETRAHEDRON @ normals.T <= (faces[:, 0] * normals).sum(1)).all(1)
        np.testing.assert_array_equal(inside, solution.decide(points) == j + 1)
    assert len(cpid.plot.regions(solution, view="posteriors").collections) == 3
    assert len(cpid.plot.regions(solution, face=(0, 1, 3), view="posteriors").patches) == 3


def shaded(ax, points):
    """The number of the contour that each point is in, from 1; or 0."""
    inside = [each.get_paths()[0].contains_points(points) for each in ax.collections]
    return np.arange(1, len(inside) + 1) @ np.array(inside)


def test_thin_regions_are_drawn_in_log_odds():
    solution = cpid.solve(problem(5000, 500), 0.02)
    ax = cpid.plot.regions(solution)
    assert ax.get_xscale() == "log"
    odds = np.exp(np.random.default_rng(0).uniform(*np.log(ax.get_xlim()), (2000, 2)))
    pi = np.insert(odds, 0, 1, axis=1)
    decisions = solution.decide(pi / pi.sum(1, keepdims=True))
    assert (shaded(ax, odds) == decisions).mean() > 0.99 and (decisions > 0).mean() > 0.15
    assert cpid.plot.value(solution).get_xscale() == "logit"


@pytest.mark.parametrize("name", ["fig3b", "m5_symbols"])
def test_the_stored_slices_are_the_rule(name):
    solution = solved(name) if name.startswith("fig") else sampled(name)
    boundary, nu = stop_boundary(solution), solution.problem.nu
    rivals = np.append([0, 0], nu[1:] / nu[1:].sum())
    sure = np.eye(len(rivals))
    far = SHARES[:, None] * rivals + (1 - SHARES[:, None]) * sure[0]
    for shift, stops in ((-1e-3, False), (1e-3, True)):
        own = boundary[0, :, None] + shift
        assert ((solution.decide(own * sure[1] + (1 - own) * far) == 1) == stops).all()
    assert solution.tuned or (boundary.max(1) <= np.array(solution.thresholds) + 1e-3).all()
    line = SHARES[:, None] * sure[2] + (1 - SHARES[:, None]) * sure[0]
    np.testing.assert_allclose(value_slices(solution)[1], solution.value(line))


def test_a_sampled_rule_with_many_alternatives():
    solution = sampled("m5_symbols")
    ax, m = cpid.plot.regions(solution), solution.problem.M
    np.testing.assert_allclose([bar.get_x() for bar in ax.patches], solution.thresholds)
    ax = cpid.plot.regions(solution, face=(0, 1, 2), view="posteriors")
    points = np.random.default_rng(0).dirichlet([0.5] * 3, 1000)
    decisions = solution.decide(np.pad(points, ((0, 0), (0, m - 2))))
    assert (shaded(ax, points @ TRIANGLE) == decisions).mean() > 0.98 and decisions.max() == 2


def test_v_and_h_with_the_threshold():
    solution = solved("shiryaev")
    ax = cpid.plot.regions(solution)
    x, v = ax.lines[1].get_data()
    np.testing.assert_allclose(v, solution.value(np.column_stack([1 - x, x])))
    assert ax.lines[2].get_xdata()[0] == pytest.approx(solution.thresholds[0])


def test_figures_of_a_sweep(small_store):
    results = cpid.open_store(small_store)
    curves = [
        line
        for line in cpid.plot.risk(results, "c").lines
        if line.get_label().startswith("false_alarm")
    ]
    np.testing.assert_array_equal([line.get_ydata() for line in curves], results.risk.T)
    np.testing.assert_array_equal(
        cpid.plot.heatmap(results, "delay", x="c").collections[0].get_array(), results.delay.T
    )
    assert [line.get_label() for line in cpid.plot.tradeoff(results).lines] == [
        "optimal",
        "posterior",
        "cusum",
    ]
    assert [ax.get_title() for ax in cpid.plot.panels(results.sel(c=1))] == [
        "false_alarm=10",
        "false_alarm=20",
    ]
    with pytest.raises(cpid.InputError, match="needs 2 different swept"):
        cpid.plot.heatmap(results.sel(c=1))


def test_operating_curves_drop_no_point_in_silence(small_store):
    results = cpid.open_store(small_store).sel(false_alarm=10).load()
    results.rule_false_alarm_rate[0, 2], results.rule_run_length[1, 1, 0] = 0, np.nan
    ax, count = cpid.plot.tradeoff(results), results.sizes["c"]
    assert [len(line.get_xdata()) for line in ax.lines] == [count] * 3 and not ax.texts
    assert ax.get_xlim()[0] < 0 == ax.lines[2].get_xdata()[0]
    assert "wrong names" in ax.get_legend().get_texts()[0].get_text()
    ax = cpid.plot.tradeoff(results, x="run_length")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), sorted(results.rule_run_length[:, 0, 0]))
    assert ax.texts[0].get_text().startswith("1 not drawn")
    repeated = xr.concat([results, results], "cusum_threshold", data_vars="all")
    line = cpid.plot.tradeoff(repeated, x="misidentification_rate").lines[0]
    assert (len(line.get_xdata()), line.get_linestyle()) == (count, "-")
    with pytest.raises(cpid.InputError, match="did you mean 'run_length'"):
        cpid.plot.tradeoff(results, x="runlength")


def test_a_sweep_of_trained_rules_is_drawn_as_its_recordings_show():
    figures = {"risk": [[3, 4], [5, 6]], "delay": [[2, 3], [4, 5]], "miss_rate": [[0, 0], [0, 0.5]]}
    figures |= dict.fromkeys(("risk_se", "delay_se", "misidentification_rate"), np.zeros((2, 2)))
    figures["false_alarm_rate"] = [[0.1, 0.01], [0.001, 0]]
    variables = {f"recorded_{key}": values for key, values in figures.items()}
    variables["status"] = np.ones((2, 2))
    results = xr.Dataset(
        {key: (("c", "p"), np.array(values, float)) for key, values in variables.items()},
        {"c": [1.0, 2], "p": [0.1, 0.2]},
    )
    assert cpid.plot.risk(results, "c").lines[0].get_ydata().tolist() == [3, 5]
    assert cpid.plot.heatmap(results).collections[0].get_array().max() == 6
    ax = cpid.plot.tradeoff(results)
    assert ax.lines[0].get_ydata().tolist() == [5, 4, 3, 2]
    assert "missed: 0% to 50%" in ax.get_legend().get_texts()[0].get_text()
    lengths = cpid.plot.tradeoff(results, x="run_length").lines[0].get_xdata()
    assert lengths.tolist() == [10, 100, 1000]


def test_labels_of_a_heat_map_do_not_collide(small_store):
    results = cpid.open_store(small_store).isel(c=[0, 1, 2] * 10)
    for c in (np.geomspace(0.0123, 0.0789, 30), [f"a long name {k}" for k in range(30)]):
        ax = cpid.plot.heatmap(results.assign_coords(c=c), x="false_alarm")
        across = cpid.plot.heatmap(results.assign_coords(c=np.geomspace(200, 900, 30)), x="c")
        for axis in (ax.yaxis, across.xaxis):
            axis.figure.draw_without_rendering()
            boxes = [label.get_window_extent() for label in axis.get_ticklabels(which="both")]
            assert len(boxes) > 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_stream_with_names_that_look_like_markup(tmp_path):
    names = ["_calm", r"$\broken{$", "<b>\x01"]
    solution = cpid.solve(
        problem(
            regimes=[
                law | {"name": name} for law, name in zip([FLAT, LOW, HIGH], names, strict=True)
            ]
        ),
        0.05,
    )
    data = pd.Series([1, 2] * 5 + [0] * 20, range(2000, 2030))
    top, bottom = cpid.plot.stream(solution, data)
    top.figure.savefig(tmp_path / "stream.svg")
    assert len(bottom.get_legend().get_texts()) == 3
    ElementTree.parse(tmp_path / "stream.svg")
    alarm = cpid.Monitor(solution).update(data)
    assert [line.get_xdata()[0] for line in top.lines[-2:]] == [alarm.change_time, alarm.time]
    cpid.plot.regions(solution).figure.savefig(tmp_path / "regions.png")


def test_the_command(tmp_path, small_store):
    for form, start, arguments in (
        ("png", b"\x89PNG", [ROOT / "sweeps" / "paper.toml", "--select", "case=fig2a"]),
        ("svg", b"<?xml", [small_store, "--kind", "heatmap"]),
        ("pdf", b"%PDF", [small_store, "--select", "c=1", "--view", "thresholds"]),
    ):
        invoke("plot", *arguments, "-o", path := tmp_path / f"figure.{form}")
        assert path.read_bytes().startswith(start)
