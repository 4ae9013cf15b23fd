import json
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import Instance, generate, solve
from scheduling._kernels.bits import scramble
from scheduling._kernels.bound import empty_memo
from scheduling._kernels.lagrange import find_prices, no_prices
from scheduling._kernels.problem import NEVER, prepare
from scheduling._kernels.sweep import sweep
from scheduling._methods import blocks, layered
from scheduling._methods.jobs import JobSet
from scheduling._methods.limits import Limits
from tests.scheduling import plain

GO_ON = np.zeros(1, np.int64)
# `python -m experiments.optima` writes these, and names the faults that each would show.
OPTIMA = list(map(json.loads, Path(__file__).with_name("optima.jsonl").read_text().splitlines()))


def long_first(n, seed):
    rng = np.random.default_rng(seed)
    return np.sort(rng.integers(1, 101, n))[::-1], np.sort(rng.integers(0, 40 * n, n))


def one_pass(p, r, width, priced=False, budget=NEVER, w=None, upper=None):
    """A pass with no schedule to start from, so that the search alone must find the optimum."""
    by_release, jobs = prepare(np.array(p), np.array(r), w and np.array(w))
    upper, prices = upper or plain.cost(p, r, by_release, w) + 1, no_prices(len(p))
    if priced:
        prices = find_prices(jobs, upper, 1000, GO_ON)
    outcome = sweep(jobs, empty_memo(len(p), 4096, budget), prices, width, upper, GO_ON)
    if outcome.order is not None:
        assert sorted(outcome.order) == list(range(len(p)))
        assert plain.cost(p, r, by_release[outcome.order], w) == outcome.cost
    return outcome


@given(plain.jobs(most=7))
def test_exact_proves_the_brute_force_optimum(jobs):
    result = solve(Instance(*jobs), "exact")
    assert (result.total_completion_time, result.is_optimal) == (plain.brute_force(*jobs), True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("heavy", [0, 1, 2**38])
@settings(max_examples=150)
@given(plain.weighted_jobs(fewest=1, most=9))
def test_a_wide_pass_is_a_proof_and_a_narrow_one_a_valid_bound(heavy, jobs):
    *jobs, w = jobs
    w = [min(max(weight, 1) * heavy, 2**41) for weight in w] if heavy else None
    optimum = plain.optimum_by_subsets(*jobs, w)
    for priced in False, True:
        outcome = one_pass(*jobs, 4096, priced, w=w)
        assert outcome.bound == outcome.cost == optimum
        for width, budget in (1, NEVER), (2, NEVER), (4096, 10):
            outcome = one_pass(*jobs, width, priced, budget, w)
            assert outcome.bound <= optimum <= outcome.cost


@pytest.mark.parametrize("case", OPTIMA, ids=lambda case: f"seed {case['seed']}")
def test_proofs_and_bounds_agree_with_an_integer_programme(case):
    p, r, w, optimum = (case[name] for name in ("p", "r", "w", "optimum"))
    result = solve(Instance(p, r, weights=w), "exact")
    assert (result.cost, result.is_optimal) == (optimum, True)
    # With only 1 to spare, a bound that is too high by any amount cuts the optimum off.
    for priced in False, True:
        assert one_pass(p, r, 4096, priced, w=w, upper=optimum + 1)[1:] == (optimum, optimum)
        assert one_pass(p, r, 1, priced, w=w, upper=optimum + 1).bound <= optimum


def test_small_multisets_of_lengths_and_salts_have_different_hashes():
    hash_of = numba.njit(lambda value: scramble(value))
    for values, size in (range(-1000, 2000), 2), (range(-30, 130), 3), (range(-4, 20), 5):
        # A zero stands for no member, so that smaller multisets are among these.
        single = np.array([0, *map(hash_of, values)])
        sums, last = single, np.arange(len(single))
        for _ in range(size - 1):
            kept, last = np.nonzero(last[:, None] <= np.arange(len(single)))
            sums = sums[kept] + single[last]
        assert np.diff(np.sort(sums)).all()


def test_two_short_jobs_are_not_taken_for_one_long_one():
    p = [2, 6, 3, 10, 3, 9, 11, 9, 10, 2, 5, 9, 12, 12, 4, 9, 8, 10, 4, 1, 5]
    r = [0, 1, 15, 17, 21, 30, 40, 54, 67, 70, 75, 76, 83, 86, 96, 96, 105, 105, 106, 112, 115]
    assert one_pass(p, r, 300)[1:] == (1702, 1702)  # As an independent exact solver finds.


def test_prices_raise_the_srpt_bound_where_long_jobs_come_first():
    gained = 0
    for seed in range(5):
        p, r = long_first(30, seed)
        plainly, priced = one_pass(p, r, 1), one_pass(p, r, 1, priced=True)
        assert priced.bound <= one_pass(p, r, 1000).cost
        gained += priced.bound - plainly.bound
    assert gained > 0


@pytest.mark.parametrize("name", ["paper", "odd", "weighted-odd"])
def test_exact_matches_an_independent_solver(reference_set, name):
    for case in reference_set(name):
        result = solve(Instance(case["p"], case["r"], weights=case.get("w")), "exact")
        assert (result.cost, result.is_optimal) == (case["best_known"], True)


@settings(max_examples=200)
@given(plain.weighted_jobs(fewest=2, most=9), st.booleans(), st.booleans())
def test_blocks_that_run_into_each_other_are_joined(jobs, is_weighted, moves_first):
    p, r, w = jobs if is_weighted else (*jobs[:2], None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_SMALLEST_BLOCK", 1)
        patch.setattr(layered, "_FEW_JOBS", 0 if moves_first else 9)
        result = solve(Instance(p, r, weights=w), "exact")
    assert result.is_optimal
    assert result.cost == plain.optimum_by_subsets(p, r, w)


@pytest.mark.parametrize("rho", [0.2, 0.6, 1.0, 1.5])
@pytest.mark.parametrize("options", [{}, {"max_weight": 10}])
def test_windows_come_close_to_the_optimum_and_claim_no_more(monkeypatch, rho, options):
    jobs = generate(80 if options else 110, rho, seed=5, **options)
    optimum = solve(jobs, "exact").cost
    monkeypatch.setattr(blocks, "_WINDOW", 30)
    monkeypatch.setattr(blocks, "_OVERLAP", 10)
    result = solve(jobs, "beam")
    assert result.lower_bound <= optimum <= result.cost <= optimum * (1.002 if options else 1.0005)


def test_auto_beats_the_rules_on_a_long_queue():
    jobs = generate(6000, 0.5)
    rules = [solve(jobs, rule).total_completion_time for rule in ("srpt", "aprtf")]
    assert solve(jobs).total_completion_time < min(rules)


def test_a_time_limit_lets_auto_go_on_to_a_proof():
    jobs = Instance(*long_first(40, 0))
    assert not solve(jobs, "beam", width=8).is_optimal
    assert solve(jobs, time_limit=600).is_optimal


def test_a_block_that_runs_one_tick_into_the_next_is_joined_to_it(monkeypatch):
    # Waiting for the second job gains 7 and ends at 12, which delays the last two jobs by 1 each.
    p, r = [10, 1, 1, 1], [0, 1, 11, 11]
    jobs, first = JobSet(np.array(p), np.array(r), None), np.arange(4)
    monkeypatch.setattr(blocks.Blocks, "_split", lambda _, order: [order[:2], order[2:]])
    found = blocks.Blocks(jobs, first, np.zeros(4, int), Limits())
    found.refine(64)
    assert found.cost == plain.cost(p, r, found.order) == plain.brute_force(p, r)
