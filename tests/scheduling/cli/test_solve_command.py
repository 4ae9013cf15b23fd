import csv
import errno
import json
import os
import re
import signal
import sys
import threading
from pathlib import Path

import pytest

import scheduling
from scheduling._methods.limits import Limits

SERVER_DAYS = Path(__file__).parents[4] / "shared" / "data" / "server-days"


def test_the_default_is_a_table_and_a_summary(cli):
    status, out, _ = cli("solve jobs.csv")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[:4]] == ["job", "007", "C", "long"]
    assert "proved optimal" in out


@pytest.mark.parametrize("flags", ["--json", "--format json --method exact --time-limit 60"])
def test_json_has_the_names_and_the_results_fields(cli, flags):
    result = json.loads(cli(f"solve jobs.csv {flags}").out)
    assert result["order"] == ["007", "C", "long"]
    assert (result["start_times"], result["completion_times"]) == ([4, 1, 2], [13, 2, 4])
    assert result["total_completion_time"] == result["lower_bound"] == 19
    assert result["is_optimal"] is True


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method rand --seed 7", {"method": "rand", "seed": 7}),
        ("--method beam --width 1", {"method": "beam", "width": 1}),
        ("--method pmlh --model published", {"method": "pmlh", "model": "published"}),
        ("--method exact --time-limit 0", {"method": "exact", "time_limit": 0}),
        ("--method exact --memory-limit 0.01", {"method": "exact", "memory_limit": 0.01}),
    ],
)
def test_each_flag_has_the_effect_of_its_keyword(cli, flags, options):
    cli("generate 80 --rho 0.6 --output many.csv")
    printed = json.loads(cli(f"solve many.csv --json {flags}").out)
    jobs = scheduling.generate(80, 0.6)
    with_option, without = (
        scheduling.solve(jobs, **options),
        scheduling.solve(jobs, options["method"]),
    )
    assert printed == json.loads(with_option.render("json")) != json.loads(without.render("json"))


def test_flags_settle_an_odd_file(cli, refused):
    Path("odd.csv").write_bytes("a~b~c\nŁódź~1,500~03/04/2026\n".encode("cp1250"))
    flags = "--separator ~ --encoding cp1250 --name-column a --processing-column b "
    flags += "--release-column 3"
    for needed in "--decimal comma", "--date-order dmy", "--unit hours":
        assert needed in refused(f"solve odd.csv {flags}")
        flags += f" {needed}"
    result = json.loads(cli(f"solve odd.csv {flags} --json").out)
    assert (result["order"], result["completion_times"]) == (["Łódź"], ["2026-04-03T01:30:00"])


def test_a_warning_is_one_line_on_stderr(cli):
    Path("jobs.csv").write_text("p,r,weight\n1,0,5\n")
    status, out, err = cli("solve jobs.csv --json")
    assert (status, json.loads(out)["order"]) == (0, ["0"])
    assert err.startswith("warning: jobs.csv: column 'weight' is not used")
    assert err.count("\n") == 1


def test_the_flag_in_the_warning_turns_the_weights_on(cli, refused):
    Path("jobs.csv").write_text("job,p,r,priority\nlong,9,0,10\nshort,1,1,1\n")
    _, out, err = cli("solve jobs.csv --method wspt --json")
    assert "cost" not in json.loads(out)
    flag = re.search(r"--weight-column \w+", err)[0]
    _, out, err = cli(f"solve jobs.csv --method srpt --json {flag}")
    assert (json.loads(out)["order"], json.loads(out)["cost"]) == (["long", "short"], 100)
    assert "warning" not in err
    assert "with weights, use" in refused(f"solve jobs.csv --method rdia {flag}")


def test_the_flag_in_the_refusal_makes_all_jobs_available_at_0(cli, refused):
    Path("jobs.csv").write_text("job,duration\nA,7\nB,2\n")
    assert "pass --no-releases" in refused("solve jobs.csv")
    assert json.loads(cli("solve jobs.csv --no-releases --json").out)["completion_times"] == [9, 2]


@pytest.mark.parametrize("command", ["solve - -o jobs.csv", "train - -o jobs.csv"])
def test_the_file_behind_standard_input_is_not_overwritten(cli, refused, monkeypatch, command):
    with open("jobs.csv") as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite" in refused(command)
        assert cli("solve - -o plan.csv").status == 0


def test_files_are_saved_and_a_summary_is_printed(cli):
    status, out, _ = cli("solve jobs.csv -o plan.csv --plot plan.svg")
    assert (status, out.split()[:2]) == (0, ["3", "jobs"])
    assert Path("plan.csv").read_text() == cli("solve jobs.csv --format csv").out
    assert "<svg" in Path("plan.svg").read_text()
    assert json.loads(cli("solve jobs.csv -o plan.csv --json").out)["order"][0] == "007"


def test_a_schedule_that_cannot_be_saved_is_printed(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = cli("solve jobs.csv -o plan.csv")
    assert (status, err) == (2, "error: plan.csv: No space left\n")
    assert out == cli("solve jobs.csv").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--method best", "--method: invalid choice: 'best'"),
        ("--time-limit -1", "--time-limit: '-1'"),
        ("--time-limit nan", "--time-limit: 'nan'"),
        ("--memory-limit 2GB", "--memory-limit: '2GB'"),
        ("--seed 1.5", "--seed: '1.5'"),
        ("--method beam --width 0", "--width: '0'"),
        ("--method srpt --width 3", "srpt has no width"),
        ("--method imlh --model absent.json", "absent.json"),
        ("--method imlh --model jobs.csv", "jobs.csv"),
        ("--json --format csv", "not allowed with"),
        ("--meth exact", "unrecognized"),
        ("-o jobs.csv", "would overwrite"),
        ("-o absent/plan.csv", "absent/plan.csv: No such file"),
        ("-o plan.doc", "end it in .csv"),
        ("--output=", "is empty"),
        ("--plot plan.doc", "must end in .png"),
    ],
)
def test_a_bad_flag_is_named(refused, flags, cause):
    assert cause in refused(f"solve jobs.csv {flags}")
    assert os.listdir() == ["jobs.csv"]


def test_a_bad_file_is_named_harmlessly(refused):
    assert "absent.csv" in refused("solve absent.csv")
    Path("jobs.csv").write_text("job,p,r\nA,\x1b[2J,0\n")
    assert r"jobs.csv: line 2, column 2 (p): '\x1b[2J'" in refused("solve jobs.csv")


@pytest.mark.parametrize(
    ("library", "flag"), [("matplotlib", "--plot plan.png"), ("openpyxl", "-o plan.xlsx")]
)
def test_a_missing_extra_is_found_before_the_work(refused, monkeypatch, library, flag):
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install {library}" in refused(f"solve jobs.csv {flag}")


def test_a_terminal_gets_no_control_characters_even_as_csv(cli, monkeypatch):
    Path("jobs.csv").write_text("job,p,r\n\x1b[2J,1,0\n")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert cli("solve jobs.csv --format csv").out.splitlines()[1] == r'"\x1b[2J",0,1,0,1,0'


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_prints_the_best_schedule_so_far(cli, monkeypatch):
    def enforce_after_ctrl_c(limits, search, *rest):
        def interrupted_search():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            while not limits.stop[0]:
                os.sched_yield()
            return search()

        return enforce(limits, interrupted_search, *rest)

    enforce = Limits.enforce
    monkeypatch.setattr(Limits, "enforce", enforce_after_ctrl_c)
    cli("generate 80 --rho 0.6 --output many.csv")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, out, _ = cli("solve many.csv --method exact --json")
    finally:
        signal.signal(signal.SIGINT, previous)
    result = json.loads(out)
    assert (status, result["stop_reason"], result["is_optimal"]) == (130, "interrupted", False)
    assert sorted(result["order_indices"]) == list(range(80))


@pytest.mark.skipif(not SERVER_DAYS.is_dir(), reason="the reference data is absent")
def test_every_real_day_gets_a_true_schedule(cli):
    paths = sorted(SERVER_DAYS.glob("*.csv"))
    assert paths
    for path in paths:
        Path("day.csv").write_bytes(path.read_bytes())
        jobs = {row["job"]: row for row in csv.DictReader(path.read_text().splitlines())}
        result, now, total = json.loads(cli("solve day.csv --json").out), 0, 0
        for job in map(jobs.pop, result["order"]):
            now = max(now, int(job["release_time"])) + int(job["processing_time"])
            total += now
        assert (jobs, result["total_completion_time"]) == ({}, total)


def test_a_clusters_log_takes_one_flag(cli):
    rows = (f"{job} {10 * job} 0 100 {job} -1 -1 2 200 -1 1 1 1 1 1 1 -1 -1" for job in (1, 2))
    Path("log.swf").write_text("; MaxProcs: 20\n" + "\n".join(rows))
    assert "--cluster-size auto" in cli("solve log.swf").out
    for size, ends in ("auto", [15, 30]), ("10", [20, 40]):
        plan = json.loads(cli(f"solve log.swf --cluster-size {size} --method fifo --json").out)
        assert plan["completion_times"] == ends
