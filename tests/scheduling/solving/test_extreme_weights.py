"""Weights that span more digits than ticks hold, against brute force in exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import Instance, solve
from tests.scheduling import plain


def exactly(jobs):
    columns = jobs.processing_times, jobs.release_times, jobs.weights
    return [[Fraction(x) for x in column.tolist()] for column in columns]


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["exact", "exact", "auto", "wspt"]),
    st.tuples(*[st.booleans()] * 3),
    st.sampled_from([0, 1_700_000_000]),
)
def test_cost_bound_and_proof_hold_over_15_orders_of_magnitude(seed, method, choices, origin):
    rng, (whole_times, whole_weights, is_one_late) = np.random.default_rng(seed), choices
    p, w = 10 ** rng.uniform(0, 3, 5), 10 ** rng.uniform(0, 15, 5)
    r = origin + rng.uniform(0, p.sum(), 5) + is_one_late * np.eye(5)[0] * 10**7
    p, r = (p.round(), r.round()) if whole_times else (p, r)
    jobs = Instance(p, r, weights=w.round() if whole_weights else w / 1e15)
    result, (p, r, w) = solve(jobs, method), exactly(jobs)
    cost, optimum = plain.cost(p, r, result.order.tolist(), w), plain.brute_force(p, r, w)
    assert result.cost == pytest.approx(cost, rel=1e-14)
    if result.is_optimal:
        assert cost - optimum <= (0 if whole_times and whole_weights else optimum / 10**6)
    else:
        assert result.lower_bound <= optimum
        assert ("because of rounding" in result.status) == (method == "exact")
    if method != "wspt":
        assert cost - optimum <= (optimum - origin * sum(w)) / 10**6


@pytest.mark.parametrize("method", ["auto", "exact", "beam"])
@pytest.mark.parametrize(("late", "heavy"), [(100 + math.pi, 1e10), (10**7, 10**12), (99.5, 1e30)])
@pytest.mark.parametrize("light", [[1, 2, 3], [20, 1, 1], [30, 10, 1]])
def test_light_jobs_get_their_own_best_order_before_a_heavy_one(method, late, heavy, light):
    p, r = [9, 1, 2], [0, 1, 1]
    order = solve(Instance([*p, 5], [*r, late], weights=[*light, heavy]), method).order.tolist()
    assert order[3] == 3
    assert plain.cost(p, r, order[:3], light) == plain.brute_force(p, r, light)


def test_light_jobs_that_wait_behind_a_heavy_one_follow_smiths_rule():
    jobs = Instance([math.pi, 1, 2, 3], [0, 0, 0, 0], weights=[1e15, 1, 3, 9])
    assert solve(jobs).order.tolist() == [0, 3, 2, 1]


@pytest.mark.parametrize(
    ("method", "model"),
    [("auto", None), ("foresight", None), ("wspt", None), ("srpt", None), ("pmlh", "neural")],
)
@pytest.mark.parametrize("light", [1e-10, 1e-20])
def test_a_light_job_does_not_wait_for_an_idle_machine(method, model, light):
    jobs = Instance([math.pi, 1, 1], [0, 50, 100], weights=[light, 0, 1])
    assert solve(jobs, method, model).start_times[0] == 0
