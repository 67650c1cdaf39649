"""The numbers that steer the solver. No bound depends on them, only the time that it takes.

`python -m benchmarks heuristics` switches each heuristic off in turn, and shows what it earns.
Modules read these when they run, and pass them to kernels, so an edit here compiles nothing.
"""

# Rounds of refinement

MOST_ROUNDS = 80
"""A guard: the budget ends a solve long before this."""
SLACK = 0.006, 0.018
"""The share of `rtol` that each bound gives up so that its inequality can be checked outright.

The second is for slow chains, where more nodes cost less than more sweeps.
"""
AIM = 0.95, 0.85
"""Aim at this share of `rtol`, as a near miss costs a round.

The second is for slow chains and for signals that are refined too, which are less predictable.
"""
LEAST_STEP = 1.12
"""A round that narrows the gap by a smaller factor is not worth building."""
GAIN, GAIN_RANGE = 1.1, (0.9, 2.0)
"""Halving narrows the gap by this power of what is asked; then by what the last round showed."""
HEADROOM = 1.3
"""A round may cost this factor more than foreseen, and is made only if the mesh can grow by it."""
NEAR_MISS = 1.1
"""A bracket within this factor of `rtol` needs only a little growth, so it gets no HEADROOM."""
GROWTH = 5.5
"""The factor by which nodes grow in a round."""
MOST_GROWTH, MOST_SIGNAL_GROWTH = 2.5, 3
"""Nodes may overshoot GROWTH by the first factor, and signals grow by at most the second."""
SEED_NODES = 80
"""A mesh starts with about this many, placed for a typical V, which saves the first rounds."""

# The anchor

ANCHOR_STEPS, ANCHOR_LAW_STEPS = 2, 8
"""Its lattice's steps from one power of two to the next, and between the two most alike laws."""
ANCHOR_NODES, ANCHOR_ROUNDS = 1200, 10
"""It stops beyond either. On a larger mesh, changing its actions costs what its rounds save."""
ANCHOR_WORK, ANCHOR_MEMORY = 1.0, 0.05
"""It cannot know of a solve's budget, so a solve needs twice this work, and this memory."""

# Rough rounds only steer, and skip the proof that would be most of their work.

ROUGH_ROUNDS = 20
FEW_STEPS, FEW_SWEEPS = 200, 18
"""Where the chain takes more steps or sweeps, a small residual still leaves a large error."""
ROUGH_WORK = 0.02
"""After this share of the budget every round is proven, in case the next is cut short."""
ROUGH_RESIDUAL = 0.03
"""A rough solve shrinks the residual by this factor."""
SMALL_MESH, SMALL_ROUNDS, SETTLED = 500, 3, 0.01
"""A small mesh has a poor guess, so its policy is improved until only this share changes."""

# Which cells to halve

PRIOR_COUNT = 4.0
"""A cell's neighbours count as this many of its own points."""
CLOSING = 0.3
"""Cells are halved at an existing node down to this share of the error that earns a new one."""

# V away from the start

PROBES_A_DIMENSION, MOST_PROBES = 600, 8192
GAP_ELSEWHERE = {2: 0.5, 3: 2.5, 4: 8.0, 5: 24.0}
"""By the number of states: the root-mean-square gap allowed at the probes, in units of `rtol`."""
SPARE_WORK, SPARE_FACTOR = 1.0, 4
"""Once R* is known, V may take this much work in all, or this multiple of what R* took."""
START_FIRST_WORK, START_FIRST = 0.05, 0.7
"""After this much work, the probes count for at most this share of the start until R* is known."""

# Signals

SMALL_ALPHABET = 24
"""An alphabet of this size is used as it is."""
DETAIL = 25
"""Bins start at DETAIL / sqrt(rtol), as their error falls with the square of their number."""
MOST_BINNED_NUMBERS, BINNING_SHARE = 4_000_000, 0.2
"""Limits on the bins' memory, and on the share of the budget that the first of them take."""
BINS_MATTER = 0.2
"""Bins are doubled when they cause this share of the signals' gap."""
HELIX_STATES = range(3, 7)
"""With two states a mesh follows the curve already. With many, a helix's cells are too long."""
HELIX_START, HELIX_DETAIL, HELIX_STEPS = 32, 512, 8
"""A helix's first length and the detail of its bins, and the steps in which that length doubles."""
HELIX_LEFT_OVER = 0.03
"""With three states a mesh alone is quicker if the first helix misses more than this of a law.

The curve then turns sharply, or runs close to an edge of the simplex, which a mesh follows well.
"""
BINS_A_SIGNAL = 12
"""Coarser bins would make a helix wide."""
SIGNAL_FLOOR, SIGNAL_CLOSING = 0.03, 0.15
"""The smallest share of a likelihood that is told from 0, and CLOSING for signals."""

# Solving one chain

POLICY_ROUNDS, MOST_SWEEPS = 1000, 1000
"""Guards. If either is reached, the bounds are moved out by what is left unsolved."""
OVERRUN = 0.25
"""A round may overrun the budget by this share, since giving up wastes all of it."""
DISAGREEMENT = 0.006
"""The controller may differ from the lower bound's policy at this share of the rows.

A change of action upsets the planes far more than it gains.
"""
FITS_CACHE = 20_000
"""With more rows, they are ordered for locality as well as for quick convergence."""
BANDS = 1024, 16
"""To a unit of log-odds, in the order of rows: up to FITS_CACHE, and beyond."""
THIN_SIGNALS, THIN_ENTRIES = 48, 100_000
"""With more of both, corrections come from a *thin* chain, whose signals are merged."""
THIN_HALVINGS, THIN_RESIDUAL = 4, 0.05
"""It has 2 to this power of signals. Shrinking its residual further would not help the true one."""
THIN_TRIES = 20
"""If so many of its corrections do not solve the true chain, it is too unlike that."""
SLOW_SWEEPS, GROUPS_WORK = 70, 2e7
"""A chain is slow if it needs more sweeps. It gets groups if the excess would cost this work."""
GROUPS, FEWEST_GROUPS = 40, 500
"""Times the root of the rows, over the signals. Beyond three states, factoring more is too slow."""
GROUPED_RESIDUAL = 0.01
"""Actions are improved again once the residual has shrunk by this factor, as that upsets it."""
BLOCK_ROWS = 12_000
"""Those sweeps follow each other a block apart, so that its rows are still in the cache."""
SWEEPS_A_CORRECTION = 3
"""Sweeps are cheap beside the groups' equations and the Krylov method's own passes."""
LONG_HORIZON = 256
"""Beyond this many steps V^N may be V for all that `rtol` can tell, so V is solved too."""
BYTES_A_STAGE, WORK_A_STAGE = 8_000, 100_000
"""The rule keeps some planes for every stage, and Python takes some time over each."""

# Planes

MOST_HISTORIES, LONGEST_HISTORY, MOST_LISTED_SIGNALS = 5_000, 16, 64
"""Within these limits every history is listed, and R* is exact."""
LONG_LINE, MANY_PLANES = 16, 1000
"""Lines of beliefs are followed if they are this long on average, and the planes this many."""
MOST_FOR_HULLS = 5
"""With more states, convex hulls are too slow and keep too much, and meshes are too coarse."""

# Choosing the method

MOST_MESHED = 21
"""A mesh's cells can have this many corners. It is a limit, not a heuristic."""
WORTH_SAMPLING, KEPT_FOR_SAMPLING = 0.01, 0.25
"""While a mesh's bracket is wider than the first, this share of the budget is kept for sampling."""
TRIAL_MESH_WORK = 0.15
"""With more than MOST_FOR_HULLS states, this much work shows whether a mesh could reach `rtol`."""
HOPELESS = 0.5
"""A bracket this wide has not begun to close, so it foretells nothing."""

# The sampled method: fitting

FIRST_STAGE, STAGE_GROWTH, FITTING_SHARE = 0.5, 3, 0.6
"""The first stage's work for up to 20 states, each next one's factor, and the share of them all."""
ROUNDS, ROUNDS_A_BILLION, FEWEST_PATHS = 24, 40, 16
"""A stage's least rounds, their number at a billion operations, and a round's least paths."""
LEARNING_RATES, LATER_RATE = (8e-3, 1e-4), 0.6
"""Adam's, in the first stage's first round and its last, and the factor for each next stage."""
EPOCHS, EXAMPLES_MEMORY = 3, 0.05
"""The passes over a round's examples, and the share of the memory that they may take."""
PLANE_STEPS = 0.7, 0.08
"""The share of the way to its noisy estimate that the plane moves, early in a stage and late."""
ELSEWHERE = 0.1
"""The share of paths that start from a random belief."""
LEAST_WAIT = 100
"""A rarer change is drawn at this mean wait, or at four times the delay if that is longer."""

# The sampled method: paths and their look ahead

PATIENCE = 0.8, 1.2
"""In fitting and in bounding: a path ends when going on should have lost this multiple of v."""
LONGEST_FITTED, LONGEST_BOUNDED = 10, 200
"""A path is cut short when its delay has cost this many times R*."""
PATHS_AFFORDED, FEWEST_STEPS = (2_000, 300), 200
"""Or when the budget would not cover so many like it, though it always gets some steps."""
FITTING_DRAWS, BOUNDING_DRAWS = 16, 56
"""Successors of a belief. An alphabet of up to twice as many is taken whole, with no noise."""
THINNING = 0.3, 0.08
"""Below this stake only some beliefs are looked ahead from; for one variable, and for more, whose
look ahead is noisier."""
FEWEST_DEALT, MOST_DEALT, DECK_GROUPS = 16, (4096, 32_768), 128
"""A deck's least rows for each state, its most for one variable and for more, and its groups."""

# The sampled method: bounding

TRIAL_BATCHES, BATCHES, USUAL_PATHS = 16, 64, 2048
"""Few batches give a poor standard error, and few paths miss rare events."""
TRIAL_SHARE = 0.1
"""The work of a trial, beside that of the stage before it."""
WORTH_A_STAGE = 0.8
"""Another stage follows if the last cut the work that `rtol` needs to this share."""
SAMPLED_AIM, GAP_ALLOWANCE = 0.85, 1.1
"""Aim at this share of `rtol`, and take the gap to be this factor wider than a trial showed."""
