"""What fitting and bounding share: a batch of paths, and the work that it took."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import observing_work
from cpid._model.kernels.network import SUMMARIES, WIDTH, Network
from cpid._model.model import Model
from cpid._paths.sampler import Sampler
from cpid._solver.kernels.lookahead import Deck, new_lookahead
from cpid._solver.kernels.walks import CUT, LEVEL, OVERDUE, Walk
from cpid._types import Floats

# Each use of paths has a random stream of its own. Those of the simulation are below these.
GUESSING, FITTING, TRYING, BOUNDING = range(100, 104)


class Walked(NamedTuple):
    kept: Floats
    """A row for each path; `kernels.walks` names the columns."""
    work: float
    """In nanoseconds."""
    cut: int
    """The paths that were cut short before the rule stopped."""
    returned: Any


def evaluating_work(model: Model, net: Network) -> float:
    """About the nanoseconds that Q takes at one belief of many."""
    products = (SUMMARIES + 2 * model.size + WIDTH) * WIDTH
    return 60 + 0.026 * products + 3 * model.size + 0.2 * _entries(net)


def step_work(model: Model) -> float:
    """About the nanoseconds that one step of one path takes."""
    slow = 0 if model.space.discrete or model.space.samplers else 1000 + 100 * model.size
    return 6 + observing_work(model.space) + 0.15 * len(model.hidden.arrivals.value) + slow


def _entries(net: Network) -> int:
    return len(net.arrivals.value) + len(net.extra.value)


def walk_batch(
    kernel: Callable[..., Any],
    sampler: Sampler,
    paths: Any,
    setting: tuple[Network, Deck, Walk],
    *more: Any,
) -> Walked:
    """Run `bound` or `gather` on paths from this sampler."""
    (net, deck, walk), model = setting, sampler.model
    kept, counts = np.full((len(paths.number), 5), np.inf), np.zeros(4, np.int64)
    kept[:, [OVERDUE, LEVEL]] = -1
    with sampler.feeding(paths) as source:
        returned = kernel(source, paths, new_lookahead(net, deck), walk, kept, counts, *more)
    many = evaluating_work(model, net)
    single = 150 + 1.5 * many + 10 * model.size + _entries(net) + 0.05 * deck.groups.size
    work = 200_000 + float(counts[:CUT] @ [step_work(model), single, many])
    return Walked(kept, work, int(counts[CUT]), returned)
