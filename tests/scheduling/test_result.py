from fractions import Fraction

import numpy as np
import pytest

from scheduling import Instance, solve
from scheduling._result import make_result


def simulate(p, r, order):
    """Each job's completion time, by job index."""
    ends, now = {}, 0
    for job in order:
        now = ends[job] = max(now, r[job]) + p[job]
    return [ends[job] for job in range(len(p))]


@pytest.mark.parametrize("unit", [1, 0.1, 2**50])
def test_times_are_those_of_running_the_order(unit):
    rng = np.random.default_rng(0)
    p, r = (rng.integers(0, 9, 30) * unit).tolist(), (rng.integers(0, 200, 30) * unit).tolist()
    order = rng.permutation(30)
    result = make_result(Instance(p, r), "rand", order, 0, "finished")
    ends = simulate(p, r, order)
    assert result.completion_times.tolist() == ends
    assert (result.start_times + p).tolist() == ends
    assert result.total_completion_time == type(unit)(sum(map(Fraction, ends)))
    assert result.total_flow_time == pytest.approx(sum(ends) - sum(r), rel=1e-14)


def test_a_total_beyond_int64_is_exact():
    result = solve(Instance([1] * 4, [2**62] * 4), "srpt")
    assert result.total_completion_time == result.lower_bound == 2**64 + 10


def test_only_a_bound_that_meets_the_cost_is_a_proof():
    instance, order = Instance([9, 1], [0, 1]), np.array([1, 0])
    proved, stopped = (make_result(instance, "exact", order, b, "time_limit") for b in (13, 12))
    assert (proved.is_optimal, proved.stop_reason) == (True, "optimal")
    assert (stopped.is_optimal, stopped.lower_bound) == (False, 12)
    assert "time limit" in stopped.status


def test_the_summary_gives_the_cost_the_bound_and_the_order():
    instance = Instance([900, 101], [0, 100], ["long", "short"])
    assert repr(make_result(instance, "rand", np.array([1, 0]), 1000, "finished")).split("\n") == [
        "2 jobs scheduled by rand. The method ran to its end, without a proof of optimality.",
        "  mean wait              100",
        "  in order of arrival    mean wait 400; this plan saves 300 (74.9%)",
        "  total completion time  1,302",
        "  lower bound            1,000 (the cost is 30.2% above it)",
        "  load                   the work is 10 times the span of the releases",
        "  order                  short, long",
    ]


def test_the_summary_stays_short_for_many_jobs_with_long_names():
    instance = Instance(range(1000), [0] * 1000, ["x" * 500] * 1000)
    assert len(solve(instance, "srpt").summary()) < 600
