"""A rule that stops where h is at most Q, a fitted cost of going on.

With q the predicted belief and m its chance of a change,

    Q(pi) = running . pi + plane . q + stake N(pi),    stake = m + least_stake (1 - m),

where N is a neural network and the plane covers the states before the change. While a change is
unlikely the stake is small, and so are N's errors. That keeps them from adding up over a long wait.
"""

import numpy as np

from cpid._jit import address_of
from cpid._jit.simd import aligned
from cpid._model.kernels.network import BIAS, FIELDS, SUMMARIES, WIDTH, Network, stops
from cpid._model.kernels.rule import Rules
from cpid._model.model import Model
from cpid._model.rule import NO_HORIZON
from cpid._types import Floats, Ints, Singles, Sparse

# Below this stake the rule goes on, if that is clearly better even where N is so many times R*.
_QUIET, _LARGE_N = 0.1, 4


def weights_shape(model: Model) -> tuple[int, int]:
    return SUMMARIES + 2 * model.size + WIDTH + 2, WIDTH


def first_weights(model: Model, rng: np.random.Generator) -> Singles:
    """Random hidden layers, and an output of 0."""
    weights = rng.normal(size=weights_shape(model)) / WIDTH**0.5
    weights[:SUMMARIES] *= 2
    weights[SUMMARIES : -WIDTH + BIAS] *= min(1, 8 / model.size)
    weights[BIAS:] = 0
    return weights.astype(np.float32)


def make_network(
    model: Model, horizon: int | None, weights: Singles, plane: Floats, scale: float
) -> Network:
    """One with no `thresholds`, `lift` or `ceiling` as yet."""
    hidden, c = model.hidden, float(model.running.max())
    a = model.stopping[hidden.first_states]
    wrong = np.arange(len(a))[:, None] != np.arange(1, len(a))
    least = np.where(wrong.any(1), a.min(1, where=wrong, initial=np.inf), 0)
    wait = hidden.wait[: hidden.states_before]
    clearance = max(0.0, float(least[0] - plane.max()) / 2)
    own = aligned(weights.size // 2).view(np.float32)
    own[:] = weights.ravel()
    return Network(
        weights=own,
        plane=np.array(plane, float),
        wait=np.array(wait),
        ends=np.append(hidden.first_states, model.size).astype(np.int64),
        arrivals=hidden.arrivals,
        least=least,
        extra=Sparse.of(((a - least[:, None]) * wrong).T),
        running=model.running[hidden.first_states],
        thresholds=np.full(len(a), np.inf),
        lift=0.0,
        ceiling=2.0,
        scale=float(scale),
        least_stake=max(hidden.hazard, 1 / (1 + (NO_HORIZON if horizon is None else horizon))),
        floor=float(np.clip(0.03 * model.least_c / max(a.max(), c), 1e-14, 1e-3)),
        quiet=float(min(_QUIET, clearance / (least[0] + c + _LARGE_N * scale))),
        clearance=clearance,
        far=5 * float(wait.max()),
    )


def lifted(net: Network, lift: float) -> Network:
    """Q is then no longer sure to be below h where the stake is small."""
    return net._replace(lift=lift, quiet=0.0) if lift else net


def survival(model: Model, net: Network) -> Floats:
    """For each state before the change, 1 less the stake when that state is certain."""
    before = model.hidden.states_before
    return np.asarray(model.transitions[:before, :before].sum(1) * (1 - net.least_stake))


def network_rule(model: Model, net: Network, horizon: int | None) -> Rules:
    """The rule for this process: it holds the address of a kernel."""
    packed, quiet = pack(net), survival(model, net)[0] > 1 - net.quiet and horizon is None
    ceiling = (1 - net.quiet) / survival(model, net)[0] * (1 + 1e-9) if quiet else 1.0
    return Rules(
        a=np.array(model.stopping[None], order="C"),
        planes=np.empty((0, 0)),
        spans=np.zeros((1, 1, model.stopping.shape[1], 2), int),
        ceiling=np.full((1, 1), min(ceiling, net.ceiling)),
        horizon=np.array([NO_HORIZON if horizon is None else horizon]),
        network=packed,
        stops=address_of(stops, packed, np.empty(0), 0),
    )


def pack(net: Network) -> Ints:
    """A network as one array of words, which costs the rules that have none little to carry.

    It lists where each field starts, then where each ends, and then the fields.
    """
    arrays = *net[:4], *net.arrivals[:3], net.least, *net.extra[:3], *net[7:9]
    fields = [array.view(np.uint32) for array in (*arrays, np.array(net[9:]))]
    # Each starts at a cache line.
    starts = 2 * FIELDS + np.cumsum([0, *(-(-len(field) // 16) * 16 for field in fields)])
    packed = aligned(int(starts[-1]) // 2).view(np.uint32)
    packed[:] = 0
    for k, (start, field) in enumerate(zip(starts, fields, strict=False)):
        packed[k], packed[FIELDS + k] = start, start + len(field)
        packed[start : start + len(field)] = field
    return packed
