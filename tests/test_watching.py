"""`cpid monitor`, left running: however its input is cut into runs, it gives one pass's events."""

import io
import json
import random
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cpid
from cpid._cli.main import cli
from cpid._watch import notify, seen, state
from tests.helpers import COMMAND, ROOT, invoke, wait_for

OK, BAD = [0.1, -0.2, 0.3, 0.0] * 6, [5.5] * 5
HEAD, START = "time,v\n", pd.Timestamp("2024-06-13")


def trained(seed):
    healthy = pd.Series(np.random.default_rng(seed).normal(size=1500), name="v")
    return cpid.train(healthy, shift={"up": 3}, progress=False)


@pytest.fixture(scope="module")
def rule(tmp_path_factory):
    trained(0).save(path := tmp_path_factory.mktemp("rule") / "rule.cpid")
    return path


@pytest.fixture
def run(rule, tmp_path, monkeypatch):
    """Runs the command on some text, with the one state of this test."""
    monkeypatch.chdir(tmp_path)

    def run(text, *flags, pipe=False, state="state.json"):
        raw = text if isinstance(text, bytes) else text.encode()
        (tmp_path / "log").write_bytes(raw)
        flags += ("--hold", "--json", *(("--state", state) if state else ()))
        run.done = invoke("monitor", rule, "-" if pipe else "log", *flags, input=raw)
        return [json.loads(line) for line in run.done.stdout.splitlines()]

    return run


def rows(first, values):
    return "".join(f"{START + pd.Timedelta(hours=first + k)},{v}\n" for k, v in enumerate(values))


def kinds(events):
    return [event.get("regime") or f"end of {event['recovered']}" for event in events]


def gist(events):
    """Rows count within an input, and nothing else depends on the cuts."""
    return [{k: v for k, v in e.items() if not k.endswith("row")} for e in events]


def random_log(rng, *, clock, by, dirty):
    """With faults to find, and if it is `dirty`, all that goes wrong in a log."""
    values = [round(rng.gauss(6 * (k % 45 > 36), 0.7), 2) for k in range(130)]
    spell = rng.choice(["{}", "{:.2e}"]).format
    lines, hour = [], 0
    for k, value in enumerate(values):
        hour += rng.choices([1, 0, -9], [40, 1, 1])[0] if dirty and k > 5 else 1
        cells = [clock(hour)] if clock else []
        cells += ["pq"[k // 3 % 2]] * by + [spell(value)]
        if dirty and k > 5 and rng.random() < 0.1:
            cells[-1] = rng.choice(["inf", "ERR", "NaN", "é", "1,2,3" if clock else "?"])
        if dirty and k > 5 and clock and rng.random() < 0.03:
            cells[0] = rng.choice([clock(10**5), "never"])
        lines.append(",".join(cells))
    heading = ",".join(["time"] * bool(clock) + ["id"] * by + ["v"])
    return [(line + rng.choice(["\n", "\r\n"])).encode() for line in (heading, *lines)]


def cut(lines, way, rng):
    raw = b"".join(lines)
    if way == "rotated":  # each with a header, and with no line end after its last row
        ends = pairwise([1, *sorted(rng.sample(range(8, len(lines) - 8, 8), 3)), len(lines)])
        *earlier, last = (lines[0] + b"".join(lines[a:b]) for a, b in ends)
        return [*map(bytes.rstrip, earlier), last]
    first = len(b"".join(lines[:3])) if way == "in pieces" else 0
    ends = pairwise([0, *sorted(rng.sample(range(first, len(raw)), 4)), len(raw)])
    return [raw[a * (way == "in pieces") : b] for a, b in ends]


CLOCKS = {
    "dates": lambda k: str(START + pd.Timedelta(hours=k)),
    "Unix time": lambda k: str(1_700_000_000 + 60 * k),
    "a count": lambda k: str(100 + k),
    "none": None,
}
SEEDS = [range(2), pytest.param(range(2, 14), marks=pytest.mark.acceptance)]


@pytest.mark.parametrize("seeds", SEEDS, ids=["quick", "long"])
@pytest.mark.parametrize("way", ["grown", "replayed on a pipe", "in pieces", "rotated"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_however_the_input_is_cut_the_events_are_those_of_one_pass(run, clock, way, seeds):
    if way == "replayed on a pipe" and clock == "none":
        return  # nothing tells such rows from new ones
    for seed in seeds:
        rng = random.Random(f"{seed} {way}")
        # Where two inputs meet, a bad line cannot always be told from a header or a note.
        by, dirty = seed % 2, way not in ("in pieces", "rotated")
        lines = random_log(rng, clock=CLOCKS[clock], by=by, dirty=dirty)
        raw, flags = b"".join(lines), ("--by", "id") * by
        whole = run(raw, *flags, state=f"whole {seed}")
        assert len(whole) > 2
        inputs = cut(lines, way, rng)
        events = [e for x in inputs for e in run(x, *flags, pipe="pipe" in way, state=str(seed))]
        assert gist(events) == gist(whole), seed
        assert way != "grown" or events == whole


@pytest.mark.parametrize("by", [(), ("--by", "id")])
def test_exports_that_overlap_by_more_than_is_remembered(run, monkeypatch, by):
    monkeypatch.setattr(seen, "_REMEMBERED", 10)
    lines = rows(0, (OK + BAD) * 4 + OK).splitlines()

    def export(first, stop):
        own = [f"{line},{name}\n" for name in "pq"[: 1 + bool(by)] for line in lines[first:stop]]
        return "time,v,id\n" + "".join(own)

    whole = run(export(0, None), *by, state=None)
    ranges = (0, 50), (10, 80), (10, 30), (10, 80), (40, None)
    events = [event for ends in ranges for event in run(export(*ends), *by)]
    assert sorted(e["id"] for e in events) == sorted(e["id"] for e in whole) and len(whole) > 7


@pytest.mark.parametrize(
    ("before", "after", "warning"),
    [
        (rows(0, OK) + "2042-01-01 00:00:00,0.1\n", rows(30, OK + BAD), "clock has gone back"),
        (rows(0, OK * 2), rows(10, BAD + OK)[:-1] + "\n", "clock has gone back"),
        (rows(0, OK + ["NaN"] * 5), rows(0, OK + BAD), "filled in late, see --lag"),
        (
            "".join(f"08:{k:02},{v}\n" for k, v in enumerate(OK * 2)),
            "".join(f"08:{k:02},{v}\n" for k, v in enumerate(OK + BAD, 1)),
            "every row counts as new",
        ),
    ],
    ids=["a wild time", "set back", "filled in late", "the next day"],
)
def test_no_clock_blinds_the_monitor(run, before, after, warning):
    assert run(HEAD + before) == []
    assert kinds(run(HEAD + after))[:1] == ["up"] and warning in run.done.stderr
    assert run(HEAD + after) == []


def test_the_last_rows_can_be_left_until_they_are_filled_in(run):
    assert run(HEAD + rows(0, [*OK, 99, 99]), "--lag", 2) == []
    assert run(HEAD + rows(5, [*OK[5:], 0, 0, 99, 99]), "--lag", 2) == []
    assert json.loads(Path("state.json").read_text())["seen"]["count"] == 21


def test_a_loggers_file_may_be_cut_among_its_titles_and_units(run):
    top = ['"TOA5","mast","CR300","77"\n', "TIMESTAMP,v,w\n", "TS,Volts,mm\n", ",Avg,Tot\n"]
    text = "".join(top) + rows(0, [f"{v},1" for v in OK + BAD])
    whole = run(text, state=None)
    for count in (2, 3, 4):
        assert run("".join(top[:count])) == [] and "no rows of data yet" in run.done.stderr
    assert run(text) == whole != []


@pytest.mark.acceptance
def test_a_round_of_sensors_waits_until_it_is_whole(tmp_path):
    rng = np.random.default_rng(0)
    healthy = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"])
    cpid.train(healthy, shift={"up": 3}, progress=False).save(rule := tmp_path / "rule.cpid")
    lines = ["time,id,v\n", *(f"{60 * k + j},{'ab'[j]},0.{k}\n" for k in range(9) for j in (0, 1))]
    for stop, count in ((10, 4), (None, 5)):
        (log := tmp_path / "log").write_text("".join(lines[:stop]))
        done = invoke("monitor", rule, log, "--wide", "id", "--state", tmp_path / "state")
        assert done.stdout == f"no alarm in {count} rows\n" and "missing" not in done.stderr


def test_nothing_bad_ends_a_pipe_or_goes_untold(run):
    bad = ["inf", "x", '"open', "1,2,3"]
    assert kinds(run(HEAD + rows(0, OK + bad + OK + BAD), pipe=True, state="a")) == ["up"]
    for told in ("line 26, v: inf", "line 28: a quote", "3 bad cells or lines"):
        assert told in run.done.stderr
    records = [json.dumps({"t": k, "v": v}) for k, v in enumerate(OK + BAD)]
    assert kinds(run("\n".join([*records[:9], '{"t": ', *records[9:]]), pipe=True)) == ["up"]
    assert "line 10 is not valid JSON" in run.done.stderr


def test_a_releases_state_keeps_its_place(tmp_path):
    laws = [
        {"name": name, "family": "normal", "mean": mean, "sd": 1}
        for name, mean in (("ok", 0), ("down", -1), ("up", 1))
    ]
    problem = cpid.Problem(regimes=laws, p=0.01, c=1, false_alarm=50, misidentification=20)
    cpid.solve(problem, rtol=0.02).save(rule := tmp_path / "rule.cpid")
    saved = json.loads((ROOT / "tests/data/monitor_state_v1.json").read_text())
    tick = START.value / 1e3
    saved["seen"] = {"kind": "date", "first": [tick, 7], "last": tick + 4 * 3.6e9, "ties": [9]}
    (path := tmp_path / "state.json").write_text(json.dumps(saved))
    (data := tmp_path / "log").write_text(HEAD + rows(0, [9] * 5 + [0] * 3))
    for skipped, taken in ((5, 3), (8, 0)):
        done = invoke("monitor", rule, data, "--restart", "--state", path)
        assert (
            f"skipped {skipped} rows" in done.stderr and f"no alarm in {taken} rows" in done.stdout
        )


def test_a_state_has_one_monitor_and_one_rule(run, tmp_path):
    with state.held("state.json"), pytest.raises(cpid.InputError, match="another monitor is using"):
        run(HEAD + rows(0, OK))
    run(HEAD + rows(0, OK + BAD))
    trained(1).save("new.cpid")
    command = "monitor", "new.cpid", "log", "--hold", "--state", "state.json"
    with pytest.raises(cpid.InputError, match=r"another problem.*--adopt"):
        invoke(*command)
    done = invoke(*command, "--adopt")
    assert not done.stdout and "skipped 29 rows" in done.stderr and "still held" in done.stderr
    for damage in ("[1", '{"seen": 5}', '{"format_version": 3}'):
        (tmp_path / "state.json").write_text(damage)
        with pytest.raises(cpid.InputError, match=r"state\.json: .*damaged"):
            invoke(*command)


def test_what_could_not_be_printed_is_printed_by_the_next_run(run, rule, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            if self.tell():
                raise OSError(28, "No space left on device")
            return super().write(text)

    whole = run(text := HEAD + rows(0, (OK + BAD) * 2 + OK), state=None)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(sys, "stdout", out := Full())
        flags = "log --hold --json --state state.json".split()  # noqa: SIM905
        cli.main(["monitor", str(rule), *flags], standalone_mode=False)
    assert [json.loads(out.getvalue()), *run(text)] == whole and len(whole) == 4


def test_the_exit_status_tells_of_an_alarm_until_it_is_accepted(run):
    def status(values, *flags):
        events = run(HEAD + rows(0, values), "--exit-status", *flags)
        return kinds(events), run.done.exit_code

    assert status(OK) == ([], 0)
    high = OK + [6 + v for v in OK * 3]
    assert status(high[:-24]) == (["up"], 3) and status(high[:-24]) == ([], 3)
    assert status(high, "--accept") == (["end of up"], 0)


def test_silence_in_the_clock_and_on_the_wall(run, rule):
    events = run(HEAD + rows(0, OK) + rows(40, OK), "--silence", "6h")
    assert kinds(events) == ["silence", "end of silence"]
    Path("log").write_text(HEAD + rows(0, OK) + rows(40, OK + BAD * 2))
    once = invoke("monitor", rule, "log", "--silence", "6h", "--json").stdout.splitlines()
    assert kinds(map(json.loads, once)) == ["silence", "end of silence", "up"]
    for content, name in ((HEAD + rows(0, OK), "dated"), ("v\n1\n", "bare"), (HEAD, "empty")):
        assert run(content, "--silence", "2h", state=name) == []
        saved = json.loads((path := Path(name)).read_text())
        saved["heard"][0] -= 8000
        path.write_text(json.dumps(saved))
        quiet = HEAD if name == "bare" else content
        assert kinds(run(quiet, "--silence", "2h", state=name)) == ["silence"]
        assert run(quiet, "--silence", "2h", state=name) == []
        assert kinds(run(HEAD + rows(24, [0]), "--silence", "2h", state=name)) == ["end of silence"]


@contextmanager
def service(failures=0):
    """A loopback server for Apprise's json://, which first refuses some deliveries."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.failures -= 1
            server.got += [message] * (server.failures < 0)
            self.send_response(200 if server.failures < 0 else 500)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.failures, server.got = failures, []
        server.url = f"json://me:hunter2@127.0.0.1:{server.server_port}/s3cret"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_failed_delivery_is_kept_and_no_secret_is(run, tmp_path, monkeypatch):
    monkeypatch.setattr(notify, "_FIRST_WAIT", 0.01)
    text = "time,v,id\n" + rows(0, OK + BAD + OK).replace("\n", ",<b>@everyone\n")
    with service(failures=99) as down, service(failures=1) as shaky:
        flags = "--by", "id", "--notify", down.url + "?format=html", "--notify", shaky.url
        events = run(text, *flags)
        kept = run.done.stderr + (tmp_path / "state.json").read_text()
        assert "2 notification(s) were not delivered, and are kept" in kept
        assert "hunter2" not in kept and "s3cret" not in kept and not down.got
        down.failures = 0
        assert run(text, *flags) == run(text, *flags) == []
    for server in (down, shaky):
        assert [message["type"] for message in server.got] == ["failure", "success"]
        assert all(e["id"] in m["message"] for e, m in zip(events, server.got, strict=True))
    assert "<b>" not in down.got[0]["message"] and "@everyone" not in shaky.got[0]["message"]
    with pytest.raises(cpid.InputError, match=r"^--notify: URL number 1 is not one [^:]*$"):
        run(text, "--notify", "nothing://hunter2")


@contextmanager
def started(folder, *arguments):
    with (folder / "out").open("a") as out, (folder / "err").open("w") as err:
        flags = "--hold", "--json", "--state", "state.json"
        command = [*COMMAND, "monitor", *map(str, arguments), *flags]
        with subprocess.Popen(command, cwd=folder, stdout=out, stderr=err) as process:
            try:
                yield process
            finally:
                process.kill()


def printed(folder):
    return [json.loads(line) for line in (folder / "out").read_text().split("\n")[:-1]]


def test_following_a_file_through_rotation_a_new_rule_and_sigterm(run, rule, tmp_path):
    def append(text, count):
        with log.open("a") as file:
            file.write(text)
        wait_for(lambda: len(printed(tmp_path)) >= count or process.poll(), 60)

    def told(text):
        return wait_for(lambda: (tmp_path / "err").read_text().partition(text)[2], 60)

    (own := tmp_path / "own.cpid").write_bytes(rule.read_bytes())
    (log := tmp_path / "log").write_text(HEAD)
    with started(tmp_path, own, log, "--follow", "--metrics", 0) as process:
        append(rows(0, OK + BAD) + rows(29, [-0.1])[:-3], 1)
        url = told("serving metrics at ").split()[0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            metrics = dict(line.rsplit(" ", 1) for line in page.read().decode().splitlines())
        assert url.startswith("http://127.0.0.1:") and metrics["cpid_rows_total"] == "29.0"
        assert metrics['cpid_alarms_total{regime="up"}'] == metrics["cpid_alarms_on"] == "1.0"
        assert float(metrics['cpid_posterior{regime="up",stream=""}']) > 0.9
        assert float(metrics["cpid_last_row_timestamp_seconds"]) == START.timestamp() + 28 * 3600
        append(".1\n" + rows(30, OK), 2)
        log.rename(tmp_path / "log.1")
        append(HEAD + rows(54, BAD), 3)
        trained(1).save(own)
        told("its new rule is in use")
        append(rows(59, OK), 4)
        log.write_text("")  # as copytruncate does, after which no header comes
        append(rows(83, OK + BAD), 5)
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert kinds(printed(tmp_path)) == ["up", "end of up"] * 2 + ["up"]
    done = invoke("monitor", own, log, "--hold", "--state", "state.json")
    assert not done.stdout and "skipped 29 rows" in done.stderr


@pytest.mark.acceptance
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_loses_no_event_and_only_a_kill_repeats_any(run, rule, tmp_path, number):
    whole = run(HEAD + rows(0, (OK + BAD) * 3000), state=None)
    for share in (0.02, 0.3, 0.6):
        with started(tmp_path, rule, "log") as process:
            size = share * len(run.done.stdout)
            while process.poll() is None and (tmp_path / "out").stat().st_size < size:
                time.sleep(0.001)
            process.send_signal(number)
            process.wait(60)
    with started(tmp_path, rule, "log") as process:
        assert process.wait(60) == 0
    events = printed(tmp_path)
    assert list({event["id"]: event for event in events}.values()) == whole
    assert number == signal.SIGKILL or events == whole
