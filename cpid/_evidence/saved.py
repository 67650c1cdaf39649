"""A model's saved form: its attributes as JSON, with each array replaced by a name."""

from importlib import import_module
from pkgutil import walk_packages
from typing import Any

import numpy as np

import cpid._evidence as own_models
from cpid._archive import Arrays, insist
from cpid._errors import InputError
from cpid._evidence.protocol import Evidence


def to_saved(
    value: Any, arrays: dict[str, np.ndarray], place: str = "the model", *, strict: bool = True
) -> Any:
    """`arrays` gains those that are found. What cannot be saved is refused, if `strict`."""
    if isinstance(value, Evidence):
        kept = {k: v for k, v in vars(value).items() if not k.startswith("_")}
        name = type(value).__name__
        fields = {
            key: to_saved(v, arrays, f"{name}.{key}", strict=strict) for key, v in kept.items()
        }
        return {"kind": value._kind, "fields": fields}
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "fiub":
        arrays[name := f"model_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, list | tuple):
        return [to_saved(each, arrays, place, strict=strict) for each in value]
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if not strict:
        return type(value).__name__
    raise InputError(
        f"this rule cannot be saved: a rule file holds only numbers and text, so that loading one "
        f"runs no code, and {place} is a {type(value).__name__}. It still runs in this program; "
        "trees and linear classifiers can be saved"
    )


def from_saved(saved: Any, arrays: Arrays, width: int) -> Any:
    """Whatever is amiss raises ValueError, or another of the errors that mean a damaged file."""
    if isinstance(saved, list):
        return [from_saved(each, arrays, width) for each in saved]
    if not isinstance(saved, dict):
        return saved
    if "array" in saved:
        array = arrays.any(saved["array"])
        insist(array is not None and array.dtype.kind in "fiub" and array.dtype.isnative)
        return np.ascontiguousarray(array)
    model = object.__new__(kind := _kind(saved["kind"]))
    for key, value in saved["fields"].items():
        insist(not key.startswith("_") and not callable(getattr(kind, key, None)))
        vars(model)[key] = from_saved(value, arrays, width)
    model._check(width)
    return model


class UndefinedModel(InputError):
    """The file is sound, but this program lacks a class that it names."""


def _kind(name: str) -> type[Evidence]:
    """One of cpid's own is named for its file, so only that file need be loaded."""
    if name not in Evidence._kinds:
        for module in walk_packages(own_models.__path__, "cpid._evidence."):
            if module.name.rpartition(".")[2] == name.partition(".")[0]:
                import_module(module.name)
    if name not in Evidence._kinds:
        raise UndefinedModel(
            f"its model {name.removeprefix('user.')!r} is not part of this cpid. A rule file "
            "holds no code: in Python, import the class before you load the rule"
        )
    return Evidence._kinds[name]
