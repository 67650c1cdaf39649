"""Short names for array types."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Unsigned = Any
"""An index in a kernel. numba tests a signed one for being negative at every use."""


class Sparse(NamedTuple):
    """A matrix in compressed rows: the entries of row i are those from first[i] to first[i + 1]."""

    first: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Sparse":
        rows, columns = np.nonzero(matrix)
        first = rows.searchsorted(np.arange(len(matrix) + 1))
        return cls(first.astype(np.uint32), columns.astype(np.uint32), matrix[rows, columns])
