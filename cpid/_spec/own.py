"""The user's own rules and models, which a spec names and a store never imports.

The driver imports them when a run starts, and sends them to its workers with the ticket.
"""

import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from cpid._errors import InputError

IMPORT_PATH = re.compile(r"([\w.]+):([\w.<>]+)(#[0-9a-f]+)?")
_LIBRARY = sysconfig.get_path("stdlib")
_FOUND: dict[str, Any] = {}


def name_of(given: Any) -> str:
    """Keep an object from Python under a name that changes with its code or its attributes."""
    kind = given if isinstance(given, type) else type(given)
    state = None if given is kind else getattr(given, "__dict__", given)
    try:
        code = inspect.getsource(kind)
    except (OSError, TypeError):  # It was typed at a prompt.
        functions = filter(inspect.isfunction, vars(kind).values())
        code = repr([(each.__code__.co_code, each.__code__.co_consts) for each in functions])
    text = re.sub(r" at 0x\w+", "", repr([code, state]))
    name = f"{kind.__module__}:{kind.__qualname__}#{_digest(text.encode())[:16]}"
    _FOUND[name] = given
    return name


def load(name: str, folder: str) -> str:
    """Import what "module:Name" names, also from the spec's folder; the digest of its module."""
    module_name, _, attribute = name.partition(":")
    if "#" in name:
        if name not in _FOUND:
            raise InputError(f"{name}: was given as an object, which no file holds; give it again")
        return name.partition("#")[2]
    sys.path.insert(0, folder)
    try:
        # A process that runs spec after spec must see the file as it is now.
        if Path(folder, f"{module_name}.py").is_file() and module_name != "__main__":
            sys.modules.pop(module_name, None)
        module = import_module(module_name)
        _FOUND[name] = reduce(getattr, attribute.split("."), module)
        return _digest(Path(module.__file__).read_bytes() if module.__file__ else b"")
    except Exception as error:  # whatever the user's module raises
        raise InputError(f"{name}: cannot be imported: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(folder)


def make(name: str, arguments: dict[str, Any]) -> Any:
    """A loaded object, or what a loaded class or function makes of the arguments."""
    found = _FOUND[name]
    if not (arguments or isinstance(found, type) or inspect.isfunction(found)):
        return found
    try:
        return found(**arguments)
    except Exception as error:
        raise InputError(f"{name}: cannot be made: {type(error).__name__}: {error}") from None


def pack(names: Iterable[str], folder: str) -> bytes:
    """Loaded objects, with the code that is not installed, which workers may lack."""
    import cloudpickle

    found, local = {name: _FOUND[name] for name in names}, []
    named = {name.partition(":")[0] for name in found}
    for name, module in list(sys.modules.items()):
        if inspect.ismodule(module) and (file := vars(module).get("__file__")):
            installed = file.startswith(_LIBRARY) or re.search(r"(site|dist)-packages", file)
            if Path(file).parent == Path(folder) or (name in named and not installed):
                local.append(module)
    try:
        for module in local:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(found))
    except Exception as error:
        raise InputError(f"{', '.join(found)}: cannot be sent to workers: {error}") from None
    finally:
        for module in local:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def unpack(packed: bytes) -> None:
    """On a worker. The bytes come from its driver, as tasks do, and never from a file."""
    import pickle

    _FOUND.update(pickle.loads(packed))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
