"""`cpid.load_solution`: a saved rule, ready to use with no solve."""

import os
from typing import Any

from pydantic import StrictBool, StrictStr

from cpid._archive import DAMAGE, MOST_BYTES, insist, read_archive
from cpid._errors import InputError
from cpid._evidence.detector import METHOD, Detector
from cpid._evidence.saved import UndefinedModel
from cpid._model.problem import Problem
from cpid._model.validation import NonNegative, Positive, Table, Whole, validate
from cpid._solver.solution import Solution
from cpid._solver.trained import TrainedRule
from cpid._text import read_bytes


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
        if header["method"] == METHOD:
            insist(isinstance(header["training"], str | None))
            return TrainedRule(Detector.from_parts(header["rule"], arrays), header["training"])
        common = dict(validate(_Common, {key: header[key] for key in _Common.model_fields}))
        insist(0 <= (common["horizon"] or 0) <= 10**15)
        insist(common["risk_lower"] <= common["risk_upper"])
        common |= {"problem": Problem.from_dict(header["problem"])}
        solution: Solution = _kind(header["method"])._from_parts(common, header["rule"], arrays)
    except (InputError, *DAMAGE) as error:
        if isinstance(error, InputError if header is None else UndefinedModel):
            raise InputError(f"{place}: {error}") from None
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{place}: this rule file is damaged ({cause}); copy it again, or solve again"
        ) from None
    return solution


def _kind(method: str) -> Any:
    """The solvers load late, as a trained rule needs neither."""
    from cpid._solver.mesh.solution import MeshSolution
    from cpid._solver.sampled.solution import SampledSolution

    return {kind.method: kind for kind in (MeshSolution, SampledSolution)}[method]
