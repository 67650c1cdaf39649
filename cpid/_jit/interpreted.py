"""What each operation of `simd` means, in NumPy. These run when NUMBA_DISABLE_JIT=1."""

import ctypes
from collections.abc import Callable, Sized
from typing import Any

import numpy as np

_KERNELS: dict[int, Callable[..., Any]] = {}

absolute, sqrt, where = np.abs, np.sqrt, np.where


def load(array: np.ndarray, row: int, lanes: Sized) -> np.ndarray:
    """A C-ordered array is taken as rows of one vector each."""
    return array.reshape(-1)[int(row) * len(lanes) :][: len(lanes)].copy()


def store(array: np.ndarray, row: int, vector: np.ndarray) -> None:
    array.reshape(-1)[int(row) * len(vector) :][: len(vector)] = vector


def scratch(length: int, like: Any) -> np.ndarray:
    """An empty array of a constant length on the stack, which lasts until its maker returns."""
    return np.empty(length, type(like))


def head(array: np.ndarray, length: int) -> np.ndarray:
    """The first rows, which must exist. If their number is static, loops over them are unrolled."""
    return array[:length]


def gather(array: np.ndarray, indices: np.ndarray) -> Any:
    """From an array taken as flat."""
    return array.reshape(-1)[indices]


def pick(array: np.ndarray, row: int, indices: np.ndarray, register: Sized) -> Any:
    """Look up in a table of one register's length, by the remainders of the indices."""
    return load(array, row, register)[indices % len(register)]


def prefetch(array: np.ndarray, index: int) -> None:
    """Start to fetch an element of an array, taken as flat. Any index is harmless."""


def full(number: float, lanes: Sized) -> np.ndarray:
    """A float gives floats, and an integer unsigned integers."""
    floating = isinstance(number, float | np.floating)
    return np.full(len(lanes), number, type(number) if floating else np.uint64)


def fma(left: Any, right: Any, addend: Any) -> Any:
    return left * right + addend


def minimum(left: Any, right: Any) -> Any:
    """The right one where either is NaN, as in `maximum`."""
    return np.where(left < right, left, right)


def maximum(left: Any, right: Any) -> Any:
    return np.where(left > right, left, right)


def total(vector: np.ndarray) -> Any:
    return vector.sum()


def as_floats(words: np.ndarray) -> np.ndarray:
    """The floats that have these bits."""
    return words.view(np.float64)


def as_singles(vector: np.ndarray) -> np.ndarray:
    """Rounded to single precision."""
    return vector.astype(np.float32)


def as_bits(truths: np.ndarray) -> np.uint64:
    """One word, with a bit for each lane."""
    return np.uint64(sum(1 << int(lane) for lane in np.flatnonzero(truths)))


def as_truths(word: int, lanes: Sized) -> np.ndarray:
    return np.array([int(word) >> lane & 1 for lane in range(len(lanes))], bool)


def trailing_zeros(word: Any) -> Any:
    return type(word)((int(word) & -int(word)).bit_length() - 1)


def address_of(kernel: Callable[..., Any]) -> int:
    _KERNELS[id(kernel)] = kernel
    return id(kernel)


def call(address: int, arguments: tuple[Any, ...]) -> None:
    """Call a kernel that is chosen at run time, so that its callers need not be compiled again."""
    _KERNELS[int(address)](*arguments)


def ask(address: int, arguments: tuple[Any, ...]) -> bool:
    """`call` for a kernel that returns a truth."""
    return bool(_KERNELS[int(address)](*arguments))


def call_back(address: int, count: int) -> int:
    """Call a C function from one 64-bit integer to another."""
    return int(ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address)(count))
