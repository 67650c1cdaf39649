"""T v at one belief, exactly or by an unbiased sample, where v = min(h, Q) for a network's Q."""

from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, leaf
from cpid._jit.simd import full, gather, load, minimum, scratch, store, total, where
from cpid._model.kernels.belief import update
from cpid._model.kernels.likelihood import FLOOR
from cpid._model.kernels.network import (
    LINEAR,
    STAKE,
    H,
    N,
    Network,
    Q,
    Room,
    evaluate,
    new_room,
    price,
)
from cpid._model.kernels.random import bits, uniform
from cpid._types import Floats

_WIDTH = 8
LANES = (0,) * _WIDTH


class Deck(NamedTuple):
    """Observations that stand for all: mass times ratio is each one's chance in each state.

    Either they are the whole alphabet, or they are random and that holds on average. Neighbours
    have similar likelihoods, and form groups of equal length.
    """

    ratios: Floats
    """A row of likelihood ratios for each."""
    mass: Floats
    groups: Floats
    """By state: the chance of each group."""
    within: Floats
    """By group: the distribution function by which one of its rows is drawn."""


class Lookahead(NamedTuple):
    net: Network
    deck: Deck
    here: Room
    """For one belief."""
    after: Room
    """For a vector of its successors. The rest is room for drawing them."""
    predicted: Floats
    ratios: Floats
    factors: Floats
    proposal: Floats


def new_lookahead(net: Network, deck: Deck) -> Lookahead:
    (size, groups), lanes = deck.groups.shape, len(LANES)
    return Lookahead(
        net,
        deck,
        new_room(net, 1),
        new_room(net, lanes),
        np.empty(size * lanes),
        np.empty(size * lanes),
        np.empty(lanes),
        np.empty(groups),
    )


@leaf
def look_ahead(own: Lookahead, left: int, draws: int, key: int) -> tuple[float, int]:
    """T v at the belief that `own.here` has evaluated, and the number of successors tried.

    A function that is linear in the next belief has a known mean. One that is close to v is taken
    out, and only the rest is sampled: one successor from each of `draws` strata.
    """
    net, deck, here, after = own.net, own.deck, own.here, own.after
    size, rows = len(here.pi), len(deck.mass)
    decision = 0
    for j in range(len(net.least) - 1):
        decision = j if here.costs[j] < here.costs[decision] else decision
    nearness = (here.found[Q] / here.found[H]) ** 2 if here.found[Q] < here.found[H] else 1.0
    for i in range(size):
        store(own.predicted, i, full(here.predicted[i], LANES))
        store(after.pi, i, full(here.predicted[i], LANES))
    price(net, after, left - 1, LANES)
    mean = total(_control(after, decision, nearness, here.found[N])) / len(LANES)
    whole = rows <= draws
    count, stratum = (rows, 0.0) if whole else (draws, _propose(own) / draws)
    group, passed, starts = 0, 0.0, scratch(_WIDTH, 0)
    for first in range(0, count, len(LANES)):
        for lane in range(len(LANES)):
            row = min(first + lane, count - 1)
            factor = 1.0 if row == first + lane else 0.0
            if not whole:
                place = (row + uniform(bits(key, row))) * stratum
                while place >= passed + own.proposal[group] and group + 1 < len(own.proposal):
                    group, passed = group + 1, passed + own.proposal[group]
                row, share = _pick(deck, group, (place - passed) / own.proposal[group])
                chance = share * own.proposal[group]
                factor *= stratum / chance if chance > 0 else 0.0
            own.factors[lane], starts[lane] = factor * deck.mass[row], row * size
        for i in range(size):
            store(own.ratios, i, gather(deck.ratios, load(starts, 0, LANES) + i))
        D = update(size, own.predicted, (own.ratios, 0, 1), (after.pi, 0, 1), FLOOR, LANES)
        evaluate(net, after, left - 1, LANES)
        v = minimum(load(after.found, H, LANES), load(after.found, Q, LANES))
        rest = v - _control(after, decision, nearness, here.found[N])
        mean += total(where(D > 1e-280, D * load(own.factors, 0, LANES) * rest, 0.0))
    return mean, count


@inline
def _pick(deck: Deck, group: int, u: float) -> tuple[int, float]:
    """The row of a group at its quantile u, and that row's chance."""
    within, k = deck.within[group], 0
    for other in range(len(within) - 1):
        k += within[other] <= u
    return group * len(within) + k, within[k] - (within[k - 1] if k else 0.0)


@inline
def _control(room: Room, decision: int, nearness: float, n: float) -> Any:
    """Between Q with N held fixed and, near the stopping region, the cost of this decision."""
    going = load(room.found, LINEAR, LANES) + n * load(room.found, STAKE, LANES)
    return (1 - nearness) * going + nearness * load(room.costs, decision, LANES)


@inline
def _propose(own: Lookahead) -> float:
    """Weigh the groups as if a change were at least as likely as not, and return the sum.

    What is sampled is in proportion to the next stake, which only a changed state makes large.
    """
    q, before, changed = own.here.predicted, len(own.net.plane), 0.0
    for i in range(before, len(q)):
        changed += q[i]
    boost, proposal = max(1.0, (1 - changed) / max(changed, 1e-100)), own.proposal
    for g in range(len(proposal)):
        proposal[g] = 0.0
    for i in range(len(q)):
        weight, chances = q[i] * (1.0 if i < before else boost), own.deck.groups[i]
        for g in range(len(proposal)):
            proposal[g] += weight * chances[g]
    return boost * changed + (1 - changed)
