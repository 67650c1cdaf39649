"""Evidence from a classifier that judges each row by its features."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpid._archive import insist
from cpid._errors import InputError
from cpid._evidence.features import FEATURES, MEMORY, SLOW, find_features
from cpid._evidence.predictor import Predictor, chances_of
from cpid._evidence.protocol import Evidence, Recording, Rows
from cpid._evidence.units import healthy_centre, healthy_units
from cpid._types import Floats, Ints

# Added to every chance, so that no row counts for more than about 4.
_LEAST_CHANCE = 0.02
# A classifier's chances lean to the regimes with many rows. Undoing all of that would make rare
# faults too ready to appear, so each is divided by its share of the rows to this power only.
_BALANCE, _RAREST = 0.25, 0.06
# Neighbouring rows have nearly the same features, so a sample of them teaches as much.
_ROWS, _ROWS_OF_A_FAULT = 1500, 100
_TREES, _AT_ONCE = 40, 4096


class Classifier(Evidence, kind="classifier"):
    """`model` is "trees", "linear" or a scikit-learn classifier.

    With a `warm_up`, features are taken against the stream's own first rows, its *baseline*; with
    `both`, also as they are. If `brief`, only those over at most 16 rows are used.
    """

    scale: Floats
    classes: Ints
    favour: Floats
    alternatives: int
    predictor: Any
    """A `Predictor`, or else the user's classifier itself."""

    def __init__(
        self, model: Any, warm_up: int = 0, *, both: bool = False, brief: bool = False
    ) -> None:
        self._model, self.warm_up, self.both, self.brief = model, warm_up, both, brief
        self.name = model if isinstance(model, str) else type(model).__name__

    def fit(self, recordings: Sequence[Recording], alternatives: int) -> None:
        self.scale = np.array([healthy_centre(recordings), healthy_units(recordings)])
        self.alternatives = alternatives
        x, y = self._sample(recordings)
        (self.classes, counts), self.predictor = np.unique(y, return_counts=True), None
        self.favour = (counts / len(y)).clip(_RAREST) ** -_BALANCE
        if len(self.classes) < 2:
            return
        if isinstance(self._model, str):
            self.predictor = _TREES_OR_LINEAR[self._model](x, y)
            return
        try:
            fitted = self._unfitted().fit(x, y)
            if not hasattr(fitted, "classes_"):
                raise TypeError("it is not a classifier")
            self.predictor = Predictor.of(fitted, x) or fitted
        except Exception as error:
            raise InputError(f"model: {self.name} could not be fitted: {error}") from error

    def _unfitted(self) -> Any:
        from sklearn.base import clone

        # A rule is a function of its data and its settings.
        model = clone(self._model, safe=False)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        seeds = {k: 0 for k, v in settings.items() if k.endswith("random_state") and v is None}
        return model.set_params(**seeds) if seeds else model

    def _sample(self, recordings: Sequence[Recording]) -> tuple[Floats, Ints]:
        """Evenly spaced rows of each regime."""
        labels = [
            np.where(self._judged(rows.x, np.arange(1, len(regime) + 1)), regime, -1)
            for rows, regime in recordings
        ]
        every, chosen = np.concatenate(labels), np.zeros(sum(map(len, labels)), bool)
        total = max(_ROWS, 50 * len(recordings))
        for j in np.unique(every[every >= 0]):
            own = np.flatnonzero(every == j)
            count = max(_ROWS_OF_A_FAULT, total * len(own) // int((every >= 0).sum()))
            chosen[own[np.linspace(0, len(own) - 1, count).astype(int)]] = True
        masks = np.split(chosen, np.cumsum([len(own) for own in labels])[:-1])
        pairs = zip(recordings, masks, strict=True)
        x = [
            self._features(each.rows.x, np.flatnonzero(mask), self.start()) for each, mask in pairs
        ]
        return np.concatenate(x), every[chosen]

    def _features(self, x: Floats, wanted: Ints, memory: Floats) -> Floats:
        out = np.empty((len(wanted), x.shape[1] * FEATURES * (1 + self.both)))
        find_features(np.ascontiguousarray(x), wanted, self.scale, self.warm_up, memory[1:], out)
        if self.brief:
            out.reshape(len(out), out.shape[1] // FEATURES, FEATURES)[..., SLOW] = 0
        return out

    def _judged(self, x: Floats, steps: Any) -> np.ndarray:
        return np.asarray((steps > self.warm_up) & ~np.isnan(x).all(1))

    def start(self) -> Floats:
        """The number of rows so far, and then each column's memory."""
        return np.zeros(1 + MEMORY * self.scale.shape[1])

    def score(self, rows: Rows, memory: Floats) -> Floats:
        chances = np.full((len(rows.x), self.alternatives + 1), _LEAST_CHANCE)
        for k in range(0, len(rows.x), _AT_ONCE):
            x = rows.x[k : k + _AT_ONCE]
            x = self._features(x, np.arange(len(x)), memory)
            own = self._chances(x) * self.favour
            chances[k : k + _AT_ONCE, self.classes] += own / own.sum(1, keepdims=True).clip(1e-300)
        evidence = np.log(chances[:, 1:] / chances[:, :1])
        evidence[~self._judged(rows.x, memory[0] + np.arange(1, len(rows.x) + 1))] = np.nan
        memory[0] += len(rows.x)
        return evidence

    def _chances(self, x: Floats) -> Floats:
        if self.predictor is None:
            return np.ones((len(x), len(self.classes)))
        if isinstance(self.predictor, Predictor):
            return self.predictor.chances(x)
        return chances_of(self.predictor, x)

    def _check(self, width: int) -> None:
        insist(self.scale.dtype == float and self.scale.shape == (2, width))
        insist(type(self.warm_up) is int and self.warm_up >= 0 and type(self.both) is bool)
        insist(0 < self.alternatives < 1000)
        if self.predictor is not None:
            self.predictor.check(width * FEATURES * (1 + self.both), len(self.classes))

    def describe(self) -> str:
        trend, rows = ("", 16) if self.brief else (" trend,", 256)
        text = f"{self.name}, on each column's level,{trend} spread and roughness"
        text += f" over 4 to {rows} rows"
        against = ", both as they are and against" if self.both else ", against"
        return text + f"{against} the stream's own baseline" * bool(self.warm_up)


def _trees(x: Floats, y: Ints) -> Predictor:
    """Extremely randomised trees. scikit-learn's forest spends longer on checks than on growing."""
    from sklearn import config_context
    from sklearn.tree import ExtraTreeClassifier

    x, rng = np.asfortranarray(x, np.float32), np.random.RandomState(0)
    with config_context(skip_parameter_validation=True):
        trees = [ExtraTreeClassifier(min_samples_leaf=3, random_state=rng) for _ in range(_TREES)]
        return Predictor.of_forest([tree.fit(x, y, check_input=False) for tree in trees])


def _linear(x: Floats, y: Ints) -> Predictor:
    """Linear discriminant analysis, with the covariance shrunk by a tenth towards a sphere."""
    classes, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    means = np.array([x[y == j].mean(0) for j in classes])
    within = (x - means[which]).T @ (x - means[which]) / len(x)
    sphere = (np.trace(within) / len(within) + 1e-9) * np.eye(len(within))
    slopes = np.linalg.solve(0.9 * within + 0.1 * sphere, means.T)
    return Predictor.of_affine(np.vstack([slopes, np.log(counts) - (means.T * slopes).sum(0) / 2]))


_TREES_OR_LINEAR = {"trees": _trees, "linear": _linear}
