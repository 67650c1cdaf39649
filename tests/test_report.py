"""The report, in a real browser."""

import shutil
from contextlib import contextmanager

import pytest

import cpid
from cpid._spec.spec import Spec
from cpid._store.blocks import plan_blocks
from cpid._store.claim import claim
from cpid._store.create import create_store
from cpid._store.location import Location
from tests.cases import ENDS, FLAT, HIGH, LOW, table
from tests.helpers import invoke, small_spec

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
def opened(browser, store, tmp_path):
    """The store's report, which must make no request and log no error."""
    path, troubles = cpid.report(store, tmp_path / "report.html"), []
    assert path.stat().st_size < 15 * 10**6
    page = browser.new_context(offline=True).new_page()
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
        page.locator("input[name=c]").press("ArrowRight")
        assert page.locator("#region").screenshot() != before
        risk = float(cpid.open_store(small_store).risk.sel(c=2, false_alarm=10))
        assert f"{risk:.6g}" in page.inner_text("#figures") and "cusum" in page.inner_text("#rules")
        assert "6 of 6 simulated risks" in page.inner_text(
            "#check-verdict"
        ) and "numba_version" in page.inner_text("#provenance")
        page.select_option("#heat-options select[name=show]", "mean delay")
        assert page.locator("#thinned").is_hidden()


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
        page.select_option("#region-options select", index=3)
        page.select_option("select[name=case]", "b")
        assert "is failed" in page.text_content("#region")


def test_one_problem_on_a_line_with_no_simulation(browser, sweep, tmp_path):
    sweep({"problem": table(20, 0, [FLAT, LOW]), "simulate": {"paths": 0}})
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert (
            "announce f1" in page.text_content("#region") and page.locator("#tradeoff").is_hidden()
        )


def test_a_huge_unfinished_store_is_thinned(browser, tmp_path):
    grid = {key: {"start": 1, "stop": 2, "num": 300} for key in ("c", "false_alarm")}
    spec = Spec.load(small_spec(grid=grid, solve={"rtol": 0.5}))
    with claim(Location.of(tmp_path / "store")) as held:
        create_store(held, spec, plan_blocks(spec), {})
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert "of 300 values of c" in page.inner_text(
            "#thinned"
        ) and "is pending" in page.text_content("#region")


def test_the_size_limit_holds_whatever_the_data(small_store, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    assert invoke("report", small_store, "--output", path).stdout == f"{path}\n"
    limit = path.stat().st_size - 500
    monkeypatch.setattr("cpid._report.page._MOST_BYTES", limit)
    assert cpid.report(small_store, path).stat().st_size <= limit
