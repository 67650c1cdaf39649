"""Public data with known changes, through the commands and through `train`."""

import json

import pytest

import cpid
from benchmarks import recordings
from tests.helpers import invoke

pytestmark = pytest.mark.filterwarnings("ignore::cpid.ModelWarning", "ignore::cpid.DataWarning")
COSTS = ["--p", "0.001", "--c", "1", "--false-alarm", "1000", "--misidentification", "1000"]


def alarms(*arguments):
    return [
        json.loads(line) for line in invoke("monitor", *arguments, "--json").stdout.splitlines()
    ]


@pytest.mark.parametrize(
    ("columns", "faults", "last_row"),
    [
        pytest.param("51", ["04", "11", "14"], 200, marks=pytest.mark.acceptance),
        ("45,51", ["04", "07"], 161),
    ],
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


@pytest.mark.acceptance
def test_a_trained_rule_names_the_faults_of_tennessee_eastman(shared_data):
    scores = recordings.tep_scores(shared_data / "tep")
    assert scores["false alarms"] <= 3 and scores["median delay"] <= 30
    assert scores["named rightly"] == scores["faults"] > 0


@pytest.mark.acceptance
def test_trained_rules_name_the_faults_of_a_pump_and_of_wells(shared_data):
    right = lost = steps = blamed = 0
    for name, slowest in (("skab", 40.5), ("wells", 59)):
        past, tests = recordings.load(shared_data / name)
        rule = cpid.train(past, label="state", before="ok", run_length=2000)
        known = recordings.scores(tests, recordings.alarms_of(rule, tests))
        unknown = recordings.unknown_scores(past, tests)
        assert max(known["false alarms"], unknown["false alarms"]) <= known["allowed"]
        assert known["median delay"] <= slowest
        right += known["named rightly"]
        lost += known["named rightly"] - unknown["named rightly"]
        steps, blamed = steps + unknown["steps"], blamed + unknown["found and blamed"]
    assert right >= 22 and lost <= 2 and blamed >= 0.9 * steps
