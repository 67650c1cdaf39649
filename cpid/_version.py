"""Which cpid this is."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "1.0.0"


@cache
def numerics() -> str:
    """A digest of the code that decides results: installs that share it give equal numbers."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for folder in ("_model", "_solver", "_simulation"):
        for path in sorted((package / folder).glob("*.py")):
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]
