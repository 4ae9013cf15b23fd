"""The summary, the progress line, and weights in every form of output."""

import csv
import io
import json
import sys

import numpy as np
import openpyxl
import pytest

from scheduling import Instance, generate, solve
from scheduling._output import progress
from scheduling._result import make_result


def figures(result):
    return {line[2:25].strip(): line[25:] for line in result.summary().splitlines()[1:]}


def in_order(instance, bound=0):
    return make_result(instance, "rand", np.arange(len(instance)), bound, "finished")


@pytest.mark.parametrize(
    ("length", "unit", "wait"),
    [
        (9, "seconds", "4.5 seconds"),
        (2, "seconds", "1 second"),
        (0.1, "seconds", "50 milliseconds"),
        (600, "seconds", "5 minutes"),
        (25_000, "seconds", "3.47 hours"),
        (400_000_000, "seconds", "2,315 days"),
        (0.5, "hours", "15 minutes"),
        (3, "shifts", "1.5 shifts"),
        (0, "minutes", "0 minutes"),
    ],
)
def test_the_mean_wait_is_in_a_unit_that_suits_it(load, length, unit, wait):
    jobs = load(f"p ({unit}),r\n{length},0\n{length},0\n")
    assert figures(solve(jobs, "srpt"))["mean wait"] == wait


def test_a_long_total_keeps_its_digits(load):
    result = solve(load("p (s),r\n864001,0\n"), "srpt")
    assert figures(result)["total completion time"] == "864,001 s, or 10 days"


def test_the_bound_on_the_wait_is_rounded_down():
    # The waits are 0, 1000 and 1001; a total of 2,003 leaves them 1,001 in all, or 333.67 each.
    instance = Instance([1000, 1, 1], [0, 0, 0])
    assert figures(in_order(instance, 2003))["mean wait"] == "667 (no schedule has less than 333)"


@pytest.fixture
def weighted():
    return in_order(Instance([9, 1], [0, 1], ["long", "short"], weights=[10, 0.5]), 190)


def test_a_weighted_summary_tells_the_cost_from_the_total(weighted):
    assert figures(weighted) == {
        "mean wait": "4",
        "weighted mean wait": "0.381",
        "in order of arrival": "weighted mean wait 0.381; this plan saves nothing",
        "load": "the work is 10 times the span of the releases",
        "total completion time": "19",
        "weighted total": "95",
        "lower bound": "95",
        "order": "long, short",
    }


def test_weights_of_0_have_no_mean():
    shown = figures(solve(Instance([9, 1], [0, 1], weights=[0, 0]), "srpt"))
    assert (shown["weighted total"], "weighted mean wait" in shown) == ("0", False)


def test_every_form_of_output_carries_the_weights(weighted, load, tmp_path):
    assert [row[-1] for row in csv.reader(io.StringIO(weighted.render("csv")))] == [
        "weight",
        "10.0",
        "0.5",
    ]
    assert [line.split()[-1] for line in weighted.render().split("\n")[:3]] == [
        "weight",
        "10",
        "0.5",
    ]
    fields = json.loads(weighted.render("json"))
    assert (fields["weights"], fields["cost"], fields["total_completion_time"]) == (
        [10, 0.5],
        95,
        19,
    )
    assert weighted.to_frame()["weight"].tolist() == [10, 0.5]
    assert all(part in weighted._repr_html_() for part in ("<th>weight", "weighted total <b>95"))
    weighted.save(path := tmp_path / "plan.xlsx")
    assert openpyxl.load_workbook(path).active["G3"].value == 0.5
    assert load(path, weight_column="weight") == weighted.instance


@pytest.mark.parametrize(
    ("is_terminal", "option", "is_shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_progress_is_for_a_terminal_unless_asked_for(
    capsys, monkeypatch, is_terminal, option, is_shown
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    solve(generate(1500, 0.6), "exact", time_limit=0.2, progress=option)
    out, err = capsys.readouterr()
    assert (out, "Solving: 0 s of 0.2" in err) == ("", is_shown)


def test_progress_starts_late_gives_the_gap_and_leaves_no_line(capsys):
    with progress.showing(None) as show:
        show(1.9, 2000, 1000)
        assert capsys.readouterr().err == ""
        show(3, 1010, 1000)
    err = capsys.readouterr().err
    assert "Solving: 3 s, best cost 1,010, 1% above the bound" in err
    assert err.endswith(" \r")


def test_the_bound_on_a_weighted_wait_is_shared_among_the_weights():
    # The second job waits 10 at a weight of 3. The cost is 10 + 33, or 8 above this bound.
    result = in_order(Instance([10, 1], [0, 0], weights=[1, 3]), 35)
    assert figures(result)["weighted mean wait"] == "7.5 (no schedule has less than 5.5)"


def test_each_row_of_a_schedule_has_its_own_jobs_weight():
    result = solve(Instance([5, 1, 2], [0, 0, 0], ["a", "b", "c"], weights=[1, 7, 3]))
    rows = csv.DictReader(io.StringIO(result.render("csv")))
    assert [(row["job"], row["weight"]) for row in rows] == [("b", "7"), ("c", "3"), ("a", "1")]
