"""Which cpid this is, and a digest of the code that decides a sweep's numbers."""

import ast
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

__version__ = "1.2.0"

_PACKAGE = Path(__file__).parent
# Every stored number comes from these two functions.
_ORIGINS = {"_spec/spec.py": "stored", "_cluster/evaluate.py": "evaluate"}
# These check, explain, cache or carry numbers, and decide none.
BYSTANDERS = (
    *("__init__.py", "_errors.py", "_interrupts.py", "_progress.py", "_text.py", "_version.py"),
    *("_jit/cache.py", "_jit/folder.py", "_jit/interpreted.py", "_jit/sources.py", "_spec/file.py"),
    *("_archive.py", "_solver/loading.py", "_solver/verify.py"),
)
_FOR_RECORDINGS = ("_backtest/", "_data/", "_evidence/", "_monitor/", "_recorded/", "_training/")


@cache
def numerics(recorded: bool = False) -> str:
    """Code that reads, trains and replays counts only for a sweep on recordings."""
    import platformdirs

    # Parsing takes a good part of a second, which every worker of every run would spend.
    files = sorted(_PACKAGE.rglob("*.py"))
    key = _digest(
        f"{recorded} {path.relative_to(_PACKAGE)} {path.read_bytes()!r}" for path in files
    )
    kept = platformdirs.user_cache_path("cpid") / "numerics" / key
    with suppress(OSError, ValueError):
        if len(found := kept.read_text()) == len(key):
            return found
    found = _digest(f"{name} {code}" for name, code in sorted(numerical_code(recorded).items()))
    with suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(found)
    return found


def _digest(texts: Iterator[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def numerical_code(recorded: bool, package: Path = _PACKAGE) -> dict[str, str]:
    """By place, the code that evaluating a configuration can reach, less its wording."""
    reach = _Reach(package, BYSTANDERS if recorded else BYSTANDERS + _FOR_RECORDINGS)
    for origin in _ORIGINS:
        reach.add_module(package / origin)
    while named := sorted(reach.names & reach.waiting.keys()):
        for place, node in [each for name in named for each in reach.waiting.pop(name)]:
            reach.code[place] += reach.essence(node, place)
    return reach.code


class _Reach:
    """A function or an import waits until some code that counts has its name, in any sense."""

    def __init__(self, package: Path, left_out: tuple[str, ...]) -> None:
        self._package, self._left_out = package, left_out
        self.code: dict[str, str] = defaultdict(str)
        self.names = set(_ORIGINS.values())
        self.waiting: dict[str, list[tuple[str, ast.AST]]] = defaultdict(list)

    def add_module(self, path: Path) -> None:
        name = path.relative_to(self._package).as_posix()
        if name not in self.code and not name.startswith(self._left_out) and path.is_file():
            self.code[name], source = "", path.read_bytes()
            self.code[name] = self._body(ast.parse(source).body, name)
            for other in path.parent.glob("*.py" if b"pkgutil" in source else "__init__.py"):
                self.add_module(other)

    def _body(self, statements: list[ast.stmt], place: str) -> str:
        now: list[ast.stmt] = []
        for node in statements:
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    name, one = alias.asname or alias.name, ast.ImportFrom(node.module, [alias], 0)
                    self.waiting[name].append((f"{place} {name}", one))
            elif isinstance(node, ast.FunctionDef) and not _called_by_libraries(node, place):
                self.waiting[node.name].append((f"{place} {node.name}", node))
            else:
                now.append(node)
        return self.essence(now, place)

    def essence(self, node: object, place: str) -> str:
        """Unlike `ast.dump`, this is the same in every Python."""
        match node:
            case list():
                return ",".join(filter(None, (self.essence(item, place) for item in node)))
            case None | ast.Expr(ast.Constant(str())) | ast.Constant(""):
                return ""
            case ast.If(ast.Name("TYPE_CHECKING")):
                return self.essence(node.orelse, place)
            case ast.Raise() | ast.Expr(ast.Call(ast.Attribute(attr="warn") | ast.Name("note"))):
                return type(node).__name__
            case ast.arg(name):  # without its annotation
                return name
            case ast.ClassDef(name, bases, keywords, body, decorators):
                heading = self.essence([*bases, *keywords, *decorators], place)
                return f"class {name}({heading})({self._body(body, f'{place} {name}')})"
            case ast.Name(name) | ast.Attribute(attr=name) | ast.Constant(str(name)):
                self.names.add(name)
            case ast.Import(aliases) | ast.ImportFrom(names=aliases):
                for alias in aliases:
                    self.names.add(alias.name)
                    self._add_import(f"{getattr(node, 'module', '')}.{alias.name}".lstrip("."))
        if not isinstance(node, ast.AST):
            return ascii(node)
        fields = (field for field in ast.iter_fields(node) if field[0] != "returns")
        parts = (f"{key}={text}" for key, value in fields if (text := self.essence(value, place)))
        return f"{type(node).__name__}({' '.join(parts)})"

    def _add_import(self, dotted: str) -> None:
        top, *parts = dotted.split(".")
        for k in range(len(parts) if top == "cpid" else 0):
            self.add_module((path := self._package.joinpath(*parts[: k + 1])).with_suffix(".py"))
            self.add_module(path / "__init__.py")


def _called_by_libraries(function: ast.FunctionDef, place: str) -> bool:
    """Python, numba and pydantic call these without any code of cpid's naming them."""
    marks = " ".join([place, function.name, *map(ast.unparse, function.decorator_list)])
    return bool(
        re.search(r"^_jit| __(?!repr)| model_|validator|serializer|overload|register", marks)
    )
