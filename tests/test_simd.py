"""The vector operations against NumPy."""

import numpy as np
import pytest

from cpid._jit import kernel
from cpid._jit.simd import (
    REGISTER,
    absolute,
    aligned,
    as_bits,
    as_floats,
    as_truths,
    fma,
    full,
    gather,
    head,
    load,
    maximum,
    minimum,
    pick,
    scratch,
    store,
    total,
    where,
)


@kernel
def _on_floats(given, out, lanes):
    x, y = load(given, 0, lanes), load(given, 1, lanes)
    store(out, 0, fma(2.0, x, y) / (3 - absolute(y)) * x)
    store(out, 1, minimum(x, y) + maximum(x, 0.5))
    store(out, 2, where(as_truths(as_bits((x < y) | (x == 1.0)), lanes), 7, x))
    store(out, 3, full(total(x), lanes))
    return as_bits(x > 0.0)


@kernel
def _on_words(words, table, out, floats, lanes):
    word = load(words, 0, lanes)
    store(out, 0, (word ^ word >> 31) * 3 + 1)
    store(out, 1, gather(table, word & 7))
    store(out, 2, where(word >> 1 <= 2**61, full(1, lanes), 0))
    store(floats, 0, as_floats(word >> 2))


@pytest.mark.parametrize("width", [1, 5, 24])
def test_floats(width):
    x, y = given = np.random.default_rng(width).uniform(-2, 2, (2, width))
    out = aligned(4, width)
    bits = _on_floats(given, out, (0,) * width)
    expected = (
        (2 * x + y) / (3 - np.abs(y)) * x,
        np.minimum(x, y) + np.maximum(x, 0.5),
        np.where(x < y, 7, x),
        np.full(width, x.sum()),
    )
    np.testing.assert_allclose(out, expected, rtol=1e-13)
    assert bits == (x > 0) @ 2 ** np.arange(width)
    assert out.ctypes.data % 64 == 0


def test_words_are_unsigned():
    words, table = np.random.default_rng(0).integers(2**64, size=(2, 16), dtype=np.uint64)
    out, floats = np.empty((3, 16), np.uint64), np.empty(16)
    _on_words(words, table, out, floats, (0,) * 16)
    np.testing.assert_array_equal(
        out, [(words ^ words >> 31) * 3 + 1, table[words & 7], words >> 1 <= 2**61]
    )
    np.testing.assert_array_equal(floats, (words >> 2).view(float))


@kernel
def _picked(table, indices, out, lanes):
    store(out, 0, pick(table, 1, load(indices, 0, lanes), REGISTER))


@pytest.mark.parametrize("registers", [1, 4])
def test_picking_from_a_register(registers):
    width, rng = len(REGISTER), np.random.default_rng(registers)
    table, indices = rng.random((2, width)), rng.integers(3 * width, size=registers * width)
    _picked(table, indices, out := np.empty(len(indices)), registers * REGISTER)
    np.testing.assert_array_equal(out, table[1, indices % width])


@kernel
def _two_scratches():
    short, long = scratch(3, 0.0), scratch(900, 0.0)
    for k in range(len(long)):
        long[k], short[k % 3] = k, -1
    return len(short), len(long), long.sum(), head(long, 4).sum()


def test_scratch_arrays_have_their_own_lengths_and_do_not_overlap():
    assert _two_scratches() == (3, 900, sum(range(900)), 6)
