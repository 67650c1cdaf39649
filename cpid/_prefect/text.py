"""Users' text in Prefect's names, keys and pages."""

import re
from collections.abc import Iterable, Sequence


def slug(name: str) -> str:
    """
    >>> slug("My_sweep #2")
    'my-sweep-2'
    """
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] or "sweep"


def run_name(name: str, detail: str) -> str:
    """
    >>> run_name("Pump study", "s3://bucket/May.zarr")
    'pump-study-may'
    """
    return f"{slug(name)}-{slug(detail.rpartition('/')[2].removesuffix('.zarr'))}"


def markdown(paragraphs: Iterable[str], table: Sequence[Sequence[str]]) -> str:
    """Paragraphs and a table with a heading, in which every character is plain text."""

    def plain(text: str) -> str:
        return re.sub(
            r"[\\`*_\[\]<>|&!#~:@]|\s",
            lambda found: " " if found[0].isspace() else f"&#{ord(found[0])};",
            text,
        )

    rows = [f"| {' | '.join(map(plain, row))} |" for row in table]
    rows[1:1] = ["|" + " --- |" * len(table[0])] if table else []
    return "\n\n".join([*map(plain, paragraphs), "\n".join(rows)])
