"""A fitted scikit-learn classifier as plain arrays, so that running it needs no scikit-learn.

Trees and linear models share one form: an affine map of the features, then a sum over trees, then
a link to the chances of the classes. Either of the first two may be absent.
"""

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from cpid._archive import insist
from cpid._evidence.protocol import Evidence
from cpid._jit import leaf
from cpid._types import Floats, Ints

LINKS = ("none", "softmax", "logistic")
Tree = tuple[Ints, Floats, Ints, Ints, Floats]
"""By node: the feature, its threshold, the left and the right child, and a value for each class."""


class Predictor(Evidence, kind="predictor"):
    """It is `Evidence` only so as to be saved like one."""

    affine: Floats
    """A row for each feature, and then the intercepts. Empty if the features pass as they are."""
    roots: Ints
    nodes: Ints
    """The feature and the two children. At a leaf: -1, and its row of `values`."""
    cuts: Floats
    values: np.ndarray
    offset: Floats
    single: bool
    """Whether the trees compare in single precision, as most of scikit-learn's do."""
    link: str

    def __init__(self, trees: Sequence[Tree], link: str = "none") -> None:
        self._pack(trees)
        self.affine, self.offset = np.empty((0, 0)), np.zeros(self.values.shape[1])
        self.single, self.link = True, link

    @classmethod
    def of_forest(cls, members: Sequence[Any]) -> Self:
        return cls(list(_trees(SimpleNamespace(estimators_=members, classes_=members[0].classes_))))

    @classmethod
    def of_affine(cls, affine: Floats) -> Self:
        (self := cls([], "softmax")).affine = affine
        return self

    @classmethod
    def of(cls, classifier: Any, x: Floats) -> Self | None:
        """None unless it gives the classifier's own chances on some of the rows `x`."""
        steps = classifier[:-1] if len(getattr(classifier, "steps", ())) > 1 else None
        last = classifier[-1] if hasattr(classifier, "steps") else classifier
        x, self = x[:: 1 + len(x) // 300], cls(trees := list(_trees(last)))
        self.single = not hasattr(last, "_predictors")
        if not trees and not hasattr(classifier, "decision_function"):
            return None
        if steps is not None or not trees:
            function = steps.transform if trees and steps else classifier.decision_function
            probes = np.asarray(function(np.eye(x.shape[1] + 1)[:, :-1]))
            probes = probes.reshape(x.shape[1] + 1, -1)
            self.affine = np.vstack([probes[:-1] - probes[-1], probes[-1]])
        if trees and hasattr(last, "learning_rate") and not hasattr(last, "estimator_weights_"):
            self.offset = np.ravel(classifier.decision_function(x[:1])) - self._raw(x[:1])[0]
        wanted = chances_of(classifier, x)
        for self.link in LINKS:
            if (found := self.chances(x)).shape == wanted.shape and np.allclose(
                found, wanted, 0, 1e-4
            ):
                return self
        return None

    def _pack(self, trees: Sequence[Tree]) -> None:
        self.roots = np.cumsum([0, *(len(tree[0]) for tree in trees)])[:-1]
        nothing = [
            np.empty(0, int),
            np.empty(0),
            np.empty(0, int),
            np.empty(0, int),
            np.empty((0, 1)),
        ]
        feature, self.cuts, left, right, values = (
            map(np.concatenate, zip(*trees, strict=True)) if trees else nothing
        )
        first, inner = np.repeat(self.roots, [len(tree[0]) for tree in trees]), left > 0
        branches = np.column_stack([feature, first + left, first + right])
        leaves = np.column_stack([0 * left - 1, (~inner).cumsum() - 1, 0 * left])
        self.nodes = np.ascontiguousarray(np.where(inner[:, None], branches, leaves), np.int32)
        self.values = np.ascontiguousarray(values[~inner], np.float32)

    def _raw(self, x: Floats) -> Floats:
        if self.affine.size:
            x = x @ self.affine[:-1] + self.affine[-1]
        if not len(self.roots):
            return x
        out, x = np.zeros((len(x), len(self.offset))), x.astype(np.float32) if self.single else x
        add_trees(
            self.roots, self.nodes, self.cuts, self.values, np.ascontiguousarray(x, float), out
        )
        return np.asarray(out + self.offset)

    def chances(self, x: Floats) -> Floats:
        raw = self._raw(x)
        return raw if self.link == "none" else _linked(raw, self.link)

    def check(self, features: int, classes: int) -> None:
        insist(not self.affine.size or len(self.affine) == features + 1)
        nodes, count = self.nodes, len(self.nodes)
        insist(nodes.dtype == np.int32 and nodes.shape == (count, 3) and self.link in LINKS)
        insist(self.cuts.dtype == float and self.cuts.shape == (count,))
        insist(self.values.dtype == np.float32 and self.values.shape[1:] == self.offset.shape)
        insist(self.roots.dtype == np.int64 and self.roots.ndim == 1)
        insist(((self.roots >= 0) & (self.roots < count)).all())
        inner = nodes[:, 0] >= 0
        insist((nodes[:, 0] < (self.affine.shape[1] if self.affine.size else features)).all())
        # A child comes after its parent, so that every walk ends.
        insist(((nodes[:, 1:] > np.arange(count)[:, None]) & (nodes[:, 1:] < count))[inner].all())
        insist(((nodes[~inner, 1] >= 0) & (nodes[~inner, 1] < len(self.values))).all())
        insist(self.chances(np.zeros((1, features))).shape == (1, classes))


@leaf
def add_trees(
    roots: Ints, nodes: Ints, cuts: Floats, values: Floats, x: Floats, out: Floats
) -> None:
    for row in range(len(x)):
        for root in roots:
            node = root
            while nodes[node, 0] >= 0:
                node = nodes[node, 1 if x[row, nodes[node, 0]] <= cuts[node] else 2]
            for j in range(out.shape[1]):
                out[row, j] += values[nodes[node, 1], j]


def chances_of(classifier: Any, x: Floats) -> Floats:
    """By the best means that it has."""
    if hasattr(classifier, "predict_proba"):
        return np.nan_to_num(classifier.predict_proba(x))
    if hasattr(classifier, "decision_function"):
        return _linked(np.reshape(classifier.decision_function(x), (len(x), -1)), "softmax")
    return np.asarray(classifier.predict(x)[:, None] == classifier.classes_, float)


def _linked(raw: Floats, link: str) -> Floats:
    """Two classes may have one number between them."""
    if raw.shape[1] == 1:
        raw = np.column_stack([np.zeros(len(raw)), raw])
    elif link == "logistic":
        raw = -np.logaddexp(0, -raw)
    chances = np.exp(raw - raw.max(1, keepdims=True))
    return np.asarray(chances / chances.sum(1, keepdims=True))


def _trees(model: Any) -> Iterator[Tree]:
    """Those of scikit-learn's ensembles, with their values as they count in the sum."""

    def plain(tree: Any, values: Floats, columns: Any = None) -> Tree:
        feature = tree.feature if columns is None else columns[tree.feature.clip(0)]
        return feature, tree.threshold, tree.children_left, tree.children_right, values

    members = getattr(model, "estimators_", [model])
    for stage in getattr(model, "_predictors", ()):  # histogram boosting
        for own, predictor in zip(np.eye(len(stage)), stage, strict=True):
            n = predictor.nodes
            feature, left, right = (n[key].astype(int) for key in ("feature_idx", "left", "right"))
            yield feature, n["num_threshold"], left, right, np.outer(n["value"], own)
    if isinstance(members, np.ndarray):  # gradient boosting
        for stage in members:
            for own, member in zip(model.learning_rate * np.eye(len(stage)), stage, strict=True):
                yield plain(member.tree_, np.outer(member.tree_.value[:, 0, 0], own))
    elif all(hasattr(member, "tree_") for member in members):
        classes, votes = len(model.classes_), getattr(model, "estimator_weights_", None)
        for k, member in enumerate(members):
            values = member.tree_.value[:, 0]
            if votes is None:
                values = values / values.sum(1, keepdims=True) / len(members)
            else:  # AdaBoost
                won = values.argmax(1)[:, None] == np.arange(values.shape[1])
                values = won * votes[k] / math.fsum(votes) * classes / (classes - 1) ** 2
            if values.shape[1] < classes:
                values = values @ np.eye(classes)[member.classes_.astype(int)]
            yield plain(member.tree_, values, getattr(model, "estimators_features_", {k: None})[k])
