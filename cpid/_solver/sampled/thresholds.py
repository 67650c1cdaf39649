"""Where a network's rule surely stops, and where it surely goes on.

The optimal regions are convex. So a region holds every belief that gives alternative j at least t
if it holds their corners, which give t to one state of j and the rest to one other state. The least
such t is j's *threshold*. The *ceiling* is the most that state 0 has anywhere that the rule stops.
Above it the network need not be asked, which saves most of a simulation's time.

A network's regions are only nearly convex, so the rule is then made to keep to what the searches
found. The bracket is measured after that.
"""

import numpy as np

from cpid._model.kernels.network import Network, going_on
from cpid._model.model import Model
from cpid._model.rule import NO_HORIZON
from cpid._types import Floats

# The bisection starts from log-odds this far from 0.
_LOG_ODDS, _HALVINGS = 36.0, 18
_LINES, _MARGIN = 256, 0.02


def find_thresholds(model: Model, net: Network, horizon: int | None) -> Floats:
    """One for each alternative."""
    corners, possible = np.eye(model.size), (model.regime > 0) | (model.wait_ahead > 0)

    def missed(i: int, others: Floats, log_odds: float) -> Floats:
        """Those of the others on whose line from state i the rule does not yet announce i."""
        rows = corners[i] / (1 + np.exp(-log_odds)) + others / (1 + np.exp(log_odds))
        costs = rows @ model.stopping
        waits = going_on(net, rows, NO_HORIZON if horizon is None else horizon) < costs.min(1)
        return np.asarray(others[waits | (costs.argmin(1) + 1 != model.regime[i])])

    found = np.full(model.regime[-1] + 1, -_LOG_ODDS)
    for i, j in enumerate(model.regime):
        ends = corners[possible & (model.regime != j)]
        # The first line usually decides, and then the others take one look each.
        for lines in (ends[:1], ends[1:]) if j else ():
            low, high, others = found[j], _LOG_ODDS, missed(i, lines, found[j])
            for _ in range(_HALVINGS if len(others) else 0):
                middle = (low + high) / 2
                if len(still := missed(i, others, middle)):
                    low, others = middle, still
                else:
                    high = middle
                found[j] = high
    return np.where(found > -_LOG_ODDS, 1 / (1 + np.exp(-found)), 0)[1:]


def find_ceiling(model: Model, net: Network) -> float:
    """Along lines from state 0 to random beliefs, both sharp and vague. There is no horizon."""
    rng = np.random.default_rng(0)
    ends = rng.gamma(np.geomspace(0.02, 20, _LINES)[:, None], size=(_LINES, model.size)) + 1e-100
    ends[::2] *= model.regime > 0
    ends[:, 0] = 0
    ends, found = ends / ends.sum(1, keepdims=True), np.full(_LINES, 0.5)
    for halving in range(2, 9):
        rows = ends * (1 - found[:, None])
        rows[:, 0] = found
        found += np.where(going_on(net, rows, NO_HORIZON) < model.h(rows), -1, 1) / 2**halving
    return float(found.max())


def settled(model: Model, net: Network, horizon: int | None) -> Network:
    """With its thresholds and its ceiling."""
    thresholds = find_thresholds(model, net, horizon)
    if horizon is None and going_on(net, model.start[None], NO_HORIZON) < model.h(model.start):
        net = net._replace(
            ceiling=max(find_ceiling(model, net), 1 - float(thresholds.min())) + _MARGIN
        )
    return with_thresholds(net, thresholds)


def with_thresholds(net: Network, thresholds: Floats) -> Network:
    return net._replace(thresholds=np.append(np.inf, thresholds))
