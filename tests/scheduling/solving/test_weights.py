import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings

from scheduling import InputError, Instance, generate, solve
from scheduling._methods.table import METHODS
from scheduling._result import make_result
from tests.scheduling import plain

LEARNED = [name for name, method in METHODS.items() if method.is_learned]
TAKERS = [name for name, method in METHODS.items() if not method.instead and name not in LEARNED]
PROVERS = {"auto", "exact"}


@pytest.mark.parametrize("method", TAKERS)
@settings(max_examples=100)
@given(plain.weighted_jobs(most=6))
def test_a_method_brackets_the_weighted_optimum(method, jobs):
    p, r, w = jobs
    result, optimum = solve(Instance(p, r, weights=w), method), plain.brute_force(p, r, w)
    assert result.cost == plain.cost(p, r, result.order, w)
    assert result.total_completion_time == plain.cost(p, r, result.order)
    assert result.lower_bound <= optimum <= result.cost
    assert not result.is_optimal or result.cost == optimum
    assert result.is_optimal or method not in PROVERS


@pytest.mark.parametrize("method", TAKERS)
@pytest.mark.parametrize("round_times", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_weights_without_a_common_unit_keep_a_valid_bound(method, round_times, seed):
    p, r, w = np.random.default_rng(seed).random((3, 6)) * [[20], [50], [1e-3]]
    p, r = (p.round(), r.round()) if round_times else (p, r + 7)
    result, optimum = solve(Instance(p, r, weights=w), method), plain.brute_force(p, r, w)
    assert result.cost == pytest.approx(plain.cost(p, r, result.order, w), rel=1e-14)
    assert result.lower_bound <= optimum * (1 + 1e-14)
    assert result.is_optimal or method not in PROVERS


@pytest.mark.parametrize("method", TAKERS)
@pytest.mark.parametrize("w", [[2**62, 3, 2**61 + 1, 0], [2**20 + 1, 3, 5, 0]])
def test_weighted_costs_beyond_int64_are_exact(method, w):
    p, r = [2**50 + 1, 3, 2**49 + 7, 1], [2**53 - 9, 2**53 - 4, 5, 2**53]
    result, optimum = solve(Instance(p, r, weights=w), method), plain.brute_force(p, r, w)
    assert result.cost == plain.cost(p, r, result.order.tolist(), w)
    assert 0.99 * optimum < result.lower_bound <= optimum


@pytest.mark.parametrize("method", TAKERS)
@pytest.mark.parametrize("unit", [1000, 0.1, 1 / 3])
def test_the_unit_of_weights_does_not_change_a_schedule(method, unit):
    jobs, w = generate(40, 0.7, seed=3), np.random.default_rng(0).integers(0, 11, 40)
    times = jobs.processing_times, jobs.release_times
    whole, scaled = (solve(Instance(*times, weights=w * k), method) for k in (1, unit))
    assert scaled.order.tolist() == whole.order.tolist()
    assert scaled.lower_bound == pytest.approx(whole.lower_bound * unit, rel=1e-12)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "math"])
@pytest.mark.parametrize("weight", [0, 3, 0.25])
def test_equal_weights_only_scale_the_cost(method, weight):
    jobs = generate(20, 0.7)
    same = Instance(jobs.processing_times, jobs.release_times, weights=[weight] * 20)
    result, unweighted = solve(same, method), solve(jobs, method)
    assert result.order.tolist() == unweighted.order.tolist()
    assert result.cost == weight * unweighted.cost == weight * unweighted.total_completion_time
    assert result.is_optimal == (unweighted.is_optimal or weight == 0)


@pytest.mark.parametrize("method", ["aprtf", "rdia", "rbs", "math"])
def test_a_method_for_equal_weights_names_one_that_takes_any(method):
    jobs = Instance([3, 1], [0, 1], weights=[1, 2])
    with pytest.raises(InputError, match=f"{method} is for jobs that all weigh the same") as error:
        solve(jobs, method)
    assert str(error.value).split()[-1] in METHODS


def test_weights_are_kept_read_only_and_tell_instances_apart():
    jobs = Instance([1, 2], [0, 0], weights=[2.0, 0])
    copy = pickle.loads(pickle.dumps(jobs))
    assert copy == jobs != Instance([1, 2], [0, 0])
    assert jobs != Instance([1, 2], [0, 0], weights=[2, 0.5])
    assert (copy.weights.tolist(), copy.weights.dtype) == ([2, 0], np.int64)
    assert not copy.weights.flags.writeable
    assert Instance([1], [0]).weights is None


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "weight of job 1 is negative"),
        ([1, np.nan], "weight of job 1 is missing"),
        ([1, np.inf], "weight of job 1 is infinite"),
        ([1, "high"], "weight of job 1 is not a number"),
        ([0.5, 1e305], "weight of job 1 is too large"),
        ([0.5, 2**53 + 1], "weight of job 1 is too large"),
        ([1], "job 1 has no weight"),
        ([1, 2, 3], "job 2 has no times"),
        (2, "weights must be a flat list"),
    ],
)
def test_a_bad_weight_is_named(weights, message):
    with pytest.raises(InputError, match=message):
        Instance([1, 2], [0, 0], weights=weights)


@pytest.mark.parametrize("weights", [None, [1, math.sqrt(2), math.pi] * 2])
def test_times_that_share_no_unit_are_rounded_down_to_ticks(weights):
    """Else a bound in ticks would not hold for the jobs themselves."""
    p, r = np.sqrt([2, 3, 5, 7, 11, 13]) / 1e4, np.sqrt([0, 6, 10, 14, 15, 17]) * 1e4
    ticks = Instance(p, r, weights=weights)._ticks
    lost = np.concatenate([p - ticks.p * ticks.unit, r - ticks.r * ticks.unit])
    assert lost.min() >= 0 and 0 < lost.max() < ticks.unit


def test_an_optimum_in_ticks_is_no_proof_if_rounding_hid_a_part_of_the_cost():
    # A far job of weight 0 makes the ticks so coarse that the first two lengths look alike.
    p, w = [math.pi + 1e-3, math.pi, math.e], [math.sqrt(2), math.sqrt(2), 0]
    jobs = Instance(p, [0, 0, 1e16 / math.e], weights=w)
    assert jobs._ticks.p[0] == jobs._ticks.p[1] > 20
    result = make_result(jobs, "wspt", np.arange(3), jobs._srpt.bound, "finished")
    assert not result.is_optimal
