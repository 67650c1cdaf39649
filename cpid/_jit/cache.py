"""The compile cache: shared by every install of the same source, and rewritten when damaged."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from filelock import FileLock

from cpid._jit.folder import cache_root

_caching, _compiler, _runtime, _serialize = (
    import_module(f"numba.core.{name}") for name in ("caching", "compiler", "runtime", "serialize")
)
_NUMBA_VERSION: str = import_module("numba").__version__
_LONGEST_WAIT = 30  # seconds


def keep_in_cache(compiled: Any, digest: str) -> None:
    if root := cache_root():
        compiled._cache = _Cache(compiled.py_func, digest, root)
        compiled.compile = compiled._cache.in_turn(compiled.compile)


class _Cache:
    """One kernel's compiled versions, with the methods that a numba dispatcher calls.

    It uses numba's files but not its locators, which NUMBA_CACHE_LOCATOR_CLASSES can replace with
    ones that miss edits.
    """

    def __init__(self, function: Callable[..., Any], digest: str, root: Path) -> None:
        self.cache_path = str(root / f"{digest}-{_NUMBA_VERSION}")
        name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
        self._files = _caching.IndexDataCacheFile(self.cache_path, name, digest)
        # A kernel from outside cpid is not covered by the digest.
        self._code = hashlib.sha256(pickle.dumps(_essence(function.__code__))).hexdigest()
        self._lock = Path(self.cache_path, f"{name}.lock")

    def in_turn(self, load_or_compile: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """One process at a time, so that one compiles the kernel and the others find it done."""

        def locked(signature: Any) -> Any:
            with ExitStack() as held:
                # A cache that cannot be locked only costs a compilation: checksums catch a mix-up.
                with suppress(OSError, NotImplementedError):
                    held.enter_context(FileLock(self._lock, timeout=_LONGEST_WAIT))
                return load_or_compile(signature)

        return locked

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None makes numba compile the kernel and save it."""
        # Loading needs only the runtime. numba imports the rest itself if it has to compile.
        _runtime.rtsys.initialize(context)
        key = self._key(signature, context.codegen())
        try:
            checksum, payload = self._files.load(key)
            if checksum != _checksum(key, payload):
                return None
        except Exception:  # A damaged pickle can raise anything.
            return None
        return _compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return  # It holds addresses that are only good in this process.
        key, payload = self._key(signature, compiled.codegen), _serialize.dumps(compiled._reduce())
        entry = _checksum(key, payload), payload
        with suppress(OSError):  # The disk may be full.
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            try:
                self._files.save(key, entry)
            except Exception:
                self._files.flush()  # The index is damaged, so begin a new one.
                self._files.save(key, entry)

    def _key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return signature, codegen.magic_tuple(), self._code


def _essence(code: Any) -> str:
    constants = [_essence(c) if hasattr(c, "co_code") else repr(c) for c in code.co_consts]
    return repr((code.co_code, code.co_names, constants))


def _checksum(key: tuple[Any, ...], payload: bytes) -> str:
    """It covers the key too, in case an index points at another version's file."""
    return hashlib.sha256(repr(key).encode() + payload).hexdigest()
