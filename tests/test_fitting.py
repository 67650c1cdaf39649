"""From data to a calibrated rule."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpid
from tests.cases import FLAT, LOW, normal, problem, table
from tests.helpers import invoke, saved

pytestmark = pytest.mark.filterwarnings("error::cpid.ModelWarning")


@pytest.mark.parametrize(
    ("laws", "options"),
    [
        ([stats.norm(0, 2), stats.norm(3, 1)], {}),
        ([stats.poisson(3), stats.poisson(1)], {}),
        ([stats.bernoulli(0.2), stats.bernoulli(0.6)], {}),
        ([stats.binom(8, 0.2), stats.binom(8, 0.6)], {"family": "binomial", "trials": 8}),
        ([stats.expon(scale=2), stats.expon()], {"family": "exponential"}),
        ([stats.gamma(2), stats.gamma(5, scale=2)], {"family": "gamma"}),
        ([stats.beta(2, 3), stats.beta(5, 1)], {"family": "beta"}),
        (
            [
                stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]),
                stats.multivariate_normal([2, 0]),
            ],
            {},
        ),
    ],
)
def test_fit_recovers_each_family(laws, options):
    fitted = cpid.fit(
        {
            name: law.rvs(20_000, random_state=k)
            for k, (name, law) in enumerate(zip("ab", laws, strict=True))
        },
        **options,
    )
    for found, true in zip(fitted.regimes, problem(1, 0, laws).regimes, strict=True):
        assert found.family == true.family
        for key, value in true._keys().items():
            np.testing.assert_allclose(getattr(found, key), value, rtol=0.05, atol=0.03)


def test_a_label_column_with_text_symbols_becomes_a_spec(tmp_path):
    rng = np.random.default_rng(0)
    lights = [
        *rng.choice(["red", "green"], 200, p=[0.8, 0.2]),
        *rng.choice(["green", "amber"], 200),
    ]
    frame = pd.DataFrame({"Light": lights, "State": ['worn "out"'] * 200 + ["None"] * 200})
    fitted = cpid.fit(frame, label="state", before="none", output=tmp_path / "spec.toml")
    assert fitted.names == ("None", 'worn "out"') and fitted.regimes[1].symbols == (
        "amber",
        "green",
        "red",
    )
    assert 0 < fitted.regimes[1].probs[0] < 0.01
    assert (
        cpid.Problem.from_dict(tomllib.loads((tmp_path / "spec.toml").read_text())["problem"])
        == fitted
    )
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert (
        invoke("fit", tmp_path / "data.csv", "--label", "2", "--before", "None").stdout
        == (tmp_path / "spec.toml").read_text()
    )
    assert (
        "worn"
        in invoke(
            "monitor", tmp_path / "spec.toml", tmp_path / "data.csv", "--column", "light"
        ).stdout
    )
    with pytest.raises(cpid.InputError, match="already exists"):
        invoke("fit", tmp_path / "data.csv", "--label", "2", "-o", tmp_path / "spec.toml")


NOISE = np.random.default_rng(0).normal(size=(2, 500))


@pytest.mark.parametrize(
    ("after", "doubt"),
    [
        (NOISE[1].cumsum(), "b shows autocorrelation"),
        (np.full(50, 3.5), "b has zero variance"),
        (NOISE[1, :5] + 9, r"b has too few rows \(5\)"),
        (NOISE[1], "a and b cannot be told apart"),
    ],
)
def test_doubts(after, doubt):
    with pytest.warns(cpid.ModelWarning, match=doubt):
        cpid.fit({"a": NOISE[0], "b": after})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": NOISE[0]}, {}, "one regime only"),
        ({"a": NOISE[0], "b": [1.0]}, {}, "b: needs at least 2"),
        ({"a": NOISE[0], "b": [1, np.inf]}, {}, "b: row 1 holds an infinite"),
        ({"a": NOISE[0], "b": NOISE[1]}, {"family": "poisson"}, "impossible under a poisson"),
        ({"a": NOISE[0], "b": NOISE.T}, {}, "b: has 2 observed columns"),
    ],
)
def test_data_that_cannot_be_fitted(data, options, message):
    with pytest.raises(cpid.InputError, match=message):
        cpid.fit(data, **options)


@pytest.mark.parametrize(
    ("given", "limits", "binding"),
    [
        (problem(regimes=map(normal, (0, 1, 2))), (0.01, 0.02), (True, True)),
        (problem(), (0.01, 0.02), (True, False)),
        (problem(), (0.2, 0.003), (False, True)),
        (problem(1, 0, [FLAT, LOW]), (1e-5, None), (True, False)),
        (problem(regimes=map(normal, (0, 1, 2)), p0=1), (None, 0.01), (False, True)),
    ],
)
def test_calibration_meets_its_limits_and_wastes_none_that_bind(given, limits, binding):
    found = cpid.calibrate(
        given, false_alarm_rate=limits[0], misidentification_rate=limits[1], rtol=0.01, paths=40_000
    )
    assert found.confirmed
    fresh = cpid.simulate(cpid.solve(found.problem, 0.01), seed=99)
    for rate, limit, binds in zip(
        (fresh.reduced_false_alarm_rate, fresh.reduced_misidentification_rate),
        limits,
        binding,
        strict=True,
    ):
        assert (0.88 * limit if binds else 0) <= rate <= (limit or 1)


def test_an_impossible_limit_is_said_to_be_so():
    with pytest.raises(cpid.InputError, match="misidentification_rate: no rule was found"):
        cpid.calibrate(
            problem(regimes=[FLAT, LOW, LOW]),
            false_alarm_rate=0.01,
            misidentification_rate=0.02,
            paths=5000,
        )


def test_the_calibrate_command_writes_the_rule_it_confirmed(tmp_path):
    spec = saved(
        tmp_path / "spec.toml",
        {"problem": table(), "solve": {"rtol": 0.02}, "simulate": {"paths": 5000}},
    )
    found = json.loads(
        invoke(
            "calibrate", spec, "--false-alarm-rate", "5%", "--json", "-o", tmp_path / "new.toml"
        ).stdout
    )
    assert (
        found["confirmed"]
        and 0.04 < found["reduced_false_alarm_rate"] <= 0.05
        and found["misidentification"] == 20
    )
    assert (
        json.loads(invoke("solve", tmp_path / "new.toml", "--json").stdout)["risk"] == found["risk"]
    )


def test_a_law_of_the_wrong_shape_is_doubted():
    with pytest.warns(cpid.ModelWarning, match="skew, tails or outliers"):
        cpid.fit(np.exp(NOISE[0]), shift={"up": 2})


def test_scale_multiplies_the_mean_of_counts_and_the_spread_of_readings():
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, 1000)
    before, after = cpid.fit(counts, family="negative_binomial", scale={"more": 2}).regimes
    assert after.frozen().mean() == pytest.approx(2 * counts.mean())
    assert before.frozen().var() == pytest.approx(counts.var(ddof=1))
    assert cpid.fit(counts, scale={"more": 2}).regimes == (before, after)
    several = cpid.fit(NOISE.T, shift={"up": 3}, scale={"noisy": 2})
    assert several.names == ("before", "column 1 up", "column 2 up", "noisy")
    before, _, second, noisy = several.regimes
    assert np.subtract(second.mean, before.mean) == pytest.approx([0, 3 * NOISE[1].std(ddof=1)])
    assert np.allclose(noisy.cov, 4 * np.array(before.cov))


def test_calibrate_tries_its_rule_on_the_rows_that_were_fitted():
    limits = {"false_alarm_rate": 0.01, "rtol": 0.02, "paths": 5000}
    found = cpid.calibrate(cpid.fit(NOISE[0], shift={"up": 2}), **limits)
    assert found.confirmed and "only if the data follow the model" in repr(found)
    with pytest.warns(cpid.ModelWarning) as caught:
        found = cpid.calibrate(cpid.fit(NOISE[0].repeat(5), shift={"up": 2}), **limits)
    assert "the limits fail on the data" in str(caught[-1].message) and not found.confirmed
