"""A saved rule comes back whole, and a damaged one is refused."""

import io
import json
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpid
from cpid._solver.loading import from_bytes
from tests.cases import REFERENCE, normal, problem, table
from tests.helpers import ROOT, assert_in_bracket, beliefs, invoke, sampled, saved

KINDS = {
    "mesh": lambda: cpid.solve(REFERENCE["fig2b"][0], 0.02),
    "bins": lambda: cpid.solve(problem(regimes=map(normal, (0, 1, -1))), 0.05),
    "horizon": lambda: cpid.solve(REFERENCE["fig2a"][0], 0.02, 20),
    "listed": lambda: cpid.solve(REFERENCE["fig2a"][0], 0.02, 3),
    "sampled": lambda: sampled("wear_out"),
    "sampled with a horizon": lambda: sampled("fig2b", 30),
}


@cache
def _solution(kind):
    return KINDS[kind]()


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_rule_is_the_same_rule(kind, tmp_path):
    solution = replace(_solution(kind), training="It was trained.")
    solution.save(path := tmp_path / "rule.cpid")
    loaded, points = cpid.load_solution(path), beliefs(solution.problem)
    assert (repr(loaded), loaded.problem) == (repr(solution), solution.problem)
    assert (loaded.thresholds, loaded.training) == (solution.thresholds, solution.training)
    for name in ("value", "value_lower", "decide"):
        assert (getattr(loaded, name)(points) == getattr(solution, name)(points)).all()
    assert repr(cpid.simulate(loaded, 2000)) == repr(cpid.simulate(solution, 2000))
    assert loaded._to_bytes() == path.read_bytes()
    assert solution.tuned or loaded.verify()


@pytest.mark.parametrize("kind", ["mesh", "sampled"])
def test_damage_anywhere_is_refused_or_changes_nothing(kind):
    good, rng, refused = _solution(kind)._to_bytes(), np.random.default_rng(0), 0
    ends = [*range(60), *range(len(good) - 200, len(good))]
    for place in [*ends, *rng.integers(len(good), size=60)]:
        flipped = bytearray(good)
        flipped[place] ^= 1 << rng.integers(8)
        with pytest.raises(cpid.InputError, match="rule file"):
            from_bytes(good[:place], "rule.cpid")
        try:
            assert from_bytes(bytes(flipped), "rule.cpid")._to_bytes() == good
        except cpid.InputError as error:
            refused += str(error).startswith("rule.cpid: ")
    assert refused > 100


def _edited(kind, name, change):
    """A file whose checksums are right, though one member is not."""
    source, content = zipfile.ZipFile(io.BytesIO(_solution(kind)._to_bytes())), io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for member in source.namelist():
            raw = source.read(member)
            if member == name == "cpid-rule.json":
                raw = json.dumps(json.loads(raw) | change)
            elif member == name:
                np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(raw))))
                raw = buffer.getvalue()
            archive.writestr(member, raw)
    return content.getvalue()


@pytest.mark.parametrize(
    ("kind", "name", "change", "reason"),
    [
        ("mesh", "cpid-rule.json", {"format_version": 99}, "format 99 .* upgrade"),
        ("mesh", "cpid-rule.json", {"method": "magic"}, "damaged"),
        ("mesh", "cpid-rule.json", {"horizon": -1}, "damaged"),
        ("mesh", "cpid-rule.json", {"problem": {"c": 1}}, "damaged .regimes: is required"),
        ("mesh", "spans.npy", lambda spans: spans + 10**6, "do not fit"),
        ("mesh", "corners.npy", lambda corners: corners * 1000, "do not fit"),
        ("mesh", "link.npy", lambda link: link[::-1], "tree"),
        ("mesh", "planes.npy", lambda planes: planes.astype(object), "pickle"),
        ("sampled", "weights.npy", lambda weights: weights[1:], "do not fit"),
        ("sampled", "plane.npy", lambda plane: plane * np.nan, "do not fit"),
    ],
)
def test_what_kernels_would_read_is_checked(kind, name, change, reason):
    with pytest.raises(cpid.InputError, match=reason):
        from_bytes(_edited(kind, name, change), "rule.cpid")


def test_a_law_that_is_code_cannot_be_saved(tmp_path):
    laws = [stats.rv_discrete(values=([0, 1], [q, 1 - q]))() for q in (0.3, 0.7)]
    with pytest.raises(cpid.InputError, match="holds no code"):
        cpid.solve(problem(10, 0, laws), 0.05).save(tmp_path / "rule.cpid")
    assert not list(tmp_path.iterdir())


def test_the_commands_use_a_saved_rule_with_no_solve(tmp_path, monkeypatch):
    spec, rule = saved(tmp_path / "spec.toml", {"problem": table()}), tmp_path / "rule.cpid"
    (data := tmp_path / "data.csv").write_text("x\n" + "0\n" * 40)
    first = invoke("solve", spec, "--method", "sampled", "--rtol", 0.05, "-o", rule).stdout
    assert "a confidence bracket" in first and "Wrote" in first
    with pytest.raises(cpid.InputError, match="already exists"):
        invoke("solve", spec, "-o", rule)
    monkeypatch.setattr("cpid._solver.solve.solve_quietly", lambda *_: pytest.fail("it solved"))
    assert first.startswith(invoke("solve", rule).stdout)
    alarm = cpid.Monitor(cpid.load_solution(rule)).update([0] * 40)
    assert json.loads(invoke("monitor", rule, data, "--json").stdout)["row"] == alarm.step - 1
    rule.write_bytes(rule.read_bytes()[9:])
    with pytest.raises(cpid.InputError, match="is not a rule file"):
        invoke("monitor", rule, data)


@pytest.mark.parametrize(
    ("name", "stream", "alarm", "belief", "value"),
    [
        ("sampled", [0.3, -0.8, 0.1] + [1.2] * 20, (13, 1), [0.5, 0.2, 0.1, 0.1, 0.1], 12.6413),
        ("mesh", [1, 2] + [3] * 20, (9, 2), [0.5, 0.3, 0.2], 18.091),
    ],
)
def test_files_of_format_1_keep_their_meaning(name, stream, alarm, belief, value):
    solution = cpid.load_solution(ROOT / "tests" / "data" / f"rule_v1_{name}.cpid")
    found = cpid.Monitor(solution).update(stream)
    assert (solution.method, found.step, found.decision) == (name, *alarm)
    assert solution.value(belief) == pytest.approx(value, rel=1e-5)
    assert_in_bracket(solution, cpid.simulate(solution, 5000))


@pytest.mark.parametrize("name", ["steps", "memory", "counts", "peers", "windows", "symbols"])
def test_trained_rules_of_format_1_give_the_alarms_that_they_gave(name, tmp_path):
    """Each comes with rows, the events of its own release, and a state from the 130th row."""
    zipfile.ZipFile(ROOT / "tests/data/trained_rules_v1.zip").extractall(tmp_path)
    rules = [cpid.load_solution(tmp_path / f"{name}.cpid")]
    rules += [cpid.solve(cpid.read_problem(tmp_path / "steps.toml"))] if name == "steps" else []
    rows = pd.read_csv(tmp_path / f"{name}.csv", index_col=0, parse_dates=True)
    expected = json.loads((tmp_path / f"{name}.json").read_text())

    def events(monitor, rows):
        return [[type(e).__name__, e.step, e.regime] for e in monitor.events(rows)]

    for rule in rules:
        for mode in ("hold", "restart"):
            assert events(cpid.Monitor(rule, **{mode: True}), rows) == expected[mode]
        resumed = cpid.Monitor.from_state(rule, expected["state"])
        assert events(resumed, rows[130:]) == [e for e in expected["hold"] if e[1] > 130] != []
        assert not rule.certified and "certified" not in repr(rule)
        assert cpid.backtest(rule, rows, cusum=True).alarms["columns"][0][0] in rows


@pytest.mark.parametrize(
    ("name", "method", "size", "reason"),
    [
        ("planes.npy", zipfile.ZIP_BZIP2, 10, "a method that cpid does not use"),
        ("planes.npy", zipfile.ZIP_DEFLATED, 6 * 10**7, "far more than its size explains"),
        ("spare.npy", zipfile.ZIP_DEFLATED, 10, "not those that its header lists"),
        ("planes.npy", zipfile.ZIP_STORED, 0, "do not fit"),
    ],
)
def test_nothing_is_unpacked_that_cpid_would_not_write(name, method, size, reason):
    source, content = zipfile.ZipFile(io.BytesIO(_solution("listed")._to_bytes())), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), claim)
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in set(source.namelist()) - {name}:
            archive.writestr(member, source.read(member))
        archive.writestr(name, header.getvalue() + bytes(size), method)
    with pytest.raises(cpid.InputError, match=reason):
        from_bytes(content.getvalue(), "rule.cpid")
