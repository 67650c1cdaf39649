"""What fitting and bounding share: a batch of paths, and the work that it took."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpid._model.bins import observing_work
from cpid._model.kernels.network import SUMMARIES, WIDTH, Network
from cpid._model.model import Model
from cpid._model.network import survival
from cpid._model.rule import NO_HORIZON
from cpid._paths.kernels.batch import Paths
from cpid._paths.sampler import Sampler
from cpid._paths.stock import Stock
from cpid._solver import constants
from cpid._solver.kernels.lookahead import Deck, new_lookahead
from cpid._solver.kernels.walks import CUT, LEVEL, OVERDUE, PAID, Walk
from cpid._solver.sampled.deck import draws_from
from cpid._types import Floats

# Each use of paths has a random stream of its own. Those of the simulation are below these.
GUESSING, FITTING, TRYING, BOUNDING = range(100, 104)


class Style(NamedTuple):
    """How fitting and bounding differ. `constants` explains each."""

    draws: int
    patience: float
    longest: float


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


def _single_work(model: Model, net: Network) -> float:
    """The same for a belief on its own."""
    return 150 + 1.5 * evaluating_work(model, net) + 16 * model.size + _entries(net)


def make_walk(model: Model, net: Network, horizon: int | None, style: Style, work: float) -> Walk:
    """`work` is the nanoseconds that one path may take, after which it is cut short."""
    draws = draws_from(model.space, style.draws)
    a_look = _single_work(model, net) + max(draws, 8) * evaluating_work(model, net)
    # Steps of the wait are skipped only where they are quiet.
    quiet = net.quiet > 3 * net.least_stake and horizon is None
    a_step = step_work(model) + (0 if quiet else _single_work(model, net))
    looks = max(work / a_look, constants.FEWEST_STEPS)
    return Walk(
        survival=survival(model, net),
        least_c=model.least_c,
        horizon=NO_HORIZON if horizon is None else horizon,
        most_steps=int(min(max(work / a_step, 5 * constants.FEWEST_STEPS), 2**60)),
        most_cost=min(style.longest * (net.scale + model.running.max()), model.least_c * looks),
        patience=style.patience,
        draws=draws,
        thinning=constants.THINNING[model.space.dimension > 1],
    )


def walk_batch(
    kernel: Callable[..., Any],
    sampler: Sampler,
    paths: Paths,
    setting: tuple[Network, Deck, Walk],
    *more: Any,
) -> Walked:
    """Run `bound` or `gather` on paths from this sampler."""
    (net, deck, walk), model = setting, sampler.model
    kept, counts = np.full((len(paths.number), 6), np.inf), np.zeros(4, np.int64)
    kept[:, [OVERDUE, LEVEL]], kept[:, PAID] = -1, 0
    stock = Stock(model.space, int(paths.key[0]))
    with sampler.feeding(paths, stock) as source:
        returned = kernel(source, paths, new_lookahead(net, deck), walk, kept, counts, *more)
    each = step_work(model), _single_work(model, net), evaluating_work(model, net)
    work = 200_000 + stock.work + float(counts[:CUT] @ each)
    return Walked(kept, work, int(counts[CUT]), returned)
