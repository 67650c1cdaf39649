"""Data files as people save them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cpid
from cpid._data.options import ReadOptions
from cpid._data.stream import read_stream

DAYS = [datetime.date(2020, 1, 30) + datetime.timedelta(k) for k in range(5)]
VALUES = [1.5, -2.25, 1234.5, np.nan, 7.0]


def text(day="%Y-%m-%d", between=",", number=str, missing="", heading=("Date", "Débit"), order=1):
    rows = [
        (d.strftime(day), missing if np.isnan(v) else number(v))
        for d, v in zip(DAYS, VALUES, strict=True)
    ]
    return "".join(between.join(row) + "\n" for row in [heading, *rows[::order]])


CLEAN = text()
SAME = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "tabs": text(between="\t").encode(),
    "spaces": text(between="   ", missing="NaN").encode(),
    "padded": text(between=" , ", missing=":").encode(),
    "decimal commas": text(between=";", number=lambda v: str(v).replace(".", ",")).encode(),
    "quoted decimal commas": text(number=lambda v: f'"{v}"'.replace(".", ",")).encode(),
    "thousands": text(number=lambda v: f'"{v:,}"', missing="#N/A").encode(),
    "Excel's hint": ("sep=;\n" + text(between=";")).encode(),
    "titles": ("Report, 2020\nSource: a gauge\n\n" + CLEAN).encode(),
    "empty rows": (CLEAN.replace("\n", "\n\n,\n")).encode(),
    "a note at the foot": (CLEAN + "\nProvisional figures\n").encode(),
    "units": CLEAN.replace("\n", "\nday,m3/s\n", 1).encode(),
    "a total": (CLEAN + "Total,1240.75\n").encode(),
    "capitals": text(heading=("DATE", " DÉBIT")).encode(),
    "US dates": text("%m/%d/%Y").encode(),
    "European dates": text("%d/%m/%Y").encode(),
    "dotted dates": text("%d.%m.%y").encode(),
    "month names": text("%d %b %Y").encode(),
    "quoted month names": text('"%B %d, %Y"').encode(),
    "newest first": text("%m/%d/%Y", order=-1).encode(),
}


def read(tmp_path, content, *columns, **options):
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cpid.read_data(path, *columns, **options)


def assert_clean(frame):
    np.testing.assert_array_equal(frame.to_numpy().ravel(), VALUES)
    assert frame.index.date.tolist() == DAYS


@pytest.mark.parametrize("column", [("débit",), (2,), ()])
@pytest.mark.parametrize("name", SAME)
def test_each_spelling_gives_the_same_data(tmp_path, name, column):
    assert_clean(read(tmp_path, SAME[name], *column))


@pytest.mark.parametrize(
    "name", [name for name in SAME if name not in ("Windows", "newest first", "units", "a total")]
)
def test_and_the_same_through_a_pipe(name):
    rows = list(read_stream(io.BytesIO(SAME[name]), ["débit"], ReadOptions(), ()))
    np.testing.assert_array_equal([row.values[0] for row in rows], VALUES)


def test_a_pipe_cannot_be_turned_round():
    with pytest.raises(cpid.InputError, match="newest row comes first"):
        list(read_stream(io.BytesIO(SAME["newest first"]), [2], ReadOptions(), ()))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        ["Date", "Débit"],
        *([d, None if np.isnan(v) else v] for d, v in zip(DAYS, VALUES, strict=True)),
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "data.xlsx")
    assert_clean(cpid.read_data(path, "débit"))
    book.create_sheet("Notes").append(["more"])
    book.save(path)
    with pytest.raises(cpid.InputError, match="give --sheet, one of: Sheet, Notes"):
        cpid.read_data(path)
    assert_clean(cpid.read_data(path, sheet="sheet"))


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        ("1.5\n2\n", 1, [1.5, 2]),
        ("x\n1,5\n2,25\n", "x", [1.5, 2.25]),
        ('x\n1\n""\n\n2\n', 1, [1, np.nan, 2]),
        ("1871,1120\n1872,1160\n1873,963\n", 2, [1120, 1160, 963]),
        ("1873,963\n1872,1160\n1871,1120\n", 2, [1120, 1160, 963]),
        ("  1.0e+00   2,5\n  3.0e+00   4,5\n".replace(".0e+00", ""), 2, [2.5, 4.5]),
        (",a\n0,5\n1,6\n", "a", [5, 6]),
        ("a b\nr1 1 2\nr2 3 4\n", "b", [2, 4]),
        ("x,note\n1,\n2,fine\n3,\n", "x", [1, 2, 3]),
        ("t,x\n1,NA\n2,5\n", 2, [np.nan, 5]),
        ("x\nNA\n5\n", 1, [np.nan, 5]),
        ("flag,n\nTRUE,1\nFALSE,2\n", "flag", [1, 0]),
    ],
)
def test_other_shapes(tmp_path, content, column, expected):
    np.testing.assert_array_equal(read(tmp_path, content, column).to_numpy().ravel(), expected)


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ('x,t\n"1,234",1\n900,2\n', "give --decimal", {"decimal": "."}, [1234, 900]),
        ("x;t\n1.234;1\n900;2\n", "give --decimal", {"decimal": ","}, [1234, 900]),
        ("12,5\n13,25\n", "one number or two", {"decimal": ","}, [12.5, 13.25]),
        (
            "x,day\n1,01/02/2020\n2,02/01/2020\n",
            "--dates mdy or --dates dmy",
            {"dates": "dmy"},
            [2, 1],
        ),
        (
            "x,year\n1,2001\n2,2003\n3,2002\n",
            "line 4 is out of time order",
            {"order": "time"},
            [1, 3, 2],
        ),
        ("x,date\n1,3 Mai 2020\n2,4 Mai 2020\n", "--order file", {"order": "file"}, [1, 2]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(
    tmp_path, content, message, option, expected
):
    with pytest.raises(cpid.InputError, match=message):
        read(tmp_path, content, 1)
    assert read(tmp_path, content, 1, **option).to_numpy().ravel().tolist() == expected


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("", 1, "no rows of data"),
        ("t,x\n", "x", "no rows of data"),
        ("t,x\n1,2\n2,12O\n3,4\n", "x", "line 3, x: '12O' is not a number"),
        ("t,x\n1,12O\n2,2\n3,4\n", 2, "line 2, x: '12O' is not a number"),
        ("t,x\n1,2\n2,3,5\n3,4\n4,4\n", "x", "line 3 has 3 cells"),
        ("t,level\n1,2\n", "levle", "did you mean 'level'"),
        ("t,x\n1,2\n", 0, "count from 1 to 2"),
        ("x,X,x\n1,2,3\n", "x", "several columns"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), 1, "not a text file"),
        (b"PK\x03\x04broken", 1, "not a readable .xlsx"),
    ],
)
def test_bad_files_name_the_cause_and_the_place(tmp_path, content, column, message):
    with pytest.raises(cpid.InputError, match=message):
        read(tmp_path, content, column)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(cpid.InputError, match="larger than the limit"):
        cpid.read_data(tmp_path / "huge")


def test_real_files(shared_data):
    brent = cpid.read_data(shared_data / "files" / "brent_daily.csv", 2)
    assert brent.index.is_monotonic_increasing
    assert (brent.index[-1], brent.iloc[-1, 0]) == (pd.Timestamp("2019-08-26"), 58.64)
    run = cpid.read_data(shared_data / "files" / "run_log_stats.csv", "stage", "PACE")
    assert (run.index[0], *run.iloc[0]) == (pd.Timestamp("2018-07-31T18:22:28Z"), "WU", 30.88072)
