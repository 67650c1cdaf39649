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
    star: bool
    """Whether its entries are just the first column and the diagonal, as in the paper."""

    @classmethod
    def of(cls, matrix: Floats) -> "Sparse":
        rows, columns = np.nonzero(matrix)
        first = rows.searchsorted(np.arange(len(matrix) + 1))
        star = len(rows) == 2 * len(matrix) - 1 and ((columns == 0) | (columns == rows)).all()
        return cls(
            first.astype(np.uint32), columns.astype(np.uint32), matrix[rows, columns], bool(star)
        )
