"""The models of healthy rows, each beside a slow and obvious reference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from cpid._evidence.healthy import kalman, terms
from cpid._evidence.healthy.counts import Counts
from cpid._evidence.healthy.increments import Increments
from cpid._evidence.healthy.peers import Peers
from cpid._evidence.healthy.readings import Readings
from cpid._evidence.healthy.residuals import Residuals
from cpid._evidence.healthy.scaled import Scaled
from cpid._evidence.protocol import Recording, Rows
from cpid._evidence.thresholds import log_odds

WHITE = Readings(column=0, centre=0, unit=1, steps=[2.0])
MOVING = replace(WHITE, noise=0.3, swing=0.5, life=4, wander=0.01, level_variance=0.2, interval=1)


def rows_of(x, seconds=None):
    rows = Rows.untimed(np.reshape(x, (len(x), -1)))
    return rows if seconds is None else Rows(rows.x, *[np.array(seconds, float)] * 2)


def covariance(model, times):
    """Of readings at these times, the first of which is 1."""
    lags = np.abs(times[:, None] - times)
    level = model.level_variance + model.wander * np.minimum(times[:, None], times)
    return level + model.swing * np.exp(-lags / model.life) + model.noise * (lags == 0)


def test_the_filter_gives_the_likelihood_of_the_whole_series_with_its_gaps():
    times = np.array([1.0, 2, 3, 10, 11, 12, 40, 41])
    y = np.random.default_rng(0).normal(size=8)
    model, start = replace(MOVING, drift=0.1), MOVING.start()
    start[kalman.TIME] = 0
    numbers = np.array(model._numbers(), float)
    found = kalman.misfit(numbers, y, times, np.array([8]), start, start.copy())
    plain = stats.multivariate_normal(0.1 * times, covariance(model, times)).logpdf(y)
    assert found == pytest.approx(-plain + 8 * np.log(2 / np.sqrt(2 * np.pi)))


def test_the_odds_are_near_the_sum_over_every_time_of_change():
    times, model = np.arange(1.0, 31), replace(MOVING, steps=[1.0], plain=40)
    law, errors = stats.multivariate_normal(cov=covariance(model, times)), []
    for y in law.rvs(40, random_state=1) + (times > 24):
        plain = special.logsumexp([law.logpdf(y - (times >= k)) for k in times]) - law.logpdf(y)
        errors.append(log_odds(model._afresh(rows_of(y)))[-1, 0] - plain)
    # The filter keeps one mean for all the earlier times, and forgets a step that it has learnt.
    assert np.abs(errors).mean() < 0.35


@pytest.mark.parametrize("df", [0, 3])
def test_step_evidence_is_the_running_maximum_of_the_likelihood_ratio(df):
    law, skew = (stats.t(df), 1.5) if df else (stats.norm, 1)
    model = replace(WHITE, df=df, skew=skew)

    def evidence(values):
        return np.array([model._afresh(rows_of([x])).item() for x in values])

    e = np.linspace(1, 30, 1500)
    plain = law.logpdf((e - 2) / np.where(e < 2, 1 / skew, skew)) - law.logpdf(e / skew)
    assert np.allclose(evidence(e), np.maximum.accumulate(plain), atol=1e-3)
    assert (np.diff(evidence(np.linspace(-30, 30, 500))) >= -1e-12).all()


def test_a_factor_multiplies_the_spread():
    x = np.random.default_rng(2).normal(size=(50, 1))
    found = replace(WHITE, steps=[], factors=[0.5, 3], df=8)._afresh(rows_of(x))
    assert np.allclose(found, stats.t.logpdf(x, 8, scale=[0.5, 3]) - stats.t.logpdf(x, 8))


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"family": "poisson"}, lambda rate, n: stats.poisson(rate * n)),
        ({"family": "binomial"}, lambda rate, n: stats.binom(n, rate)),
        (
            {"family": "negative_binomial", "excess": 0.25},
            lambda rate, n: stats.nbinom(4, 4 / (4 + rate * n)),
        ),
    ],
)
def test_counts_have_their_likelihood_ratios(keys, law):
    x, n = np.c_[[0, 3, 7, 20]], np.c_[[5, 9, 30, 20]]
    model = Counts(column=0, exposures=1, rate=0.2, factors=[0.5, 2], **keys)
    plain = law(np.array([0.1, 0.4]), n).logpmf(x) - law(0.2, n).logpmf(x)
    assert np.allclose(model._afresh(rows_of(np.hstack([x, n]))), plain)


def test_the_day_of_the_month_is_the_calendars():
    days = pd.date_range("1899-12-01 13:00", "2101-04-01", freq="D", unit="s")
    rows = rows_of(np.zeros(len(days)), days.asi8)
    assert (terms.places(terms.term(terms.MONTHLY, 0, 1, 30), [rows]) == days.day - 1).all()


def test_terms_are_straight_between_their_knots_and_wary_beyond():
    load = np.linspace(0, 8, 200)
    rows, curve = rows_of(np.c_[np.abs(load - 4), load]), terms.term(terms.GIVEN, 0, 8, 4, 1)
    model = replace(WHITE, terms=curve[None])._fitted([Recording(rows, np.zeros(200, int))], 0)
    added = terms.added(terms.packed(model.terms, model.heights), rows)
    assert np.allclose(added + model.level, rows.x[:, 0], atol=1e-3)
    # At a load of 16 the line gives 12, and anything within 4 of that is healthy.
    model.noise = 1
    found = replace(model)._afresh(rows_of([[8.1, 16], [15.9, 16], [18, 16], [0, np.nan]]))
    assert np.allclose(found[:, 0], [-2, -2, 2, np.nan], atol=0.05, equal_nan=True)


def test_with_peers_the_odds_are_the_mean_of_two():
    rng = np.random.default_rng(3)
    x = 0.3 * (rng.normal(size=(300, 1)) + rng.normal(size=(300, 2)))
    model = Peers(alone=replace(WHITE, steps=[0.2]), columns=[0, 1], units=np.ones(2))
    model = model._fitted([Recording(rows_of(x), np.zeros(300, int))], 0)
    law, near = stats.multivariate_normal(x.mean(0), np.cov(x.T)), x[:30] / 3
    given = law.logpdf(near - [0.2, 0]) - law.logpdf(near)
    alone = log_odds(model.alone._afresh(rows_of(near)))
    plain = np.logaddexp(alone, log_odds(given[:, None])) - np.log(2)
    assert np.allclose(log_odds(model._afresh(rows_of(near))), plain)


def test_a_counter_is_watched_by_its_growth_through_resets_and_gaps():
    rows = rows_of([10, 14, np.nan, 20, 3, 9, 509], [0, 60, 120, 180, 240, 300, 6300])
    (grown, _), *_ = Increments(column=0, interval=60).of([Recording(rows, np.zeros(7, int))])
    assert np.array_equal(grown.x[:, 0], [np.nan, 4, np.nan, 3, np.nan, 6, np.nan], equal_nan=True)


def test_a_scaled_stream_is_the_same_in_any_unit():
    x = np.random.default_rng(4).normal(size=700)
    one, other = (
        Scaled(column=0, least=1e-9, model=WHITE)._afresh(rows_of(y)) for y in (x, 50 * x + 7)
    )
    assert np.isnan(one[:30]).all() and np.allclose(one[30:], other[30:])


DAILY = {"terms": terms.term(terms.CYCLE, 0, terms.DAY, 2)[None], "heights": np.array([0.0, 1, 0])}
RICH = replace(MOVING, steps=[-3, 3], factors=[0.1, 3], df=3, drift=0.01, fade=0.1, **DAILY)


@pytest.mark.parametrize(
    "model",
    [
        RICH,
        Counts(column=1, family="poisson", rate=3, factors=[2], borrowed=5, kept=0.99, **DAILY),
        Increments(column=1, interval=1, model=Scaled(column=0, least=0.1, model=RICH)),
        Residuals(
            columns=[0], terms=[DAILY["terms"]], heights=[DAILY["heights"]], given=[1], model=RICH
        ),
        Peers(
            alone=WHITE, columns=[0, 1], units=np.ones(2), centres=np.zeros(2), weights=np.eye(2)
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_evidence_is_finite_and_the_same_however_wild_rows_are_cut(model):
    rng = np.random.default_rng(5)
    x = np.c_[rng.normal(size=400) + np.repeat([0, 9, 0, -4], 100), rng.poisson(3, 400)]
    seconds = np.arange(400.0)
    x[[7, 150]], x[[30, 160], 0], seconds[[50, 120, 220]] = (
        np.nan,
        (1e300, -1e300),
        (2e9, np.nan, -5),
    )
    rows, memory = rows_of(x, seconds), model.start()
    parts = [model.score(rows.take(slice(k, k + 7)), memory) for k in range(0, 400, 7)]
    assert np.array_equal(whole := model._afresh(rows), np.vstack(parts), equal_nan=True)
    assert np.isnan(whole[[7, 150]]).all() and np.isfinite(whole[151:]).all()
    model._check(2)
    with pytest.raises(ValueError, match="do not fit"):
        model._check(0)


@pytest.mark.parametrize(
    "damage",
    [
        {"heights": np.zeros(2)},
        {"terms": terms.term(terms.GIVEN, 0, 1, 2, 5)[None]},
        {"terms": terms.term(terms.GIVEN, 0, 1, 2, 0, 5)[None]},
        {"steps": [np.nan]},
        {"noise": 0},
    ],
)
def test_a_model_that_would_read_out_of_bounds_is_refused(damage):
    with pytest.raises(ValueError, match="do not fit"):
        replace(RICH, **damage)._check(2)


@pytest.mark.parametrize("df", [0, 3])
def test_an_outlier_in_the_first_row_does_not_become_the_healthy_level(df):
    model = replace(WHITE, steps=[3, -3], df=df, noise=0.01, wander=1e-4, level_variance=50)
    assert log_odds(model._afresh(rows_of(np.append(9, np.zeros(50))))).max() < 2
