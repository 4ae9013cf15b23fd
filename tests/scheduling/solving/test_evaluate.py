import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduling import InputError, Instance, evaluate, plot_schedule, read, solve
from tests.scheduling import plain

JOBS = Instance([9, 1, 2], [0, 1, 1], names=["cut", "drill", "sand"])


@given(plain.weighted_jobs(most=5), st.randoms())
def test_any_order_gets_its_cost_and_a_valid_bound(jobs, random):
    p, r, w = jobs
    order = random.sample(range(len(p)), len(p))
    result, optimum = evaluate(Instance(p, r, weights=w), order), plain.brute_force(p, r, w)
    assert (result.order.tolist(), result.cost) == (order, plain.cost(p, r, order, w))
    assert result.lower_bound <= optimum and (result.cost == optimum or not result.is_optimal)


@pytest.mark.parametrize("kind", [list, tuple, iter, np.array, pd.Series])
def test_an_order_may_be_indices_or_names(kind):
    for order in [2, 1, 0], ["sand", "drill", "cut"]:
        assert evaluate(JOBS, kind(order)).start_times.tolist() == [4, 3, 1]


def test_an_order_has_a_table_and_a_chart(tmp_path):
    result = evaluate(JOBS, [2, 1, 0])
    assert result.render("csv").splitlines()[1] == '"sand",1,2,1,3,0'
    assert result.summary().startswith("3 jobs in the order given. The order is not proved")
    plot_schedule(result, tmp_path / "plan.svg")
    assert (tmp_path / "plan.svg").stat().st_size


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ([1, 2, 3], "from 0 to 2 exactly once"),
        ([0, 1], "from 0 to 2 exactly once"),
        ({"cut", "drill", "sand"}, "exactly once"),
        (["cut", "drill", "saw"], "'saw', which is no job's name"),
        (["cut", "drill"], "'sand' once, not 0 times"),
    ],
)
def test_a_bad_order_is_named(order, message):
    with pytest.raises(InputError, match=message):
        evaluate(JOBS, order)


def test_names_that_repeat_cannot_give_an_order():
    with pytest.raises(InputError, match="2 jobs are called 'a'"):
        evaluate(Instance([1, 2], [0, 0], names=["a", "a"]), ["a", "a"])


def test_fifo_follows_the_releases_and_then_the_rows():
    jobs = Instance([5, 9, 1, 2], [3, 0, 3, 1], weights=[1, 1, 9, 2])
    assert solve(jobs, "fifo").order.tolist() == [1, 3, 0, 2]


def test_the_summary_compares_the_wait_with_that_in_order_of_arrival():
    # In order of arrival the jobs wait 0, 8 and 9. In the best order they wait 4, 0 and 1.
    assert "mean wait 5.67; this plan saves 4 (70.6%)" in solve(JOBS).summary()
    assert "this plan adds 0.333 (5.88%)" in evaluate(JOBS, [0, 2, 1]).summary()
    assert "this plan saves nothing" in evaluate(JOBS, [0, 1, 2]).summary()
    weighted = Instance([9, 1], [0, 1], weights=[1, 3])
    assert "weighted mean wait 6; this plan saves 5.5" in solve(weighted).summary()


def test_the_summary_names_the_option_for_a_cluster_that_one_machine_cannot_serve():
    rows = (f"{job} {10 * job} 0 100 2 -1 -1 2 200 -1 1 1 1 1 1 1 -1 -1" for job in (1, 2, 3))
    log = "; MaxProcs: 20\n" + "\n".join(rows)
    whole = solve(read(io.StringIO(log))).summary()
    assert "the work is 15 times the span" in whole and "--cluster-size auto" in whole
    assert "the work is" not in solve(read(io.StringIO(log), cluster_size="auto")).summary()
    plain_jobs = solve(Instance([100] * 3, [10, 20, 30])).summary()
    assert "the work is 15 times" in plain_jobs and "cluster" not in plain_jobs
