"""What loggers, gauges, dashboards and data frames export. All values are invented."""

import datetime
import io
import json
import os
import sys
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cpid
from cpid._data.options import ReadOptions, Wanted
from cpid._data.reader import Reader
from cpid._data.table import read_frame
from tests.helpers import invoke
from tests.reading import from_pipe
from tests.test_reading import read

pytestmark = pytest.mark.filterwarnings("ignore::cpid.DataWarning")
X = [4.5, 5.5, 6.5]


def rows(template):
    return "".join(template.format(k=k, n=k + 1, x=x) + "\n" for k, x in enumerate(X))


TOA5 = (
    '"TOA5","mast","CR300","77","v9","CPU:m.CR3","5","Ten"\n"TIMESTAMP","RECORD","Wind","Rain"\n'
    '"TS","RN","meters/second","mm"\n"","","Avg","Tot"\n'
)
SAR = "12:00:00 PM  CPU  %usr  %sys\n"
LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nTime\t09:00:00\n***End_of_Header***\t\n\t\n"
LVM += "Channels\t1\t\nSamples\t3\t\nX0\t0.0E+0\t\nDelta_X\t1.0\t\n***End_of_Header***\t\t\n"
# The text, the names that are read, the one that holds X, and the first time.
EXPORTS = {
    "Campbell": (
        TOA5 + rows('"2023-05-02 0{k}:00:00",{n}0,{x},0'),
        "Wind Rain",
        "2023-05-02",
    ),
    "Campbell's files joined": (
        TOA5
        + '"2023-05-02 00:00:00",1,4.5,0\n'
        + TOA5.partition("\n")[2]
        + '"2023-05-02 01:00:00",2,5.5,0\n"2023-05-02 02:00:00",3,6.5,0\n',
        "Wind Rain",
        "2023-05-02",
    ),
    "a river gauge": (
        "# made up\n#\nday\tflow\tcode\n20d\t14n\t10s\n" + rows("2023-05-0{n}\t{x}\tA"),
        "flow code",
        "2023-05-01",
    ),
    "a buoy": (
        "#YY  MM DD hh mm WSPD GST\n#yr  mo dy hr mn m/s  m/s\n"
        + rows("2023 05 02 03 {k}0 {x} MM"),
        "WSPD GST",
        "2023-05-02 03:00",
    ),
    "HOBO": (
        '"Plot Title: loft"\n"#","Date Time, GMT+01:00","Temp","Stopped"\n'
        + rows("{n},05/22/23 0{n}:00:00 PM,{x},"),
        "Temp",
        "2023-05-22 13:00",
    ),
    "LabVIEW": (LVM + "X_Value\tStrain\tComment\n" + rows("{k}.0\t{x}"), "Strain", 0),
    "LabVIEW with no times": (LVM + "X_Value\tStrain\tComment\n" + rows("\t{x}"), "Strain", 0),
    "sar": (
        "Linux 6.1 (box) \t05/22/2023 \t_x86_64_\t(4 CPU)\n\n"
        + SAR
        + rows("0{n}:00:00 PM  all  {x}  0.25").replace("\n02", f"\n\n{SAR}02")
        + "Average:  all  5.5  0.25\n",
        "CPU %usr %sys",
        "13:00:00",
    ),
    "AM and PM apart": (
        "Date,Time,AM/PM,x\n" + rows("5/22/2023,{n}:30,PM,{x}"),
        "x",
        "2023-05-22 13:30",
    ),
    "a weather station's p": (
        "Date\tTime\tx\n" + rows("5/22/23\t{n}:30 p\t{x}"),
        "x",
        "2023-05-22 13:30",
    ),
    "hours with AM and PM apart": (
        "date,hour,half,x\n" + rows("2023-05-22,{n},pm,{x}"),
        "x",
        "2023-05-22 13:00",
    ),
    "InfluxDB": (
        "#group,false,true,false,false\n#datatype,string,dateTime:RFC3339,dateTime:RFC3339,double\n"
        "#default,_result,,,\n,result,_start,_time,_value\n"
        + rows(",,2023-05-01T00:00:00,2023-05-02T0{k}:00:00,{x}"),
        "_start _value",
        "2023-05-02",
    ),
    "units that no list holds": (
        "Time,Depth,Salt\n,fathoms,PSU\n" + rows("2023-05-0{n},{x},35"),
        "Depth Salt",
        "2023-05-01",
    ),
    "a dashboard's units": (
        '"Time","free"\n' + rows("2023-05-02 0{k}:00,{x} MiB"),
        "free",
        "2023-05-02",
    ),
    "names like quantities": ("day,10 m,20 m\n" + rows("{n},{x},1"), "10 m 20 m", 1),
    "weeks": ("Year,Week,n\n2020,52,4.5\n2020,53,5.5\n2021,1,6.5\n", "n", "2020-12-21"),
    "days of the year": ("YEAR,DOY,T2M\n" + rows("2024,6{k},{x}"), "T2M", "2024-02-29"),
    "quarters": ("year,quarter,gdp\n" + rows("2023,Q{n},{x}"), "gdp", "2023-01-01"),
    "Graphite": (
        json.dumps([{"target": "a", "datapoints": [[x, 1700000000 + k] for k, x in enumerate(X)]}]),
        "value",
        "2023-11-14 22:13:20Z",
    ),
    "CloudWatch": (
        json.dumps(
            {
                "MetricDataResults": [
                    {"Id": "a", "Timestamps": [f"2023-05-0{n}" for n in "321"], "Values": X[::-1]}
                ],
                "Messages": [],
            }
        ),
        "Values",
        "2023-05-01",
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_names_values_and_times(tmp_path, name):
    content, names, first = EXPORTS[name]
    frame = read(tmp_path, content)
    assert " ".join(frame.columns) == names
    (column,) = (each for each in frame if frame[each].tolist() == X)
    assert frame.index[0] == (pd.Timestamp(first) if "-" in str(first) else first)
    assert from_pipe(content.encode().splitlines(keepends=True), column).values == [X]


def test_the_afternoon_follows_the_morning(tmp_path):
    content = "time half x\n11:00 AM 1\n12:00 PM 2\n01:00 PM 3\n"
    assert "gap" not in read(tmp_path, content, time="time").attrs["reading"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", ".", "unavailable", "unknown", "2"], [1, np.nan, np.nan, np.nan, 2]),
        (["(12.5)", "12.5-", "3"], [-12.5, -12.5, 3]),
        (["21.5°C", "0", "22°C"], [21.5, 0, 22]),
    ],
)
def test_cells(tmp_path, cells, expected):
    content = "t,x\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))
    np.testing.assert_array_equal(read(tmp_path, content).x, expected)


def test_mixed_units_are_named_and_can_be_converted(tmp_path):
    content = "Time,wait\n2023-05-02 10:00:00,700 ms\n2023-05-02 10:01:00,1.25 s\n"
    with pytest.raises(
        cpid.InputError, match=r"line 3, wait: '1.25 s' .* '700 ms'; give --unit ms"
    ):
        read(tmp_path, content)
    assert read(tmp_path, content, unit="ms").wait.tolist() == [700, 1250]


def test_the_end_of_summer_time_keeps_the_files_order(tmp_path):
    times = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    lines = [f"2023-11-05 {time},{k}\n" for k, time in enumerate(times)]
    for way in (1, -1):
        frame = read(tmp_path, "time,x\n" + "".join(lines[::way]))
        assert frame.x.tolist() == [0, 1, 2, 3, 4, 5] and "put back" in frame.attrs["reading"]
    with pytest.raises(cpid.InputError, match="line 5 is out of time order"):
        read(tmp_path, "time,x\n" + "".join(lines).replace("11-05", "06-05"))


def test_series_in_json_are_a_long_table(tmp_path):
    series = [
        {
            "metric": {"job": "a", "instance": name},
            "values": [[1700000000 + k, str(k + x)] for k in (0, 9)],
        }
        for name, x in (("p", 1), ("q", 2), ("r", 3))
    ]
    content = json.dumps({"data": {"result": series}})
    assert read(tmp_path, content, wide="instance").to_dict("list") == {
        "p": [1, 10],
        "q": [2, 11],
        "r": [3, 12],
    }
    assert read(tmp_path, content, sheet="data.result.2").value.tolist() == [2, 11]


def test_sensors_that_are_polled_in_turn_share_a_row(tmp_path):
    lines = [f"{60 * n + k},{name},{n}\n" for n in range(4) for k, name in enumerate("abc")]
    frame = read(tmp_path, "time,id,x\n" + "".join(lines), wide="id")
    assert frame.index.tolist() == [0, 60, 120, 180] and frame.c.tolist() == [0, 1, 2, 3]


def test_each_stream_has_its_own_order(tmp_path):
    (path := tmp_path / "a").write_text("id,time,x\n07,1,1\n07,2,2\n8,1,3\n8,2,4\n")
    frame = read_frame(reader := Reader(path, Wanted(by="id"), ReadOptions()))
    assert frame.to_dict("list") == {"x": [1, 2, 3, 4], "id": ["07", "07", "8", "8"]}
    assert not reader.account.warnings


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2023-05", periods=3, freq="M"),
        pd.timedelta_range("400D", periods=3, freq="h", name="time"),
        pd.timedelta_range("1s", periods=3, freq="ms"),
    ],
)
def test_parquets_clocks_and_short_floats(tmp_path, index):
    pd.DataFrame({"x": np.float32([1, -99.9, 2])}, index).to_parquet(tmp_path / "a")
    frame = cpid.read_data(tmp_path / "a", missing=-99.9)
    assert list(frame.index) == list(getattr(index, "start_time", index))
    assert frame.x.isna().tolist() == [False, True, False]


def test_a_folder_of_partitions_is_one_table(tmp_path):
    days = pd.date_range("2023-05-01", periods=12)
    frame = pd.DataFrame({"time": days, "x": np.arange(12.0), "site": list("ab") * 6})
    frame.to_parquet(tmp_path / "d", partition_cols=["site"])
    (tmp_path / "d" / "_SUCCESS").touch()
    assert cpid.read_data(tmp_path / "d", "x").x.tolist() == list(range(12))
    assert cpid.read_data(tmp_path / "d", where="site=b").x.tolist() == list(range(1, 12, 2))
    (tmp_path / "e").mkdir()
    with pytest.raises(cpid.InputError, match="folder with no Parquet files"):
        cpid.read_data(tmp_path / "e")


def workbook(path, lines, *merged):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path := path / "a.xlsx")
    return path


def test_merged_cells_errors_and_formulas(tmp_path):
    lines = [[datetime.date(2023, 5, k + 1), site, k] for k, site in enumerate("ppqq")]
    path = workbook(tmp_path, [["day", "site", "x"], *lines], "B2:B3", "B4:B5")
    assert cpid.read_data(path, where="site=q").x.tolist() == [2, 3]
    path = workbook(tmp_path, [["x"], [1], ["#DIV/0!"], [3], ["#REF!"]])
    np.testing.assert_array_equal(cpid.read_data(path).x, [1, np.nan, 3, np.nan])
    path = workbook(tmp_path, [["x", "y"], [1, "=A2+1"], [2, "=A3+1"]])
    assert cpid.read_data(path, "x").x.tolist() == [1, 2]
    with pytest.raises(cpid.InputError, match=r"line 2, y: .*formula.* no saved value"):
        cpid.read_data(path, "y")


def test_a_repeated_range_of_rows_is_refused():
    with pytest.raises(cpid.InputError, match="--rows: is given 2 times"):
        invoke("fit", "a.csv", "--rows", "0:5", "--rows", "9:")


def test_a_pipe_that_says_it_is_seekable_is_still_live(monkeypatch):
    class WindowsPipe(io.BufferedReader):
        def seekable(self):
            return True

    out, into = os.pipe()
    os.write(into, b"time,x\n1,5.5\n")
    os.close(into)
    with WindowsPipe(io.FileIO(out)) as pipe:
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe))
        reader = Reader("-", Wanted(), ReadOptions())
        assert len(list(reader.blocks(as_they_come=True))) == 1 and reader.live
