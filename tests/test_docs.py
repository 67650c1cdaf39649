"""The manual: its examples run as written, its recipes work, and its site builds."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import cpid
import cpid.accessor
import cpid.plot
from tests.helpers import ROOT, invoke, python
from tests.test_package import LAYERS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The other pages' examples take several seconds each, so they are among the long tests.
QUICK = {"ideas", "monitoring", "python"}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?<!,)"


def blocks(page):
    """Each block's language and code, and the text block that follows it at once, if any."""
    return FENCE.findall(page.read_text("utf-8"))


def examples(page):
    """Commands that install cpid are left to CI. A TOML block counts if it names its file."""
    return [
        (kind, code, printed)
        for kind, code, printed in blocks(page)
        if kind == "python"
        or (kind == "sh" and not re.search(r"^(pip|make|git) ", code, re.M))
        or (kind == "toml" and code.startswith("# "))
    ]


def matches(expected, printed):
    """Spacing is free, `...` is any text, and numbers may differ by 5%."""
    parts = re.split(rf"(\.\.\.|{NUMBER}|\s+)", expected.strip())
    free = (
        ".*?" if part == "..." else r"\s*" if part.isspace() else re.escape(part) for part in parts
    )
    is_number = [bool(re.fullmatch(NUMBER, part)) for part in parts]
    pattern = "".join(f"({NUMBER})" if n else each for n, each in zip(is_number, free, strict=True))
    if not (found := re.fullmatch(pattern, printed.strip(), re.S)):
        return False
    wanted = [part for part, n in zip(parts, is_number, strict=True) if n]
    got, wanted = ([float(x.replace(",", "")) for x in each] for each in (found.groups(), wanted))
    return got == pytest.approx(wanted, rel=0.05)


def test_printed_output_is_really_compared():
    assert matches("risk  2.50\n...\ndone, 1,000", "risk 2.53\nmore\nlines\ndone, 1,000\n")
    assert not matches("risk 2.5", "risk 2.9") and not matches("risk 2.5", "cost 2.5")


def in_a_shell(code):
    done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def in_this_process(code, scheduler):
    """Lines that each call cpid. Starting Python, workers and Prefect for each would be slow."""
    printed = ""
    for line in code.splitlines():
        program, *words = in_a_shell(rf"printf '%s\n' {line}").splitlines()
        assert program == "cpid"
        done = invoke(*words, *["--scheduler", scheduler, "--no-prefect"] * (words[0] == "run"))
        assert done.exit_code == 0, done.output
        printed += done.stdout
    return printed


def follow(page, folder, monkeypatch, run):
    shutil.copytree(ROOT / "sweeps", folder / "sweeps")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for kind, code, printed in examples(page):
        if kind == "python":
            exec(code, names)
        elif kind == "toml":
            name, continued, _ = code.splitlines()[0][2:].partition(", continued")
            with Path(name.split()[0]).open("a" if continued else "w", encoding="utf-8") as file:
                file.write(code)
        else:
            output = run(code)
            assert not printed or matches(printed, output), output


@pytest.mark.filterwarnings("ignore::cpid.ModelWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.acceptance] * (page.stem not in QUICK))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    follow(page, tmp_path, monkeypatch, in_a_shell)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_first_examples_run_on_workers_at_hand(page, cluster, tmp_path, monkeypatch):
    follow(ROOT / page, tmp_path, monkeypatch, partial(in_this_process, scheduler=cluster.address))


def test_the_readme_and_the_site_list_every_page():
    readme, site = ((ROOT / name).read_text("utf-8") for name in ("README.md", "mkdocs.yml"))
    table = readme.partition("## Manual")[2]
    for name in (page.name for page in PAGES[1:]):
        assert f"](docs/{name})" in table and f"- {name}\n" in site


def public_callables():
    """Functions, and the methods of classes, by name. Users never call a result's constructor."""
    found = {name: getattr(cpid, name) for name in cpid.__all__}
    for module in (cpid.plot, cpid.accessor):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, each in found.items():
        if inspect.isfunction(each) or each in (cpid.Problem, cpid.Monitor):
            yield name, each
        if inspect.isclass(each):
            own = (key for key in vars(each) if not key.startswith("_"))
            members = ((f"{name}.{key}", getattr(each, key)) for key in own)
            yield from ((key, member) for key, member in members if inspect.isroutine(member))


def test_every_public_function_gives_its_parameters_its_result_and_an_example():
    lacking = []
    for name, function in public_callables():
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        wanted = [rf"^    \**{key}: " for key in signature.parameters if key != "self"]
        wanted += ["^Returns:"] * (signature.return_annotation is not None)
        wanted += [r"^Examples:\n    >>> "]
        lacking += [f"{name}: {part}" for part in wanted if len(re.findall(part, text, re.M)) != 1]
    assert lacking == []
    reference = (ROOT / "docs" / "reference" / "python.md").read_text("utf-8")
    assert set(cpid.__all__) - set(re.findall(r"::: cpid\.(\w+)", reference)) == {"__version__"}


def test_the_diagram_has_the_layers_that_are_enforced():
    (diagram,) = (code for _, code, _ in blocks(ROOT / "docs/contributing.md") if "_jit" in code)
    drawn = [line.split("|")[1].split() for line in diagram.splitlines() if line.count("|") == 2]
    assert drawn[::-1] == [[*LAYERS[0][:3], "..."], *LAYERS[1:]]


@pytest.mark.acceptance
def test_the_contributors_recipes(tmp_path):
    page = blocks(ROOT / "docs" / "contributing.md")
    family, variable = (code for kind, code, _ in page if kind == "py")
    package = shutil.copytree(ROOT / "cpid", tmp_path / "cpid")
    (package / "_model" / "families" / "geometric.py").write_text(family)
    path, entry = package / "_spec" / "variables.py", '    "error": '
    path.write_text(path.read_text().replace(entry, variable + entry))
    code = """if True:
        import numpy as np
        import cpid
        rng = np.random.default_rng(0)
        data = {"slow": rng.geometric(0.2, 500), "fast": rng.geometric(0.7, 500)}
        problem = cpid.fit(data, family="geometric")
        spec = {"problem": problem.to_dict(), "grid": {"c": [1, 2]}, "simulate": {"paths": 2000}}
        results = cpid.run_sweep(spec, "store", workers=1, prefect=False)
        assert (results.bracket_gap == results.risk_upper - results.risk_lower).all()
        rule = results.cpid.best("bracket_gap").cpid.solution()
        print(problem.regimes[1].family, cpid.Monitor(rule).update([1] * 30).regime)
    """
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert python(code, cwd=tmp_path, env=env) == "geometric fast"


@pytest.mark.acceptance
def test_the_site_has_its_reference_and_refuses_a_broken_link(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    for name in ("README.md", "LICENSE", "mkdocs.yml"):
        shutil.copy(ROOT / name, tmp_path)

    def build():
        command = [sys.executable, "-m", "mkdocs", "build", "-f", tmp_path / "mkdocs.yml"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert (done := build()).returncode == 0, done.stderr
    reference = tmp_path / "site" / "reference"
    assert "--retry-failed" in (reference / "commands.html").read_text("utf-8")
    assert 'id="cpid.Monitor.update"' in (reference / "python.html").read_text("utf-8")
    with (tmp_path / "README.md").open("a") as readme:
        readme.write("\n[a link](docs/ideas.md#nowhere)\n")
    assert (done := build()).returncode and "#nowhere" in done.stderr
