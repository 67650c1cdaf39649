import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cpid
import cpid.plot
from cpid._figures.geometry import TETRAHEDRON, TRIANGLE, polyhedron
from cpid._model.rule import constraints
from tests.cases import FLAT, HIGH, LOW, problem
from tests.helpers import ROOT, beliefs, invoke, solved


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
    assert "theta" in given.get_legend().get_texts()[0].get_text()


def test_the_tetrahedrons_regions_are_the_rule():
    solution = solved("fig5")
    points = beliefs(solution.problem, 1000)
    for j in range(3):
        faces, normals = polyhedron(constraints(solution._rule, 0, j), j + 1)
        inside = (points @ TETRAHEDRON @ normals.T <= (faces[:, 0] * normals).sum(1)).all(1)
        np.testing.assert_array_equal(inside, solution.decide(points) == j + 1)
    assert len(cpid.plot.regions(solution).collections) == 3
    assert len(cpid.plot.regions(solution, face=(0, 1, 3)).patches) == 3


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


def test_a_stream_with_names_that_look_like_markup(tmp_path):
    names = ["_calm", r"$\broken{$", "<b>"]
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
    top.figure.savefig(tmp_path / "stream.png")
    assert len(bottom.get_legend().get_texts()) == 3
    assert top.lines[-1].get_xdata()[0] == cpid.Monitor(solution).update(data).time
    cpid.plot.regions(solution).figure.savefig(tmp_path / "regions.png")


@pytest.mark.parametrize(
    ("form", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_the_command(tmp_path, small_store, form, start):
    for arguments in ([ROOT / "sweeps" / "paper.toml"], [small_store, "--kind", "heatmap"]):
        invoke("plot", *arguments, "-o", path := tmp_path / f"figure.{form}")
        assert path.read_bytes().startswith(start)
        path.unlink()
