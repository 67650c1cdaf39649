"""Tables in random dialects read back as they were written, and damaged ones fail cleanly."""

import csv
import datetime
import gzip
import io
import itertools
import random
from unittest.mock import patch

import numpy as np
import pytest

import cpid
from cpid._columns import plain_label
from cpid._data import source
from cpid._data.text import Splitter
from tests.reading import from_file, from_pipe

QUICK_AND_LONG = [range(80), pytest.param(range(80, 1500), marks=pytest.mark.acceptance)]
CLOCKS = {
    "time": ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"],
    "Timestamp": ["%d/%m/%y %H:%M", "%d %b %Y %H:%M", "%B %d, %Y %H:%M", "%Y%m%d%H%M%S"],
    "date|time": ["%Y-%m-%d|%H:%M", "%d/%m/%Y|%H:%M:%S", "%d-%b-%y|%I:%M %p"],
    "YEAR|MONTH|DAY|HOUR": ["%Y|%m|%d|%H"],
}


def random_table(rng):
    """The bytes of a table, with the values and times that it holds, and whether they fall."""
    delimiter = rng.choice(",;\t| ")
    decimal, sign = rng.choice(".,"), rng.choice(["", "", "", "%", "€"])
    grouped, missing = (
        rng.random() < 0.3,
        rng.choice(["NA", "nan", "#N/A", ""][: 4 - (delimiter == " ")]),
    )
    count = rng.choice([3, 8, 40, 260])
    # The 13th leaves one order of day and month.
    times = [datetime.datetime(2024, 3, 13) + datetime.timedelta(hours=k) for k in range(count)]
    values = [round(rng.uniform(-3000, 3000), 2) + 0.0 for _ in times]
    # A last row of words and empty cells cannot be told from a note.
    gaps = range(1, count - (missing == ""))
    values = [np.nan if k and rng.random() < 0.1 and k in gaps else v for k, v in enumerate(values)]

    def spell(value):
        text = f"{value:{',' * grouped}.2f}".translate(
            str.maketrans(".,", decimal + ".,".replace(decimal, ""))
        )
        return missing if np.isnan(value) else text + sign

    name = rng.choice([*CLOCKS, None])
    spelling = name and rng.choice(CLOCKS[name])
    words = ["ok", "né", "a|b", "x;y", "p, q", 'a 5" pipe', "#7", "two words", "two\nlines"]
    groups = [(["Débit"], [[spell(value)] for value in values])]
    if name:
        groups.append((name.split("|"), [time.strftime(spelling).split("|") for time in times]))
    if rng.random() < 0.5 or not name:
        groups.append((["remark"], [[rng.choice(words)] for _ in times]))
    if rng.random() < 0.5:
        groups.append((["n"], [[str(rng.randrange(100))] for _ in times]))
    rng.shuffle(groups)
    heading = [rng.choice([str, str.upper])(cell) for names, _ in groups for cell in names]
    rows = [[cell for _, cells in groups for cell in cells[k]] for k in range(count)]
    falling = bool(name) and rng.random() < 0.3
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    text.write(rng.choice(["", "", "Flow at the weir\n\n", "# made 2024-05-01\n# by a logger\n"]))
    writer.writerow(heading)
    for row in rows[:: -1 if falling else 1]:
        writer.writerow(row)
        text.write(rng.choices(["", "\n", "# serviced today\n"], [60, 1, 1])[0])
    text.write(rng.choice(["", "", "\n\n", "\nProvisional figures only\n" * (delimiter != " ")]))
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    raw = text.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(encoding)
    shown = list(map(plain_label, times)) if name else []
    return raw, values, shown, falling, text.getvalue().count("\n")


def accounted(found):
    return found.account.rows + sum(count for count, _ in found.account.others.values())


def in_pieces(raw, rng):
    cuts = sorted(rng.sample(range(1, len(raw)), min(len(raw) - 1, 12)))
    return [raw[a:b] for a, b in itertools.pairwise([0, *cuts, len(raw)])]


@pytest.mark.parametrize("seeds", QUICK_AND_LONG, ids=["quick", "long"])
def test_a_table_reads_back_whatever_its_dialect_and_however_it_arrives(tmp_path, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        raw, values, times, falling, lines = random_table(rng)
        with patch.object(source, "BLOCK_BYTES", rng.choice([300, 2**20])):
            readings = [
                from_file(tmp_path, rng.choice([bytes, bytes, gzip.compress])(raw), "débit")
            ]
        if not falling:
            readings.append(from_pipe(in_pieces(raw, rng), "débit", symbols=()))
        for found in readings:
            np.testing.assert_array_equal(found.values[0], values, f"seed {seed}")
            assert (found.times, accounted(found)) == (times, lines), seed
            assert found.lines == readings[0].lines, seed


def damaged(raw, rng):
    scraps = [b'"', b"\n", b",", b";", b"\t", b" ", b"#", b"\0", b"\xff", b"-", b".", b":", b"e9"]
    scraps += [b"9" * 30, b"\n\n", b"{", b"[", b"Total", b"inf", b"\xef\xbb\xbf", b"%", b"'", b"0"]
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(min(len(raw), rng.choice([60, 10**6])) + 1)
        raw = raw[:at] + rng.choice([b"", *scraps]) + raw[at + rng.choice([0, 0, 1, 5, 40]) :]
    return raw[: rng.choice([None, None, 30, 100, 400])]


def outcome(read, *arguments, **options):
    try:
        return read(*arguments, **options)
    except cpid.InputError as error:
        return str(error)


@pytest.mark.parametrize("seeds", QUICK_AND_LONG, ids=["quick", "long"])
def test_damage_gives_an_input_error_or_rows_on_which_both_parsers_agree(tmp_path, seeds):
    others = [b'{"t": 1, "x": 2.5}\n' * 9, b'{"a": [{"x": 1}, {"x": [2]}], "b": {"c": [1, 2]}}']
    others += [b"1 2\n3 4\n" * 5, b'"a" "b"\n"1" 2 3\n"2" 4 5\n', b"a\nb\n\nb\n", b"t,x\n9:00,1\n"]
    settings = [{}, {}, {}, {"order": "file"}, {"order": "time"}, {"blank": "missing"}, {"wide": 2}]
    settings += [{"header": True}, {"header": False}, {"transpose": True}, {"time": "1,2"}]
    read = 0
    for seed in seeds:
        rng = random.Random(seed)
        raw = damaged(rng.choice(others) if seed % 4 == 0 else random_table(rng)[0][:2000], rng)
        columns, options = rng.choice([(), (1,), ("débit",)]), rng.choice(settings)
        found = outcome(from_file, tmp_path, raw, *columns, **options)
        with patch.object(Splitter, "_split_evenly", return_value=None):
            plainly = outcome(from_file, tmp_path, raw, *columns, **options)
        outcome(from_pipe, raw.splitlines(keepends=True)[:12], *columns, **options)
        if isinstance(found, str):
            assert isinstance(plainly, str), (seed, found)
        else:
            read += 1
            assert repr(found[:3]) == repr(plainly[:3]), seed
            assert len(set(found.lines)) == len(found.lines) == len(found.values[0]), seed
    assert read > len(seeds) / 10
