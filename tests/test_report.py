"""The report, in a real browser."""

import shlex
import shutil
from contextlib import ExitStack, chdir, contextmanager
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpid
from cpid._results.dataset import select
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


@pytest.fixture(scope="module")
def small_page(browser, small_store, tmp_path_factory):
    """Loading a page is slow, so tests share one. It is made from a relative path."""
    with ExitStack() as stack:
        with chdir(small_store.parent):
            folder = tmp_path_factory.mktemp("report")
            page = stack.enter_context(opened(browser, small_store.name, folder))
        yield page


@pytest.fixture
def page(small_page):
    go(small_page, "")
    return small_page


def go(page, settings):
    page.goto(f"{page.url.partition('#')[0]}#{settings}")


def test_a_control_changes_the_picture_and_the_figures(page, small_store):
    go(page, "rule.c=1.0&rule.false_alarm=10.0")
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
    page.select_option("select[name='heat.show']", "delay")
    assert page.locator("#thinned").is_hidden()
    assert "the largest posterior" in page.inner_text("#rule-meanings")
    assert "A false alarm counts as 0" in page.inner_text("#measures")


def selection(page):
    """The configuration that the page hands over. Its title, controls and commands must agree."""
    commands = {each.text_content() for each in page.locator(".command").all()}
    assert len(commands) == 1
    words = shlex.split(commands.pop())
    chosen = dict(word.split("=", 1) for flag, word in pairwise(words) if flag == "--select")
    title = page.text_content("#best-title").replace("\xa0", " ")
    for name, value in chosen.items():
        control = page.locator(f"#controls [name={name}]")
        label = control.get_attribute("aria-valuetext") or control.locator(":checked").inner_text()
        assert label == value.removesuffix(".0") and f"{name} = {label}" in title
    return chosen


def shown(page):
    """All that the page's controls and texts say."""
    values = page.evaluate("[...document.querySelectorAll('input, select')].map((e) => e.value)")
    return values, page.inner_text("#answer"), page.inner_text("#figures-section")


def coordinates(configuration):
    return {dim: str(x.item()) for dim, x in configuration.coords.items() if not x.dims}


def dot(page, n):
    return page.locator(f"#tradeoff [data-rule='{n}']").last


def test_a_click_on_a_dot_picks_its_rule_whatever_the_limits(page, small_store):
    results = cpid.open_store(small_store)
    limit = np.median(results.reduced_false_alarm_rate.values)
    best = coordinates(results.cpid.best("delay", reduced_false_alarm_rate=limit))
    page.fill("input[name=false_alarm_rate]", str(100 * limit))
    assert "3 of 6 meet" in page.inner_text("#best") and selection(page) == best
    star = page.locator("#tradeoff [data-rule]:not([data-rule=''])").last
    picked = []
    for n in (1, 4):
        dot(page, n).click()
        wanted = results.isel(c=n // 2, false_alarm=n % 2)
        assert selection(page) == coordinates(wanted)
        is_beyond = bool(wanted.reduced_false_alarm_rate > limit)
        assert ("breaks your limit" in page.inner_text("#answer")) == is_beyond
        picked.append(is_beyond)
    assert picked == [False, True]
    page.click("#select-best")
    assert selection(page) == best
    page.press("#tradeoff", "Home")
    rates = []
    for _ in range(6):
        rates.append(float(select(results, selection(page)).reduced_false_alarm_rate))
        page.keyboard.press("ArrowRight")
    assert rates == sorted(results.reduced_false_alarm_rate.values.ravel())
    star.click()
    assert selection(page) == best and page.inner_text("#best-title").startswith("Best")
    page.select_option("select[name='only.c']", "0.5")
    dot(page, 4).click()
    assert selection(page) == coordinates(results.isel(c=2, false_alarm=0))
    assert "not among the values" in page.inner_text("#answer")
    assert page.get_by_role("slider", name="false_alarm").count() == 1


def test_a_limit_is_read_as_meant_or_refused_aloud(page):
    field = page.locator("input[name=false_alarm_rate]")
    field.fill("12")
    field.press_sequentially(",5")
    answers = {page.inner_text("#answer")}
    for text in ("12.5", " 12.5 %", "1.25e1"):
        field.fill(text)
        answers.add(page.inner_text("#answer"))
    field.fill("")
    assert len(answers) == 1 and page.inner_text("#answer") not in answers
    for text in ("five", "-1", "1,000", "101", "1 2", "%"):
        field.fill(text)
        assert f"“{text}”" in page.inner_text("#answer") and not selection(page)
    field.fill("0")
    assert "No configuration" in page.inner_text("#answer") and not selection(page)


def wander(page, actions, best):
    """Act at random. Back, Forward and a reload must then each show what was shown before."""
    rng, trail = np.random.default_rng(0), [(page.url, shown(page))]
    for k in rng.permutation(2 * len(actions)):
        actions[k % len(actions)](rng)
        page.evaluate("document.activeElement.blur()")
        chosen = selection(page)
        if "rule." not in page.url:
            assert chosen == best()
        if page.url != trail[-1][0]:
            trail.append((page.url, shown(page)))
    assert len(trail) > len(actions)
    page.reload()
    for url, before in trail[:0:-1]:
        assert (page.url, shown(page)) == (url, before)
        page.go_back()
    assert shown(page) == trail[0][1]
    page.go_forward()
    assert shown(page) == trail[1][1]


def best_of(results, page, only, goal, **limits):
    """By `best`, from what the page's controls hold. A limit has its control and its factor."""
    value = page.input_value(f"select[name='only.{only}']")
    typed = {key: page.input_value(f"input[name={name}]") for key, (name, _) in limits.items()}
    most = {key: float(text) * limits[key][1] for key, text in typed.items() if text}
    try:
        return coordinates(select(results, {only: value} if value else {}).cpid.best(goal, **most))
    except cpid.InputError:
        return {}


def test_any_sequence_of_actions_can_be_undone_and_shared(page, small_store):
    results = cpid.open_store(small_store).compute()
    limits = {"reduced_false_alarm_rate": ("false_alarm_rate", 0.01), "delay": ("delay", 1)}
    actions = [
        lambda rng: page.fill("input[name=false_alarm_rate]", str(rng.integers(5, 40))),
        lambda rng: page.fill("input[name=delay]", str(rng.integers(2, 9))),
        lambda rng: page.select_option("select[name='only.c']", index=int(rng.integers(4))),
        lambda rng: page.press("#controls input[name=c]", rng.choice(["Home", "End"])),
        lambda rng: dot(page, rng.choice([1, 4])).click(),
        lambda rng: page.select_option("select[name=view]", index=int(rng.integers(1, 4))),
    ]
    wander(page, actions, lambda: best_of(results, page, "c", "delay", **limits))
    go(page, "rule.c=7&rule.false_alarm=10.0")
    assert "rule.c=7" in page.inner_text("#strays") and not selection(page)


@pytest.mark.acceptance
def test_on_recordings_it_leads_with_them_and_shows_the_alarms(browser, sweep, tmp_path):
    pumps = shutil.copytree(ROOT / "sweeps" / "pumps", tmp_path / "pumps")
    data = {"train": f"{pumps}/old_*.csv", "test": f"{pumps}/new_*.csv", "label": "state"}
    grid = {"run_length": [20, 200, 20_000], "misidentification_rate": [0.02, 0.2]}
    results = sweep({"data": data | {"before": "ok"}, "train": {}, "grid": grid}).compute()
    (pumps / "new_11.csv").unlink()
    limits = {name: (name, 1) for name in ("recorded_false_alarms", "recorded_delay")}
    with opened(browser, tmp_path / "store", tmp_path, width=360) as page:
        assert "best of 6 looks better than it is" in page.inner_text("#luck")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.locator("#region").is_hidden() and "R*" not in page.inner_text("body")
        assert "gone or changed" in page.inner_text("#recordings-help")
        actions = [
            lambda rng: page.fill("input[name=recorded_false_alarms]", str(rng.integers(1, 99))),
            lambda rng: page.select_option("[name='only.run_length']", index=int(rng.integers(4))),
            lambda rng: page.press("#tradeoff", rng.choice(["Home", "End"])),
        ]
        wander(page, actions, lambda: best_of(results, page, "run_length", None, **limits))
        go(page, "only.run_length=20.0&recorded_false_alarms=")
        chosen = select(results, selection(page))
        traces = page.evaluate("byId('recordings').data.flatMap((trace) => trace.text ?? [])")
        alarms = chosen.cpid.alarms()
        assert (alarms.verdict == "false").any()
        assert sorted(traces) == sorted(f"row {a.row}: {a.regime}" for a in alarms.itertuples())
        command = shlex.split(page.text_content("#command").replace("rule.cpid", f"{tmp_path}/r"))
        invoke(*command[1:])
    rule = cpid.load_solution(tmp_path / "r")
    replayed = cpid.backtest(rule, pumps / "new_08.csv", label="state", before="ok")
    assert replayed.false_alarms == chosen.recording_false_alarms[0]


@pytest.mark.acceptance
def test_a_model_on_recordings_with_the_simulations_axes(browser, sweep, tmp_path):
    x = np.random.default_rng(0).poisson(np.repeat([3, 6], [200, 50]))
    rows = pd.DataFrame({"x": x, "state": np.repeat(["f0", "f1"], [200, 50])})
    rows.to_csv(tmp_path / "a.csv", index=False)
    regimes = [{"family": "poisson", "rate": rate} for rate in (3, 6)]
    grid = {"c": [1, 4], "seed": [1, 2], "truth_f1_rate": [5, 6], "cusum_threshold": [2, 3, 4]}
    data = {"test": str(tmp_path / "a.csv"), "label": "state"}
    results = sweep(small_spec(problem=table(50, 0, regimes), grid=grid, data=data))
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert "of 2 meet" in page.inner_text("#best") and "rows" in page.inner_text("#best")
        page.select_option("select[name=on]", "simulated paths")
        assert "steps" in page.inner_text("#best") and page.locator("#luck").is_hidden()
        page.select_option("select[name='only.truth_f1_rate']", "all")
        assert "easiest stream" in page.inner_text("#answer")
        assert "may really do better" in page.inner_text("#noise")
        chosen = selection(page)
        del chosen["cusum_threshold"]
        curve = select(results, chosen).rule_delay.sel(rule="cusum")
        np.testing.assert_allclose(page.evaluate("byId('rules-tradeoff').data[1].y"), curve, 1e-6)


def test_the_copied_command_works_twice_from_any_folder(page, small_store, tmp_path, monkeypatch):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    monkeypatch.chdir(tmp_path)
    for key in ("Home", "End"):
        page.press("#tradeoff", key)
        page.locator("#answer").get_by_role("button", name="Copy", exact=True).click()
        page.get_by_role("button", name="Copied").wait_for()
        invoke(*shlex.split(page.evaluate("navigator.clipboard.readText()"))[1:])
        wanted = select(cpid.open_store(small_store), selection(page))
        assert cpid.load_solution("rule.cpid").risk == wanted.risk


@pytest.mark.acceptance
def test_a_dataset_or_a_selection_has_a_report(browser, small_store, tmp_path):
    results = cpid.open_store(small_store)
    part = results.sel(false_alarm=20).where(results.c < 2).transpose("rule", "point", ...)
    part["rule_risk"] = part.risk * xr.DataArray([1, 0.5, 2], dims="rule")
    part.encoding = {}
    with opened(browser, part, tmp_path) as page:
        assert "2 of 3 configurations done" in page.inner_text("#summary")
        page.fill("input[name=false_alarm_rate]", "")
        code = page.text_content("#command").replace("rule.cpid", str(tmp_path / "rule.cpid"))
        exec(code, {"results": results})
        risk = cpid.load_solution(tmp_path / "rule.cpid").risk
        assert risk == results.risk.sel(c=1, false_alarm=20) and f"{risk:.6g}" in shown(page)[2]
        # The first usual rule was made to seem better than the optimum.
        lucky, worse = page.locator("#rules tr").all_inner_texts()[2:]
        assert "by chance" in lucky and "costs more" in worse
        assert "is noise" in page.inner_text("#noise")
    for bad, fault in (
        (results[["risk"]], "lacks"),
        (results.cpid.pareto(), "has the dimension configuration"),
        (results.isel(decision=0), "has only a part of decision"),
        (results.isel(c=[]), "has no value of c"),
    ):
        with pytest.raises(cpid.InputError, match=fault):
            cpid.report(bad, tmp_path / "bad.html")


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
        assert "or announces another" in page.inner_text("#region-help")


def test_a_store_of_format_1(browser, tmp_path):
    with opened(browser, ROOT / "tests" / "data" / "store_v1.zip", tmp_path) as page:
        page.select_option("select[name=view]", "thresholds")
        assert "from 0." in page.text_content("#region")


def test_names_stay_text_and_failures_are_listed(browser, sweep, cluster, tmp_path):
    regimes = [FLAT | {"name": ATTACK}, LOW | {"name": "<a href='x'>low</a>"}, HIGH, ENDS]
    for k in (2, 3):
        regimes[k] = regimes[k] | {"name": f"the bearing of the main pump no. {k} runs far too hot"}
    cluster.faults.order(**{"raise": [1]})
    with pytest.warns(RuntimeWarning):
        sweep(
            small_spec(
                name=ATTACK,
                problem=table(regimes=regimes),
                grid={},
                cases=[{"name": ATTACK}, {"name": "b", "c": 2}],
                solve={"rtol": 0.2},
            )
        )
    with opened(browser, tmp_path / "store", tmp_path) as page:
        assert page.inner_text("h1") == ATTACK and page.locator("img, b, main a").count() == 0
        assert "<a href='x'>low</a>" in page.text_content(
            "#region"
        ) and "<b>told</b> to fail" in page.inner_text("#failures")
        page.select_option("select[name=view]", "thresholds")
        labels = page.locator("#region .ytick").all_text_contents()
        assert "2" in labels[1] and "3" in labels[2]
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


def unfinished(table, store):
    spec = Spec.load(table)
    with claim(Location.of(store)) as held:
        create_store(held, spec, plan_blocks(spec), {})
    return cpid.open_store(store)


def test_one_position_of_axes_that_move_together(tmp_path):
    spec = small_spec(zip={"pair": {"p": [0.02, 0.05], "nu_1": [0.3, 0.6]}})
    results = unfinished(spec, tmp_path / "store")
    text = cpid.report(results.sel(pair=1), tmp_path / "report.html").read_text("utf-8")
    assert "p=0.05" in text and "p=0.02" not in text and "--select pair=1" in text


@pytest.mark.acceptance
def test_a_huge_unfinished_store_is_thinned(browser, tmp_path):
    grid = {key: {"start": 1, "stop": 2, "num": 300} for key in ("c", "false_alarm")}
    unfinished(small_spec(grid=grid, solve={"rtol": 0.5}), tmp_path / "store")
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
