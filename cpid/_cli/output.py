"""Results go to stdout, and everything else to stderr."""

import json
import math
from collections.abc import Sequence
from typing import Any

from cpid._text import printable, table_lines


def say(*lines: str) -> None:
    print(printable("\n".join(lines)), flush=True)


def say_json(fields: dict[str, Any]) -> None:
    """One object on a line; JSON has no NaN, so that becomes null."""
    plain = {
        key: None if isinstance(v, float) and math.isnan(v) else v for key, v in fields.items()
    }
    print(json.dumps(plain), flush=True)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    say(*table_lines(rows))
