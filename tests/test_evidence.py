"""The models of evidence and the thresholds, against plain references and scikit-learn."""

import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import ensemble
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import cpid
from cpid._evidence import features, thresholds
from cpid._evidence.chart import Chart
from cpid._evidence.classifier import _linear
from cpid._evidence.gaussian import laws_of, log_densities
from cpid._evidence.predictor import Predictor, chances_of
from cpid._evidence.protocol import Recording, Rows
from cpid._evidence.thresholds import Thresholds, count_alarms, fresh_belief, log_odds, watch
from cpid._solver.loading import from_bytes
from cpid._training.run_length import Curves, by_held_out_rows
from tests.recordings import COLUMNS, history, machine_rule, recording

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
LABELS = {"label": "state", "before": "ok"}


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "classifier",
    [
        DecisionTreeClassifier(max_depth=4),
        ensemble.RandomForestClassifier(5),
        ensemble.BaggingClassifier(n_estimators=4, max_features=3),
        ensemble.AdaBoostClassifier(n_estimators=5),
        ensemble.GradientBoostingClassifier(n_estimators=4),
        ensemble.HistGradientBoostingClassifier(max_iter=4),
        make_pipeline(StandardScaler(), ensemble.ExtraTreesClassifier(4)),
        make_pipeline(StandardScaler(), LogisticRegression()),
        SGDClassifier(loss="log_loss", alpha=0.1, random_state=0),
        RidgeClassifier(),
    ],
    ids=lambda classifier: "".join(repr(classifier).split())[:30],
)
def test_trees_and_linear_models_run_as_in_scikit_learn(classifier, classes):
    rng = np.random.default_rng(0)
    y = np.arange(200) % classes
    x, later = rng.normal(y[:, None], 1, (200, 4)), rng.normal(1, 2, (300, 4))
    predictor = Predictor.of(classifier.fit(x, y), x)
    predictor.check(4, classes)
    assert np.allclose(predictor.chances(later), chances_of(classifier, later), atol=1e-5)


def test_the_linear_model_is_shrunken_discriminant_analysis():
    y = np.repeat([0, 1, 2], [100, 40, 60])
    x = np.random.default_rng(1).normal(y[:, None], [1, 2, 3], (200, 3))
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.1).fit(x, y)
    assert np.allclose(_linear(x, y).chances(x), theirs.predict_proba(x))
    assert Predictor.of(SVC().fit(x, y), x) is None


def test_features_are_running_means_less_their_baseline():
    x, baseline = np.random.default_rng(2).normal(size=(400, 1)).cumsum(0), 40

    def running(values, span):
        mean, means = 0, []
        for count, value in enumerate(values, 1):
            means.append(mean := mean + max(2 / (1 + span), 1 / count) * (value - mean))
        return np.array(means)

    z = (x[:, 0] - 1) / 2
    a, b, c, d = (running(z, span) for span in (4, 16, 64, 256))
    spreads = [running(z**2, span) - running(z, span) ** 2 for span in (16, 64)]
    rough = [running(np.diff(z, prepend=z[0]) ** 2, span) for span in (16, 64)]
    logs = np.log(np.array(spreads + rough) + 1e-3)
    plain = np.array([a, b, c, a - c, b - d, *logs, logs[2] - logs[0]]).T
    own = plain - plain[baseline // 4 : baseline].mean(0)
    own[:, :5] = np.arcsinh(own[:, :5])
    out, wanted = np.empty((50, 20)), np.arange(50, 400, 7)
    scale, memory = np.array([[1.0], [2.0]]), np.zeros(features.MEMORY)
    features.find_features(x, wanted, scale, baseline, memory, out)
    assert np.allclose(out, np.hstack([own, plain])[wanted])


def test_the_chart_follows_the_stream_s_own_past_and_holds_a_step():
    rng = np.random.default_rng(3)
    past = [
        Recording(Rows.untimed(rng.normal(9 * k, 1, (400, 1))), np.zeros(400)) for k in range(3)
    ]
    chart, x = Chart([0])._fitted(past, 0), rng.uniform(95, 105, 900) + np.repeat([0, 30, 0], 300)
    reach = chart.reach(Rows.untimed(x[:, None]), chart.start())[:, :, 0]
    plain = [(x[k] - x[:k].mean()) / x[:k].std() / 5 for k in range(200, 300)]
    assert np.isnan(reach[:29]).all() and np.allclose(
        reach[200:300, 2], plain, rtol=0.03, atol=0.01
    )
    assert (reach[305:600, 0] > 1).all() and (np.abs(reach[610:, 0]) < 1).all()


def test_windows_with_gaps_have_the_marginal_laws():
    rng = np.random.default_rng(4)
    means, roots = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    covs = roots @ roots.mT + np.eye(3)
    for kept in ([0, 1, 2], [0, 2], [1]):
        window = np.where(np.isin(range(3), kept), rng.normal(size=3), np.nan)
        plain = [
            stats.multivariate_t(mean[kept], cov[np.ix_(kept, kept)], 5).logpdf(window[kept])
            for mean, cov in zip(means, covs, strict=True)
        ]
        found = log_densities(laws_of(means, covs), window[None], 5.0)[0]
        assert np.diff(found) == pytest.approx(np.diff(plain))


def test_the_belief_is_the_paper_s_recursion_for_a_rare_change():
    x, p = np.random.default_rng(5).normal(0.3, 1, 60), 1e-9
    laws = [stats.norm(mean) for mean in (0, 1, -1)]
    problem = cpid.Problem(regimes=laws, p=p, c=1, false_alarm=9, misidentification=9)
    pi = problem.start
    for value in x:
        pi = problem.update(pi, value)
    evidence, belief = np.c_[x - 0.5, -x - 0.5], fresh_belief(2)
    rule = Thresholds(np.ones(2), np.full(2, 99.0), np.ones(2), np.zeros(2, int)).packed()
    assert watch(rule, belief, np.array([0, 1, 0]), evidence) == 60
    assert np.allclose(belief[thresholds.R] * p / 2, pi[1:] / pi[0], rtol=1e-5, atol=0)
    assert np.allclose(log_odds(evidence)[-1], np.log(belief[thresholds.R]))
    sums = evidence[::-1].cumsum(0)[::-1]
    assert belief[thresholds.WHEN].tolist() == (1 + sums.argmax(0)).tolist()


def test_a_name_waits_for_its_isolation_threshold_but_not_for_ever():
    rule = Thresholds(np.ones(2), np.full(2, 5.0), np.full(2, 100.0), np.zeros(2, int))
    for evidence, rows in (([2, -2], 3), ([2, 1.5], 10), ([2, 1.999], 54)):
        counters = np.array([0, 1, 0])
        taken = watch(rule.packed(), fresh_belief(2), counters, np.tile(evidence, (99, 1)) * 1.0)
        assert (taken, counters[thresholds.VERDICT]) == (rows, 1)


def test_alarms_are_counted_as_a_restarting_rule_raises_them():
    evidence = np.random.default_rng(6).normal(-0.3, 1, 3000)
    evidence[::7], levels, counts = np.nan, np.array([3.0, 40.0, 900.0]), np.zeros(3)
    count_alarms(evidence, levels, np.empty(3), counts)
    for level, count in zip(levels, counts, strict=True):
        odds = alarms = 0
        for e in evidence[~np.isnan(evidence)]:
            odds = (odds + 1) * np.exp(e)
            odds, alarms = (0, alarms + 1) if odds >= level else (odds, alarms)
        assert count == alarms > 0


@pytest.mark.parametrize("rows", [1500, 40_000])
def test_levels_keep_the_run_length_of_evidence_that_claims_too_much(rows):
    def evidence(seed, count):
        noise = np.random.default_rng(seed).normal(size=(count // 5, 2))
        return np.repeat(noise - 0.5, 5, axis=0)

    future = Curves.of([evidence(99, 200_000)])
    levels = [by_held_out_rows(Curves.of([evidence(k, rows)]), 1000) for k in range(10)]
    rates = [sum(future.at(level)[s] for s, level in enumerate(own)) / 200 for own in levels]
    assert 0.1 < np.mean(rates) < 1


def test_any_classifier_runs_and_is_saved_or_refused(tmp_path):
    later, past = history(100, 3), history(count=6)
    for classifier, saves in ((LogisticRegression(max_iter=500), True), (GaussianNB(), False)):
        rule = cpid.train(past, **LABELS, model=classifier)
        found = cpid.backtest(rule, later, **LABELS).changes
        assert (found.given == found.regime).all() and not hasattr(classifier, "classes_")
        monitor = pickle.loads(pickle.dumps(cpid.Monitor(rule, hold=True)))
        alarms = monitor.run(later[0])
        if saves:
            rule.save(tmp_path / "rule.cpid")
            loaded = cpid.load_solution(tmp_path / "rule.cpid")
            assert cpid.Monitor(loaded, hold=True).run(later[0]) == alarms
        else:
            with pytest.raises(cpid.InputError, match=r"runs no code.*GaussianNB"):
                rule.save(tmp_path / "other.cpid")
    assert [path.name for path in tmp_path.iterdir()] == ["rule.cpid"]


def test_a_user_s_own_model_is_saved_as_its_arrays_and_never_imported(monkeypatch):
    class Smoothed(cpid.Evidence):
        def fit(self, recordings, alternatives):
            self.middle = np.array([np.mean([r.rows.x[r.regime >= 0].mean() for r in recordings])])

        def start(self):
            return np.zeros(1)

        def score(self, rows, memory):
            x = np.append(memory, rows.x)
            memory[:] = x[-1]
            return (x[1:] + x[:-1] - 2 * self.middle)[:, None]

    x = np.random.default_rng(7).normal(size=3000)
    rule = cpid.train({"ok": x[:2000], "hot": x[2000:2500] + 3}, model=Smoothed())
    rows, content = x[2500:] + 3 * (np.arange(500) >= 300), rule._to_bytes()
    monitor = cpid.Monitor(from_bytes(content, "rule.cpid"))
    alarm = next(filter(None, map(monitor.update, rows)))
    assert 300 < alarm.step < 312 and alarm == cpid.Monitor(rule).update(rows)
    monkeypatch.delitem(cpid.Evidence._kinds, "user.Smoothed")
    with pytest.raises(cpid.InputError, match="'Smoothed' is not part of this cpid"):
        from_bytes(content, "rule.cpid")
    monkeypatch.setattr(Smoothed, "score", lambda self, rows, memory: rows.x[:, 0])
    with pytest.raises(cpid.InputError, match="a column for each fault"):
        cpid.train({"ok": x[:2000], "hot": x[2000:] + 3}, model=Smoothed())


def test_a_model_s_arrays_are_checked_before_a_kernel_reads_them():
    content = machine_rule(unknown=True, model="trees")._to_bytes()
    source, refused = zipfile.ZipFile(io.BytesIO(content)), 0
    rows = pd.concat([recording(9)[COLUMNS][:250]])
    changes = lambda a: a[1:], lambda a: a.T[1:].T, lambda a: a + 10**6, lambda a: a - 10**6
    for name in json.loads(source.read("cpid-rule.json"))["arrays"]:
        for change in changes:
            with zipfile.ZipFile(edited := io.BytesIO(), "w") as archive:
                for member in source.namelist():
                    raw = source.read(member)
                    if member == f"{name}.npy":
                        np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(raw))))
                        raw = buffer.getvalue()
                    archive.writestr(member, raw)
            try:
                with np.errstate(all="ignore"):
                    cpid.Monitor(from_bytes(edited.getvalue(), "rule.cpid")).run(rows)
            except cpid.InputError as error:
                refused += "damaged" in str(error)
    assert refused > 40
