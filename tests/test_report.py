"""The report, in a real browser."""

import shlex
import shutil
from contextlib import contextmanager

import numpy as np
import pytest

import cpid
from cpid._spec.spec import Spec
from cpid._store.blocks import plan_blocks
from cpid._store.claim import claim
from cpid._store.create import create_store
from cpid._store.location import Location
from tests.cases import ENDS, FLAT, HIGH, LOW, table
from tests.helpers import ROOT, invoke, small_spec

ATTACK = "</script><img src=x onerror=console.error(1)>{{js}}"


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-background-networking", "--disable-quic"]
        )


@contextmanager
def opened(browser, store, tmp_path, width=1280):
    """The store's report, which must make no request and log no error."""
    path, troubles = cpid.report(store, tmp_path / "report.html"), []
    assert path.stat().st_size < 15 * 10**6
    page = browser.new_context(offline=True, viewport={"width": width, "height": 800}).new_page()
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on(
        "request",
        lambda request: (
            request.url.startswith(("data:", path.as_uri())) or troubles.append(request.url)
        ),
    )
    page.goto(path.as_uri())
    yield page
    assert troubles == []
    page.close()


def test_a_control_changes_the_picture_and_the_figures(browser, small_store, tmp_path):
    with opened(browser, small_store, tmp_path) as page:
        before = page.locator("#region").screenshot()
        page.locator("#controls input[name=c]").press("ArrowRight")
        assert page.locator("#region").screenshot() != before
        risk = float(cpid.open_store(small_store).risk.sel(c=2, false_alarm=10))
        assert f"{risk:.6g}" in page.inner_text("#figures") and "cusum" in page.inner_text("#rules")
        assert "6 of 6 simulated risks" in page.inner_text(
            "#check-verdict"
        ) and "numba_version" in page.inner_text("#provenance")
        # The rules are compared like with like.
        rates = page.evaluate("byId('rules-tradeoff').data.map((trace) => trace.x)")
        bars = page.evaluate("byId('rules-difference').data.map((trace) => trace.error_y.array)")
        along = cpid.open_store(small_store).sel(false_alarm=10).transpose("rule", ...)
        np.testing.assert_allclose(rates, along.rule_false_alarm_rate, rtol=1e-6)
        np.testing.assert_allclose(bars, 2 * along.rule_risk_paired_se[1:], rtol=0.06)
        page.select_option("#heat-options select[name=show]", "delay")
        assert page.locator("#thinned").is_hidden()


def test_the_best_within_limits_comes_with_a_command_that_saves_it(browser, small_store, tmp_path):
    results = cpid.open_store(small_store)
    with opened(browser, small_store, tmp_path) as page:
        page.fill("input[name=false_alarm_rate]", "0")
        assert "No configuration" in page.inner_text("#answer")
        limit = np.median(results.reduced_false_alarm_rate.values)
        page.fill("input[name=false_alarm_rate]", str(100 * limit))
        assert "3 of 6 meet" in page.inner_text("#best")
        invoke(*shlex.split(page.text_content("#best-command"))[1:-1], tmp_path / "rule.cpid")
        best = results.cpid.best("delay", reduced_false_alarm_rate=limit)
        assert cpid.load_solution(tmp_path / "rule.cpid").risk == best.risk
        page.select_option("#filters select[name=c]", "0.5")
        assert "of 2 meet" in page.inner_text("#best")


def test_thin_regions_get_log_odds_and_a_phone_shows_it_all(browser, sweep, tmp_path):
    sweep(small_spec(problem=table(5000, 500), grid={"c": [1, 300]}, simulate={"paths": 20_000}))
    with opened(browser, tmp_path / "store", tmp_path, width=360) as page:
        assert "odds of f1 to f0" in page.text_content("#region")
        x, y = np.array(page.evaluate("[byId('region').data[0].x, byId('region').data[0].y]"))
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.locator("#controls input").press("ArrowRight")
        assert "odds" not in page.text_content("#region")
    solution = cpid.open_store(tmp_path / "store").cpid.solution(c=1)
    for shift, decision in ((-0.15, 0), (0.15, 1)):
        pi = np.exp([0 * x, x + shift, y]).T[x < x.max()]
        assert (solution.decide(pi / pi.sum(1, keepdims=True)) == decision).all()


@pytest.mark.acceptance
def test_many_alternatives_with_hidden_states(browser, sweep, tmp_path):
    regimes = [{"family": "poisson", "rate": 3 + k} for k in range(22)]
    regimes[1] = {"family": "poisson", "states": {"rate": [1, 2]}, "advance": 0.1}
    spec = {"problem": table(50, 20, regimes), "solve": {"rtol": 0.3}, "simulate": {"paths": 0}}
    thresholds = sweep(spec).threshold.values
    with opened(browser, tmp_path / "store", tmp_path, width=360) as page:
        drawn = np.array(page.evaluate("byId('region').data[0].base"))
        np.testing.assert_allclose(1 / (1 + np.exp(-drawn)), thresholds, atol=1e-3)
        assert "to state 1: 0.1" in page.inner_text("#model")
        assert "confidence bracket" in page.inner_text("#figures")
        page.select_option("select[name=view]", "log-odds")
        page.select_option("select[name=alternative]", "f7")
        assert "odds of f7 to f0" in page.text_content("#region")


def test_a_store_of_format_1(browser, tmp_path):
    with opened(browser, ROOT / "tests" / "data" / "store_v1.zip", tmp_path) as page:
        page.select_option("select[name=view]", "thresholds")
        assert "from 0." in page.text_content("#region")


def test_names_stay_text_and_failures_are_listed(browser, sweep, cluster, tmp_path):
    regimes = [FLAT | {"name": ATTACK}, LOW | {"name": "<a href='x'>low</a>"}, HIGH, ENDS]
    cluster.faults.order(**{"raise": [1]})
    with pytest.warns(RuntimeWarning):
        sweep(
            small_spec(
                name=ATTACK,
                problem=table(regimes=regimes),
                grid={},
                cases=[{"name": ATTACK}, {"name": "b"}],
                solve={"rtol": 0.2},
            )
        )
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert page.inner_text("h1") == ATTACK and page.locator("img, b, main a").count() == 0
        assert "<a href='x'>low</a>" in page.text_content(
            "#region"
        ) and "<b>told</b> to fail" in page.inner_text("#failures")
        page.select_option("select[name=view]", "posteriors")
        page.select_option("select[name=between]", index=3)
        assert shlex.split(page.text_content("#command"))[4] == f"case={ATTACK}"
        page.select_option("#controls select[name=case]", "b")
        assert "is failed" in page.text_content("#region")


@pytest.mark.acceptance
def test_one_problem_on_a_line_with_no_simulation(browser, sweep, tmp_path):
    sweep({"problem": table(20, 0, [FLAT, LOW]), "simulate": {"paths": 0}})
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert (
            "announce f1" in page.text_content("#region") and page.locator("#tradeoff").is_hidden()
        )


@pytest.mark.acceptance
def test_a_huge_unfinished_store_is_thinned(browser, tmp_path):
    grid = {key: {"start": 1, "stop": 2, "num": 300} for key in ("c", "false_alarm")}
    spec = Spec.load(small_spec(grid=grid, solve={"rtol": 0.5}))
    with claim(Location.of(tmp_path / "store")) as held:
        create_store(held, spec, plan_blocks(spec), {})
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert "of 300 values of c" in page.inner_text(
            "#thinned"
        ) and "is pending" in page.text_content("#region")


@pytest.mark.acceptance
def test_the_size_limit_holds_whatever_the_data(small_store, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    assert invoke("report", small_store, "--output", path).stdout == f"{path}\n"
    limit = path.stat().st_size - 500
    monkeypatch.setattr("cpid._report.page._MOST_BYTES", limit)
    assert cpid.report(small_store, path).stat().st_size <= limit
