"""Which column is the length; weights, absent releases, and columns without headings."""

import io

import pandas as pd
import pytest

import scheduling

COLUMNS = {"job": ["A", "B"], "p": [5, 3], "r": [0, 7], "Priority": [2.5, 0]}
FRAME = pd.DataFrame(COLUMNS)
SOURCES = {
    "csv": FRAME.to_csv(index=False),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "records": FRAME.to_json(orient="records"),
    "keyed columns": FRAME.set_index("job").to_json(),
    "keyed jobs": FRAME.set_index("job").to_json(orient="index"),
    "columns": COLUMNS,
    "frame": FRAME,
}
SWAPPED = {"processing_column": 2, "release_column": 1}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_column_of_weights_is_used_only_when_named(load, source):
    expected = scheduling.Instance([5, 3], [0, 7], ["A", "B"], weights=[2.5, 0])
    assert load(source, weight_column="priority") == expected
    assert load(source, warns="--weight-column Priority").weights is None


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2\n5 0 4\n3 7 1\n", {"weight_column": 3}),
        ("# w p r\n2\n4 5 0\n1 3 7\n", {"weight_column": "w"}),
        ("2 3\n0 5 4\n7 3 1\n", {"weight_column": 3, **SWAPPED}),
        ("4,5,0\n1,3,7\n", {"weight_column": 1, "processing_column": 2, "release_column": 3}),
        ("size,hours,r\n4,5,0\n1,3,7\n", {"weight_column": "size"}),
    ],
)
def test_weights_are_mistaken_for_neither_times_nor_names(load, text, options):
    assert load(text, **options) == scheduling.Instance([5, 3], [0, 7], weights=[4, 1])


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        ("", "the weight is missing"),
        ("high", "the weight 'high' is not a number"),
        ("2 min", "the weight '2 min' is not a number"),
        ("-1", "'-1' is negative"),
        ("inf", "'inf' is infinite"),
        ("1,234", "'1,234' is ambiguous"),
    ],
)
def test_a_bad_weight_is_located(refusal, cell, fault):
    assert f"line 2, column 3 (w): {fault}" in refusal(f"p;r;w\n1;0;{cell}\n", weight_column="w")


def test_a_column_of_weights_must_exist_once(refusal):
    assert "no column 'cost' among 'p', 'r'" in refusal("p,r\n1,0\n", weight_column="cost")
    assert "could each be the weight." in refusal("p,r,w,w\n1,0,2,3\n", weight_column="w")


def test_a_row_of_totals_needs_no_weight(load):
    text = "job,p,r,w\nA,3,0,1\nB,4,1,2\nTotal,7,,\n"
    assert load(text, warns="holds totals", weight_column="w").weights.tolist() == [1, 2]


@pytest.mark.parametrize(
    "source",
    [
        "Task,Duration\n0,8\n1,3\n",
        "duration\n8\n3\n",
        "2\n8\n3\n",
        '[{"p": 8}, {"p": 3}]',
        "Job Duration\n0 8\n1 3\n",
        '{"p": {"0": 8, "1": 3}, "note": {}}',
        {"job": [0, 1], "p": [8, 3]},
        pd.DataFrame({"p": [8, 3]}),
    ],
)
def test_jobs_without_releases_are_available_at_0_if_the_user_says_so(rows, refusal, source):
    assert "--no-releases" in refusal(source)
    assert rows(source, no_releases=True) == [("0", 8, 0), ("1", 3, 0)]


def test_no_releases_goes_with_durations_and_numbered_columns(rows, refusal):
    assert rows("A,0:01:30\n", no_releases=True, processing_column=2) == [("A", 90, 0)]
    assert rows("p,r\n8,5\n", no_releases=True, warns="'r' is not used") == [("0", 8, 0)]
    assert "give either" in refusal("p,r\n8,5\n", no_releases=True, release_column="r")


@pytest.mark.parametrize("body", ["0 6\n2 1\n", "4 6\n2 1\n"])
def test_the_plain_form_warns_that_it_assumes_p_first(rows, body):
    jobs = rows(f"2\n{body}", warns="--processing-column 2 --release-column 1")
    assert rows(f"# p r\n2\n{body}") == jobs
    assert rows(f"2\n{body}", **SWAPPED) == [(name, r, p) for name, p, r in jobs]


def test_a_first_line_may_count_the_jobs_and_the_columns(rows, refusal):
    jobs = [("0", 6, 4), ("1", 1, 0)]
    assert rows("2 2\n4 6\n0 1\n", warns="numbers of jobs and of columns", **SWAPPED) == jobs
    assert rows("2 3\n4 6 9\n0 1 9\n", warns="column 3 is not used", **SWAPPED) == jobs
    assert "announces 5 jobs" in refusal("5 3\n4 6 9\n0 1 9\n", **SWAPPED)


@pytest.mark.parametrize(
    ("top", "warning"), [("7 2", None), ("2 5", "read as a job"), ("# r p\n2 2", "read as a job")]
)
def test_any_other_first_line_is_a_job(rows, top, warning):
    options = {} if "#" in top else SWAPPED
    assert len(rows(f"{top}\n4 6\n0 1\n", warns=warning, **options)) == 3


@pytest.mark.parametrize(
    ("heading", "ignored"),
    [
        ("due_date_slot", "ignores due dates"),
        ("assignedMachineId", "ignores machines"),
        ("Setup time before job", "ignores setup times"),
        ("list of predecessors", "ignores precedences"),
        ("priority class", "--weight-column 'priority class'"),
        ("residue", None),
    ],
)
def test_a_telling_word_in_a_heading_gives_a_warning(load, heading, ignored):
    assert len(load(f"p,r,{heading}\n1,0,2\n", warns=ignored)) == 1


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("arrival,size,elapsed", None),
        ("arrival,procs,elapsed", None),
        ("arrival,size,hours", None),
        ("arrival,walltime,used_walltime", None),
        ("qtime,Resource_List.walltime,resources_used.walltime", None),
        ("AT,P,BT", None),
        ("Arrival time,P,Burst time", None),
        ("AT,RT,CPU burst", None),
        ("r,P,BT", None),
        ("r,size,p", None),
        ("arrival,elapsed,p", "could also be 'elapsed'"),
        ("arrival,elapsed,duration", "could also be 'elapsed'"),
        ("arrival,actual_runtime,estimated_runtime", "could also be 'actual_runtime'"),
        ("arrival,length,P", "could also be 'length'"),
        ("arrival,run_secs,size", "could also be 'run_secs'"),
        ("arrival,user,walltime", "may be a time limit"),
        ("arrival,user,run time (requested)", "may be a time limit"),
    ],
)
def test_the_length_is_the_heading_that_means_nothing_else_or_is_taken_aloud(rows, header, warning):
    text = f"job,{header}\nA,1,64,100\n"
    assert rows(text, warns=warning) == rows(text, processing_column=4) == [("A", 100, 1)]


def test_a_first_column_p_beside_a_burst_time_names_the_processes(rows):
    assert rows("P AT BT CT TAT WT RT\n4 1 3 4 3 0 0\n") == [("4", 3, 1)]


@pytest.mark.parametrize(
    ("start", "end", "length"),
    [("0.1", "0.3", 0.2), ("8:30", "9:00", 1800), ("2026-03-04 23:59", "2026-03-05 00:01", 120)],
)
def test_a_start_and_an_end_give_a_length(rows, start, end, length):
    text = f"job,release,start_time,finish_time,walltime\nA,0,{start},{end},999\n"
    assert rows(text, warns="'finish_time' less 'start_time'") == [("A", length, 0)]


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ("5,3", "line 2, column 3 (end): the job ends before it starts"),
        ("5,0:09:00", "one form"),
        ("2026-03-04,2026-03-05T00:00Z", "time zone"),
        (",3", "line 2, column 2 (start): the time is missing"),
    ],
)
def test_a_start_and_an_end_must_agree(refusal, cells, fault):
    assert fault in refusal(f"r,start,end\n0,{cells}\n")


def test_a_start_and_an_end_in_two_units_are_not_subtracted(refusal):
    assert "one unit" in refusal("r,start (h),end (min)\n0,1,90\n")


def test_times_beside_a_list_of_jobs_describe_the_file(rows):
    plan = {"created": 0, "start": 0, "end": 9, "jobs": [{"p": 3, "r": 1}]}
    assert rows(plan) == [("0", 3, 1)]


@pytest.mark.parametrize(
    ("line", "is_in_doubt"),
    [
        ("1 100 0 50 {3,3,3,3,3}", False),
        ("[3;3;3;3;3] 100 0 50", False),
        ("1 100 n3,n3,n3,3 50", False),
        ("1 100 0 50 3,3,3,3,3", True),
        ("1,100,0,50,3 3 3 3 3", True),
    ],
)
def test_numbered_columns_are_not_split_inside_a_list(line, is_in_doubt):
    with pytest.warns(UserWarning) as caught:
        jobs = scheduling.read(io.StringIO(line), processing_column=4, release_column=2)
    assert (jobs.processing_times[0], jobs.release_times[0]) == (50, 100)
    assert any("--separator" in str(warning.message) for warning in caught) == is_in_doubt
