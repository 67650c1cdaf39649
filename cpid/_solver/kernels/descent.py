"""Least squares for the network's weights, by backpropagation and Adam (Kingma and Ba, 2015)."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpid._jit import inline, kernel, leaf
from cpid._jit.simd import fma, full, load, minimum, sqrt, store
from cpid._model.kernels.network import BIAS, OUTPUT, UNITS, WIDTH, forward, multiply
from cpid._types import Ints, Singles

BATCH = 64
# An error counts as at most this many times R*, so that one wild example cannot undo the fit.
_WORST = 2.0


class Adam(NamedTuple):
    """Running means of the gradient and of its square, and the steps taken."""

    mean: Singles
    square: Singles
    steps: Ints


@kernel
def descend(weights: Singles, adam: Adam, x: Singles, y: Singles, order: Ints, rate: float) -> None:
    """Take a step for each `BATCH` of the rows in `order`."""
    inputs = x.shape[1]
    batch, targets = np.empty(BATCH * inputs, np.float32), np.empty(BATCH, np.float32)
    slopes, room = np.empty_like(weights), np.empty((4 * BATCH + WIDTH + 1) * WIDTH, np.float32)
    for first in range(0, len(order) - BATCH + 1, BATCH):
        for r in range(BATCH):
            row, into = x[order[first + r]], batch[r * inputs :]
            targets[r] = y[order[first + r]]
            for k in range(inputs):
                into[k] = row[k]
        gradient(weights, batch, targets, room, slopes)
        adam.steps[0] += 1
        step = rate * math.sqrt(1 - 0.999 ** adam.steps[0]) / (1 - 0.9 ** adam.steps[0])
        for r in range(len(weights) // WIDTH):
            slope = load(slopes, r, UNITS)
            # The small terms keep an unused weight's means from becoming subnormal, which is slow.
            mean = fma(load(adam.mean, r, UNITS), 0.9, fma(slope, 0.1, 1e-20))
            square = fma(load(adam.square, r, UNITS), 0.999, fma(slope, 0.001 * slope, 1e-17))
            store(adam.mean, r, mean)
            store(adam.square, r, square)
            store(weights, r, load(weights, r, UNITS) - step * mean / sqrt(square))


@inline
def _slope(unit: Any) -> Any:
    """The activation's derivative, from its value."""
    return sqrt(minimum(unit, 1.0))


@leaf
def gradient(weights: Singles, x: Singles, y: Singles, room: Singles, out: Singles) -> None:
    """Of half the mean squared error on `BATCH` rows."""
    inputs, layer = len(x) // BATCH, BATCH * WIDTH
    first, second, back_second, back_first = (
        room,
        room[layer:],
        room[2 * layer :],
        room[3 * layer :],
    )
    outputs, transposed = room[4 * layer : 4 * layer + BATCH], room[4 * layer + WIDTH :]
    forward(weights, x, (inputs, 1), room, outputs)
    last = inputs + WIDTH + 2
    by_bias = by_output = full(np.float32(0), UNITS)
    for r in range(BATCH):
        error, units = min(max(outputs[r] - y[r], -_WORST), _WORST) / BATCH, load(second, r, UNITS)
        back = error * load(weights, last + OUTPUT, UNITS) * _slope(units)
        store(back_second, r, back)
        by_bias, by_output = by_bias + back, fma(error, units, by_output)
    store(out, last + BIAS, by_bias)
    store(out, last + OUTPUT, by_output)
    multiply(first, (WIDTH, BATCH), (1, WIDTH), back_second, out[inputs * WIDTH :])
    middle = weights[inputs * WIDTH :]
    for i in range(WIDTH):
        for j in range(WIDTH):
            transposed[j * WIDTH + i] = middle[i * WIDTH + j]
    multiply(back_second, (BATCH, WIDTH), (WIDTH, 1), transposed, back_first)
    for r in range(BATCH):
        store(back_first, r, load(back_first, r, UNITS) * _slope(load(first, r, UNITS)))
    multiply(x, (inputs, BATCH), (1, inputs), back_first, out)
