"""Data files as people save them."""

import datetime
import gzip
import io
import json
import lzma
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cpid
from cpid._data import source
from tests.reading import from_file, from_pipe

pytestmark = pytest.mark.filterwarnings("ignore::cpid.DataWarning")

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
    "a header that is repeated": (
        CLEAN.replace("\n2020-02-01", "\nDate,Débit\n2020-02-01")
    ).encode(),
    "a source at the foot": (CLEAN + "Source: a gauge, 2020\n").encode(),
    "details above": ("Station,42\nHeight,300\n\n" + CLEAN).encode(),
    "NumPy's header": ("# a gauge\n# " + text(between=" ", missing="nan")).encode(),
    "a header with spaces over tabs": text(between="\t").replace("\t", "   ", 1).encode(),
    "a header of two lines": ('"Date","Débit\n"\n' + CLEAN.partition("\n")[2]).encode(),
    "currency": text(number=lambda v: f'"{"-" * (v < 0)}${abs(v):,.2f}"').encode(),
    "percent": text(between=";", number=lambda v: f"{v} %".replace(".", ",")).encode(),
    "dates as one number": text("%Y%m%d").encode(),
    "dates in three columns": text("%Y,%m,%d", heading=("Year,Month,Day", "Débit")).encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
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
    column = (4,) if column == (2,) and name == "dates in three columns" else column
    assert_clean(read(tmp_path, SAME[name], *column))


@pytest.mark.parametrize("name", SAME)
def test_and_the_same_through_a_pipe(name):
    for pieces in ([SAME[name]], SAME[name].splitlines(keepends=True)):
        if name == "newest first" and len(pieces) > 1:
            assert "out of order in 4 rows" in str(from_pipe(pieces, "débit").account.warnings)
        else:
            np.testing.assert_array_equal(from_pipe(pieces, "débit").values[0], VALUES)


def test_a_pipe_gives_each_row_before_it_asks_for_the_next_line():
    lines = [
        "A title, 2020",
        "time,x",
        "2024-03-01 10:00,1.5",
        "2024-03-01 10:01,NA",
        "2024-03-01 10:02,3,4",
    ]
    given = []
    with pytest.raises(cpid.InputError, match="line 5 has 3 cells"):
        from_pipe([f"{line}\r".encode() for line in lines], "x", watch=given.append)
    assert given == [(3, [3]), (4, [4])]


FRAME = pd.DataFrame({"Date": pd.to_datetime(DAYS), "Débit": VALUES})


def zipped(members):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return raw.getvalue()


def old_excel(path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet, as_date = (
        book.add_sheet("a"),
        pytest.importorskip("xlwt").easyxf(num_format_str="D/M/YY"),
    )
    sheet.write(0, 0, "Date"), sheet.write(0, 1, "Débit")
    for k, (day, value) in enumerate(zip(DAYS, VALUES, strict=True), 1):
        sheet.write(k, 0, day, as_date), sheet.write(k, 1, None if np.isnan(value) else value)
    book.save(path)


def as_json(orient, **more):
    frame = FRAME.set_index("Date") if orient in ("index", "split", "table") else FRAME
    return lambda path: frame.to_json(path, orient=orient, date_format="iso", **more)


WRITERS = {
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_index("Date").rename_axis(None).to_parquet,
    "feather": FRAME.to_feather,
    "xlsx": lambda path: FRAME.to_excel(path, engine="openpyxl", startrow=2, startcol=1),
    "ods": lambda path: FRAME.to_excel(path, engine="odf", index=False),
    "xls": old_excel,
    "zip": lambda path: path.write_bytes(zipped({"README": "", "__MACOSX/a": "", "d/a": CLEAN})),
    "JSON lines": as_json("records", lines=True),
    "JSON in gzip": as_json("records", compression="gzip"),
    **{orient: as_json(orient, indent=1) for orient in ("columns", "index", "split", "table")},
    "JSON of lists": lambda path: path.write_text(
        json.dumps({"unit": "m", "day": {"raw": list(map(str, DAYS))}, "débit": VALUES})
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_data(tmp_path, name):
    WRITERS[name](path := tmp_path / "data")
    assert_clean(cpid.read_data(path, "débit"))
    assert_clean(cpid.read_data(path))
    np.testing.assert_array_equal(from_pipe([path.read_bytes()], "débit").values[0], VALUES)


def test_json_lines_may_nest_lack_keys_and_change_type(tmp_path):
    lines = '{"a": {"x": 1}, "k": 1}\n\n{"k": "b"}\n{"a": {"x": "2.5"}}\n'
    np.testing.assert_array_equal(read(tmp_path, lines, "a.x")["a.x"], [1, np.nan, 2.5])


def test_a_far_cell_costs_nothing_if_empty_and_is_refused_if_not(tmp_path):
    book = openpyxl.Workbook()
    for value in ("x", 1.234, 980):
        book.active.append([value])
    book.active["XFD1048576"].number_format = "0.0"
    book.save(path := tmp_path / "far.xlsx")
    assert cpid.read_data(path).x.tolist() == [1.234, 980]
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(cpid.InputError, match="as far as column XFD and row 1,048,576"):
        cpid.read_data(path)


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
    assert_clean(cpid.read_data(path, "débit"))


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
        ("id,x\n#101,14\nA102,10\n# checked, 3\n#103,12\n", "x", [14, 10, 12]),
        ("#rate,100\nid,x\n#1,14\n#2,10\n", 2, [14, 10]),
        ("t,x\n1,5\n#2,6\n3,7\n", "x", [5, 7]),
        ("id,x,y\n1,10.1,20,OK\n2,10.2,21,OK\n", "x", [10.1, 10.2]),
        ('"701" "702"\n"1" 0 5\n"2" 1 6\n"3" 0 7\n', 2, [0, 1, 0]),
        ('"","701"\n"1",5\n"2",6\n', "701", [5, 6]),
        ('"x"\n"1" 5.5\n"2" 6.5\n', "x", [5.5, 6.5]),
        ("year,701,702\n2001,5,7\n2002,6,8\n", 2, [5, 6]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", 2, [1.5, 3.5]),
        ("time x\n2024-03-01 10:00 5\n2024-03-01 11:00 6\n", "x", [5, 6]),
        ("T,x\n80.5,1\n75.1,2\n70.3,3\n", "x", [1, 2, 3]),
        ("T,x\n30,1\n20,2\n10,3\n", "x", [1, 2, 3]),
        ("month,x\n11,1\n12,2\n1,3\n", "x", [1, 2, 3]),
        ("version,x\n10.0.1,1\n9.0.1,2\n", "x", [1, 2]),
        ("x,tags\n1.5,a|b\n2.5,c|d\n", "x", [1.5, 2.5]),
        ("x,tags\n1,a;b;c\n2,c;d;e\n", 1, [1, 2]),
        ('x,note\n1,"two\nlines, yes"\n2,5" pipe\n', "x", [1, 2]),
        ("x\n8.063\n9.120\n", 1, [8.063, 9.12]),
        ("site,x\na,1\nb,2\nTotal,3\n", "x", [1, 2]),
        ("site,x\na,1\ntotal,2\na,3\ntotal,4\n", "x", [1, 2, 3, 4]),
        ("x\n($5.50)\n$1,200.00\n3\n", 1, [-5.5, 1200, 3]),
        ("ok,1\nok,2\n", 1, ["ok", "ok"]),
        ("ok\nfail\nok\n", 1, ["ok", "fail", "ok"]),
        ("date,time,x\n2024-03-02,9:00,3\n2024-03-02,11:00,4\n2024-03-01,9:00,1\n", "x", [1, 3, 4]),
        ("time,x\n23:58,1\n23:59,2\n0:00,3\n", "x", [1, 2, 3]),
        ("year,x\n1871,\n1872,1160\n1873,963\n", 2, [np.nan, 1160, 963]),
        ('// made today\n{"x": 1}\n{"x": 2}\n', "x", [1, 2]),
        ("x\n(m3)\n1\n2\n", "x", [1, 2]),
        ("time,x\nLunch,2\nDinner,1\n", "x", [2, 1]),
        ("site,x\na,1\nb,2\n=====\nFootnotes\n", "x", [1, 2]),
        ("#YY MM DD x\n#yr mo dy m/s\n2024 01 02 5.5\n2024 01 01 6.5\n", "x", [6.5, 5.5]),
        ("# x,y\n1,5\n2,6\n", "y", [5, 6]),
        ("created_at,x\n1700000060,5\n1700000000,6\n", "x", [6, 5]),
        ('[["t","x"],[1,2],[2,3]]', "x", [2, 3]),
        ("remark,x\nok,1\nok,2\nvalve stuck,NA\n", "x", [1, 2, np.nan]),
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
        ("x\n1.200\n1.350\n980\n", "give --decimal", {"decimal": ","}, [1200, 1350, 980]),
        ("x,t\n1,3\n2,2\n3,1\n", "--time t", {"time": "t"}, [3, 2, 1]),
        ('x,a\n1,"b\n2,c\n3,d\n', "line 2: a quote .* --quote none", {"quote": "none"}, [1, 2, 3]),
        ('x,a\n1,"b\n2,c\n3,d"\n4,e\n', "line 2: a quote", {"quote": '"'}, [1, 4]),
        ("x\n3\n-\n4\n?\n5\n", "line 3, x: '-' .* --missing", {"missing": ["-", "?"]}, [3, 4, 5]),
        ("x\n3\n3\nlow\n", "line 4, x: 'low'", {"text": "x"}, ["3", "3", "low"]),
        ("0,1,2,3\n4,5,6,7\n", "--header or --no-header", {"header": False}, [0, 4]),
        (zipped({"a.csv": "1\n", "b.csv": "2\n"}), "--sheet, one of", {"sheet": "b.csv"}, [2]),
        ('{"a": [{"x": 1}], "b": [{"x": 2}]}', "--sheet, one of: a, b", {"sheet": "b"}, [2]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(
    tmp_path, content, message, option, expected
):
    with pytest.raises(cpid.InputError, match=message):
        read(tmp_path, content, 1)
    assert read(tmp_path, content, 1, **option).dropna().to_numpy().ravel().tolist() == expected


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
        (zipped({"mimetype": "application/vnd.oasis"}), 1, "save as .xlsx or CSV"),
        # The bytes name the case, so they must not hold the time: each test process makes its own.
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], 1, "cut short"),
        (b"PAR1\x15\x04 and no more", 1, "damaged"),
        (b"%PDF-1.7", 1, "is a PDF file"),
        ('{"x": 1}\n{"x": 2}\n{"x": \n', 1, "line 3 is not valid JSON"),
        ('{"x": [1, 2}', 1, "is not valid JSON"),
        ("a,b\n5,1.5,x\n7,2.5,y\n", "b", "--row-names if .* or --no-row-names"),
        ('ok\n"fail\nok\nfail"\nok\n', 1, "line 2: a quote"),
        ("date\tx\n01.03.2024\t1.200\n02.03.2024\t1.350\n", "x", "give --decimal"),
        ("date,x\n2024-01-01,1,5\n2024-01-02,2,25\n", "x", "a comma in it needs quotes"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", "line 3 has 2 cells"),
        ("x\n10%\n0.1\n", 1, "line 3, x: '0.1' is not in the units of '10%'"),
        ("x,y\n#DIV/0!,1\n2,2\n3,3\n", 1, "line 2, x: '#DIV/0!'"),
        ("date,x\n2024-02-28,1\n2024-02-30,2\n", "x", "line 3: '2024-02-30' is not a date"),
        ("date,x\n2024-01-01,1\n\ndate,y\n2024-01-02,2\n2024-01-03,2\n", "x", "line 4"),
        ("time,x\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", "x", "line 3: .* no time zone"),
    ],
)
def test_bad_files_name_the_cause_and_the_place(tmp_path, content, column, message):
    with pytest.raises(cpid.InputError, match=message):
        read(tmp_path, content, column)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(cpid.InputError, match="not a text file"):
        cpid.read_data(tmp_path / "huge")


@pytest.mark.parametrize(
    ("first", "second", "shown"),
    [
        ("2024-10-27 02:30:00+02", "2024-10-27 02:00:00+01", "2024-10-27T02:00:00+01:00"),
        ("27.10.2024 02:30 CEST", "27.10.2024 02:00 CET", "2024-10-27T02:00:00+01:00"),
        ("2024-03-01T10:00:00-0330", "2024-03-01T10:00:01-0330", "2024-03-01T10:00:01-03:30"),
        ("1/13/24 11:59 AM", "1/13/24 12:00 PM", "2024-01-13T12:00:00"),
        ("2024-03-01 23:00", "2024-03-01 24:00", "2024-03-02"),
        ("10/Oct/2000:13:55:36 -0700", "10/Oct/2000:13:55:37 -0700", "2000-10-10T13:55:37-07:00"),
        ("Sun Dec 31 10:00:00 2023", "Mon Jan  1 10:00:00 2024", "2024-01-01T10:00:00"),
        ("2024-03-01T10:00:00.123456789", "2024-03-01T10:00:00.5", "2024-03-01T10:00:00.500000"),
        ("1700000000", "1700000060", "2023-11-14T22:14:20Z"),
        ("1700000000000", "1700000000250", "2023-11-14T22:13:20.250000Z"),
        ("45292", "45292.75", "2024-01-01T18:00:00"),
        ("20240229T100000", "20240229T110000", "2024-02-29T11:00:00"),
        ("2019Q4", "2020Q1", "2020-01-01"),
        ("2019M12", "2020M01", "2020-01-01"),
        ("Dec-19", "Jan-20", "2020-01-01"),
        ("2020-W53", "2021-W01", "2021-01-04"),
        ("1871", "1872", 1872),
        ("9:59", "10:00", "10:00"),
    ],
)
def test_times_are_ordered_by_the_instant_and_shown_in_their_own_zone(
    tmp_path, first, second, shown
):
    found = from_file(tmp_path, f"date,x\n{second},2\n{first},1\n")
    assert (found.values, found.times[1]) == ([[1, 2]], shown)


def test_a_clock_of_several_columns_may_be_named(tmp_path):
    content = "J,M,T,Std,x\n2024,Feb,29,7,1\n2024,Mar,1,0,2\n"
    assert from_file(tmp_path, content, time="J,M,T,Std").times == [
        "2024-02-29T07:00:00",
        "2024-03-01",
    ]
    assert from_file(tmp_path, "time,x\n1700000000,1\n", epoch="none").times == [1700000000]


def test_the_index_keeps_a_zone_that_does_not_change(tmp_path):
    index = read(tmp_path, "time,x\n2024-03-01 10:00+02,1\n").index
    assert index[0].isoformat() == "2024-03-01T10:00:00+02:00"
    FRAME.set_index("Date").tz_localize("Asia/Tokyo").to_parquet(tmp_path / "a")
    assert str(cpid.read_data(tmp_path / "a").index.tz) == "Asia/Tokyo"


def test_what_only_a_late_block_settles(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 5000)
    monkeypatch.setattr("cpid._data.block._IN_MEMORY", 10**4)
    times = pd.date_range("2024-03-01", periods=13 * 144, freq="10min")
    rows = [f"{time:%d/%m/%Y %H:%M},{k}\n" for k, time in enumerate(times)]
    for way in (1, -1):
        frame = read(tmp_path, "time,x\n" + "".join(rows[::way]))
        assert (frame.index == times).all() and frame.x.tolist() == list(range(len(times)))
    with pytest.raises(cpid.InputError, match="line 3002, x: beside 980"):
        read(tmp_path, "x\n" + "1.250\n" * 3000 + "980\n")


LONG = "time,sensor,x\n" + "".join(
    f"2024-03-0{day},{name},{day * size}\n"
    for day in (1, 2, 3)
    for name, size in (("A", 1), ("B", 10))
)


def test_a_long_table(tmp_path):
    with pytest.warns(cpid.DataWarning, match="repeated in 3 rows.*--where sensor=A"):
        read(tmp_path, LONG, "x")
    assert read(tmp_path, LONG, where={"sensor": "b"}).x.tolist() == [10, 20, 30]
    wide = read(tmp_path, LONG.replace("2024-03-02,A,2\n", ""), wide="sensor")
    assert wide.fillna(0).to_dict("list") == {"A": [1, 0, 3], "B": [10, 20, 30]}
    with pytest.raises(cpid.InputError, match="no row has sensor=C; some have A, B"):
        read(tmp_path, LONG, where="sensor=C")


def test_sensors_are_noticed_though_their_times_differ(tmp_path):
    with pytest.warns(cpid.DataWarning, match="one stream.*--where 'Device ID'=a"):
        read(tmp_path, "t,Device ID,x\n1,a,5\n2,b,50\n3,a,6\n", "x")


def test_more_than_a_year_of_months_settles_the_order_of_dates(tmp_path):
    months = pd.date_range("1985-01-01", periods=14, freq="MS")
    for spelling in ("%m/%d/%y", "%d/%m/%y"):
        content = "date,x\n" + "".join(f"{month:{spelling}},1\n" for month in months)
        assert read(tmp_path, content).index.tolist() == months.tolist()


def test_codes_for_missing_values(tmp_path):
    content = "x\n10.5\n-999.0\n11\n"
    with pytest.warns(cpid.DataWarning, match="line 3, x: -999 .* --missing=-999"):
        read(tmp_path, content)
    assert read(tmp_path, content, missing=-999).x.isna().tolist() == [False, True, False]
    assert not from_file(tmp_path, "x\n900\n999\n950\n").account.warnings


def test_the_note_accounts_for_every_line(tmp_path):
    content = (
        "A gauge\ndate,x\n,(m)\n2024-03-01,1\n\n# cleaned\n2024-03-02,\n2024-03-09,2\nTotal,3\n"
    )
    assert read(tmp_path, content).attrs["reading"] == (
        "3 rows of x; clock date, oldest first; skipped 1 title line (line 1; see --header), "
        "1 line of units (line 3; see --notes), 1 empty line (line 5; see --blank), "
        "1 comment (line 6; see --comment), 1 line of totals (line 9; see --notes); "
        "1 gap in time, of 7 days before line 8 (a usual step is 1 day; a gap counts as one step); "
        "1 missing value"
    )


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("x,id\n1,a\n\n2,b\n\n", {"blank": "missing"}, [1, np.nan, 2]),
        ("id,x\n#1,1\nb,2\n", {"comment": "#"}, [2]),
        ("id,x\n# 1,1\nb,2\n", {"comment": "none"}, [1, 2]),
        ("x\n1\n% 5\n2\n", {"comment": "%"}, [1, 2]),
        ("id,x\na,1\nTotal,2\n", {"notes": "data"}, [1, 2]),
        ("x\n1\n2\n", {"order": "reverse"}, [2, 1]),
        ("7,7\nx,y\n1,2\n", {"skip": 1}, [1]),
        ("id,x\n1,5,7\n2,6,8\n", {"row_names": True}, [7, 8]),
        ("x,1,2\ny,3,4\n", {"transpose": True}, [1, 2]),
    ],
)
def test_each_guess_has_an_option_that_overrides_it(tmp_path, content, option, expected):
    np.testing.assert_array_equal(read(tmp_path, content, "x", **option).x, expected)


def test_real_files(shared_data):
    brent = cpid.read_data(shared_data / "files" / "brent_daily.csv", 2)
    assert brent.index.is_monotonic_increasing
    assert (brent.index[-1], brent.iloc[-1, 0]) == (pd.Timestamp("2019-08-26"), 58.64)
    run = cpid.read_data(shared_data / "files" / "run_log_stats.csv", "stage", "PACE")
    assert (run.index[0], *run.iloc[0]) == (pd.Timestamp("2018-07-31T18:22:28Z"), "WU", 30.88072)


def test_a_reading_that_is_given_up_does_not_wait_for_the_block_ahead():
    released, read = threading.Event(), []

    def blocks():
        yield "first"
        read.append(released.wait(20))

    ahead = source._one_ahead(blocks())
    assert next(ahead) == "first"
    ahead.close()
    assert not read
    released.set()
