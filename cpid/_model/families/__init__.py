"""The families of laws. Each is one file in this folder, and is found by being here.

To add one, subclass `law.Continuous` or `law.Discrete`, and give it a `family`, its keys and
`frozen`. That is enough to solve, simulate, sweep and monitor it. `Law` lists what else it may
have: fitting, compiled kernels, and a `score` by which bounds are certified.
"""

import pkgutil
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from cpid._errors import InputError
from cpid._model.families.law import FAMILIES, Law
from cpid._model.families.scipy_laws import OwnLaw, SciPyLaw, freeze, from_scipy, is_scipy_law
from cpid._model.validation import at, suggestion, validate

__all__ = ["FAMILIES", "Law", "OwnLaw", "is_scipy_law", "to_regime"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def to_regime(given: Any, place: str) -> Law:
    """Read a regime's table, a frozen distribution, or a table of `law` and `name`."""
    if isinstance(given, Law):
        return given
    if not isinstance(given, Mapping):
        return from_scipy(given, None, place)
    if "law" in given and set(given) <= {"law", "name", "family"}:
        return from_scipy(given["law"], given.get("name"), place)
    keys = dict(given)
    family = keys.pop("family", None)
    if family == SciPyLaw.family:
        name = keys.pop("name", None)
        return from_scipy(freeze(keys, place), name, place)
    if not isinstance(family, str) or family not in FAMILIES:
        reason = "is required" if family is None else f"unknown family {family!r}"
        raise InputError(at(f"{place}.family", reason + suggestion(family, [*FAMILIES, "scipy"])))
    if isinstance(laws := keys.get("components"), Iterable):
        keys["components"] = [
            to_regime(law, f"{place}.components[{k}]") for k, law in enumerate(laws)
        ]
    return validate(FAMILIES[family], keys, place)
