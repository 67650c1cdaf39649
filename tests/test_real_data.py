"""Public data with known changes, through the command line."""

import json

import pytest

import cpid
from tests.helpers import invoke

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning")
COSTS = ["--p", "0.001", "--c", "1", "--false-alarm", "1000", "--misidentification", "1000"]


def alarms(*arguments):
    return [
        json.loads(line) for line in invoke("monitor", *arguments, "--json").stdout.splitlines()
    ]


@pytest.mark.parametrize(
    ("columns", "faults", "last_row"),
    [("51", ["04", "11", "14"], 200), ("45,51", ["04", "07"], 161)],
)
def test_tennessee_eastman(shared_data, tmp_path, columns, faults, last_row):
    tep, spec = shared_data / "tep", tmp_path / "tep.toml"
    training = [tep / f"d{fault}.dat" for fault in ["00", *faults]]
    with pytest.raises(cpid.InputError, match="--transposed"):
        invoke("fit", *training, "--column", columns)
    invoke("fit", *training, "--transposed", training[0], "--column", columns, *COSTS, "-o", spec)
    assert alarms(spec, tep / "d00_te.dat", "--column", columns) == []
    for fault in faults:
        (alarm,) = alarms(spec, tep / f"d{fault}_te.dat", "--column", columns)
        assert alarm["regime"] == f"d{fault}" and 160 <= alarm["row"] <= last_row


@pytest.mark.parametrize(
    ("file", "column", "alternatives", "year"),
    [
        ("nile.csv", "volume", ["--shift", "down=-2", "--shift", "up=2"], 1899),
        ("coal_yearly.csv", "disasters", ["--scale", "down=1/3", "--scale", "up=2"], 1892),
    ],
)
def test_the_nile_and_the_coal_mines(shared_data, tmp_path, file, column, alternatives, year):
    invoke(
        "fit",
        shared_data / file,
        "--column",
        column,
        "--rows",
        ":20",
        *alternatives,
        "-o",
        tmp_path / "spec.toml",
    )
    (alarm,) = alarms(tmp_path / "spec.toml", shared_data / file, "--column", column)
    assert alarm["regime"] == "down" and year <= alarm["time"] <= year + 10
