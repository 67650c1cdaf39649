"""What several test files share."""

import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from click.testing import CliRunner
from hypothesis import strategies as st

import cpid
from cpid._cli.main import cli
from tests.cases import HIDDEN, MANY, REFERENCE, categorical, table

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "cpid"]


@cache
def solved(name):
    return cpid.solve(REFERENCE[name][0])


@cache
def sampled(name, horizon=None):
    given = (REFERENCE | MANY | HIDDEN)[name][0]
    return cpid.solve(given, 0.03, horizon, method="sampled", progress=False)


def assert_in_bracket(solution, outcome):
    assert outcome.capped == 0
    for risk, error in (
        (outcome.risk, outcome.risk_se),
        (outcome.reduced_risk, outcome.reduced_risk_se),
    ):
        slack = 4 * error + 1e-9 * solution.risk_upper
        assert solution.risk_lower - slack <= risk <= solution.risk_upper + slack


def overlap(one, other):
    return max(one.risk_lower, other.risk_lower) <= min(one.risk_upper, other.risk_upper)


@st.composite
def problems(draw, most_alternatives=3):
    """Finite alphabets, some with zero probabilities, zero costs, or p0 of 0 or 1."""
    m, symbols = draw(st.integers(1, most_alternatives)), draw(st.integers(2, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    f = rng.dirichlet(np.ones(symbols), m + 1)
    a = rng.uniform(1, 25, (m + 1, m))
    if draw(st.booleans()):
        f[(rng.random(f.shape) < 0.3) & (f < f.max(1, keepdims=True))] = 0
        a[rng.random(a.shape) < 0.1] = 0
    return cpid.Problem(
        regimes=[categorical(*law / law.sum()) for law in f],
        p0=draw(st.sampled_from([0.05, 0, 0.5, 1])),
        p=rng.uniform(0.02, 0.3),
        nu=rng.dirichlet(2 * np.ones(m)),
        c=rng.uniform(0.2, 2),
        false_alarm=a[0],
        misidentification=a[1:] * (1 - np.eye(m)),
    )


def beliefs(problem, count=300):
    return np.random.default_rng(1).dirichlet(np.full(len(problem.start), 0.7), count)


def small_spec(**more):
    return {
        "name": "small",
        "problem": table(),
        "grid": {"c": [0.5, 1, 2], "false_alarm": [10, 20]},
        "solve": {"rtol": 0.02},
        "simulate": {"paths": 500},
        "output": {"resolution": 10},
    } | more


def saved(path, spec):
    Path(path).write_text(tomli_w.dumps(spec), encoding="utf-8")
    return path


def run(*arguments, status=0, env=(), **options):
    """The real command, in a process of its own."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | dict(env),
        **options,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout.strip()


def assert_quiet(done):
    """Nothing on stderr but cpid's own progress."""
    assert [line for line in done.stderr.splitlines() if " configurations, " not in line] == []


def invoke(*arguments, **options):
    """A command in this process, which is quicker. Errors are raised."""
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False, **options)


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return found


def alive(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if is_alive(process)]


def files_in(folder):
    paths = (
        path for path in Path(folder).rglob("*") if path.is_file() and not path.name.startswith(".")
    )
    return {path.relative_to(folder): path.read_bytes() for path in paths}
