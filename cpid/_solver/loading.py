"""`cpid.load_solution`: a saved rule, ready to use with no solve."""

import os
import zipfile
import zlib
from typing import Any

from pydantic import StrictBool, StrictStr

from cpid._archive import MOST_BYTES, insist, read_archive
from cpid._errors import InputError
from cpid._model.problem import Problem
from cpid._model.validation import NonNegative, Positive, Table, Whole, validate
from cpid._solver.mesh.solution import MeshSolution
from cpid._solver.sampled.solution import SampledSolution
from cpid._solver.solution import Solution
from cpid._text import read_bytes

_KINDS: dict[str, Any] = {kind.method: kind for kind in (MeshSolution, SampledSolution)}
# What zipfile, zlib, json and NumPy raise on bytes that are not what they should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, OverflowError, MemoryError),
)


class _Common(Table):
    rtol: Positive
    horizon: Whole | None
    risk_lower: NonNegative
    risk_upper: NonNegative
    converged: StrictBool
    certified: StrictBool
    training: StrictStr | None


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a rule file. It holds only numbers and text, so reading one runs no code.

    Args:
        path: A file from `Solution.save`, `cpid solve --output` or `cpid train`.

    Returns:
        The solution as it was saved; nothing is solved again.

    Examples:
        >>> solution.save("rule.cpid")
        >>> cpid.load_solution("rule.cpid").risk == solution.risk
        True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: must be the name of a rule file, not a {type(path).__name__}")
    return from_bytes(read_bytes(path, MOST_BYTES), str(path))


def from_bytes(content: bytes, place: str) -> Solution:
    header = None
    try:
        header, arrays = read_archive(content)
        common = dict(validate(_Common, {key: header[key] for key in _Common.model_fields}))
        insist(0 <= (common["horizon"] or 0) <= 10**15)
        insist(common["risk_lower"] <= common["risk_upper"])
        common |= {"problem": Problem.from_dict(header["problem"])}
        solution: Solution = _KINDS[header["method"]]._from_parts(common, header["rule"], arrays)
    except (InputError, *_DAMAGE) as error:
        if header is None and isinstance(error, InputError):
            raise InputError(f"{place}: {error}") from None
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{place}: this rule file is damaged ({cause}); copy it again, or solve again"
        ) from None
    return solution
