import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import milp

import perturbopt as po
from perturbopt._solvers.kernels import knapsack_states
from tests.perturbopt.solvers.strategies import assert_best, masks_of, scores_of, thorough
from tests.perturbopt.support import close

SUBSETS = np.array(list(itertools.product((0, 1), repeat=9)))


@thorough
@given(st.data(), scores_of(9), masks_of(9), st.integers(1, 3), st.sampled_from([1, 0.1, np.pi]))
def test_the_knapsack_is_the_best_subset_that_fits(data, scores, mask, m, unit):
    sizes = data.draw(arrays(int, (m, 9), elements=st.integers(0, 9), fill=st.nothing()))
    capacity = data.draw(arrays(int, m, elements=st.integers(-1, 30), fill=st.nothing()))
    found = po.knapsack(scores, np.where(mask, unit * sizes, np.nan), unit * capacity, mask)
    assert_best(found, SUBSETS[(capacity >= SUBSETS @ sizes.T).all(1)], scores, mask)


@pytest.mark.parametrize("kind", ["random", "equal", "nearly equal", "follow the sizes"])
@pytest.mark.parametrize(("m", "n"), [(1, 60), (2, 24), (4, 20)])
def test_larger_knapsacks_agree_with_scipy(m, n, kind):
    rng = np.random.default_rng(n)
    sizes = rng.integers(10, 40, (m, n))
    capacity = sizes.sum(1) * 2 // 5
    scores = {
        "random": rng.random(n),
        "equal": np.full(n, 0.3),
        "nearly equal": rng.normal(1, 0.01, n),
        "follow the sizes": sizes[0] + 5.0,
    }[kind]
    found = np.asarray(po.knapsack(scores, sizes, capacity))
    limits, exact = (sizes, -np.inf, capacity), {"mip_rel_gap": 0}
    best = -milp(-scores, constraints=limits, integrality=1, bounds=(0, 1), options=exact).fun
    assert (sizes @ found <= capacity).all()
    close(found @ scores, best)


@pytest.mark.parametrize("branches_help", [True, False])
@pytest.mark.parametrize("size", [9, 10**9])
def test_a_knapsack_that_is_handed_over_is_still_the_best(size, branches_help, monkeypatch):
    monkeypatch.setattr("perturbopt._solvers.knapsack._patience", lambda _: 1)
    if not branches_help:
        monkeypatch.setattr("perturbopt._solvers.knapsack_cuts.improve", lambda *_: False)
    rng = np.random.default_rng(0)
    for share in 0.3, 0.5, 0.7, 2:
        sizes, scores = rng.integers(0, size, (3, 9)), rng.normal(1, 1, 9)
        capacity = (
            np.minimum(sizes @ (scores > 1) - 1, share * sizes.sum(1)) if share < 1 else np.inf
        )
        fits = (capacity >= SUBSETS @ sizes.T).all(1)
        assert_best(po.knapsack(scores, sizes, capacity), SUBSETS[fits], scores)


def test_a_total_that_highs_lets_pass_its_capacity_is_cut_off(monkeypatch):
    monkeypatch.setattr("perturbopt._solvers.knapsack._patience", lambda _: 1)
    sizes = 10**12 + np.array([[0, 1, 0], [0, 0, 0]])
    close(po.knapsack([2.0, 2.5, 1.0], sizes, 2 * 10**12), np.array([1, 0, 1]), 0)


def test_a_programme_that_runs_out_of_branches_proves_nothing():
    from perturbopt._solvers.knapsack_cuts import improve

    sizes, y = np.random.default_rng(0).integers(100, 1000, (4, 30)) * 1.0, np.zeros(30)
    assert not improve(np.array([0, np.inf]), y, sizes.sum(0), sizes, sizes.sum(1) // 2, 1)
    assert y.any() and (sizes @ y <= sizes.sum(1) // 2).all()


def test_many_sparse_capacities_agree_with_scipy():
    rng = np.random.default_rng(1)
    sizes = rng.random((60, 120)) < 0.05
    scores, exact = sizes.sum(0) + rng.random(120), {"mip_rel_gap": 0}
    best = milp(-scores, constraints=(sizes, 0, 1), integrality=1, bounds=(0, 1), options=exact)
    close(po.knapsack(scores, sizes, 1), best.x.round(), 0)


@pytest.mark.parametrize("m", [1, 3])
def test_a_huge_bonus_does_not_hide_the_other_items(m):
    rng = np.random.default_rng(0)
    for _ in range(5):
        sizes, rest = rng.integers(1, 9, (m, 20)), rng.random(19)
        close(*(po.knapsack(np.r_[bonus, rest], sizes, 30) for bonus in (1e30, 20)), 0)


def test_a_search_takes_over_where_the_states_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(knapsack_states, "pack", lambda first, *_: first)
    found = jax.vmap(lambda room: po.knapsack([4.0, 3.0, 2.0], [3, 2, 2], room))(np.arange(2, 5))
    close(found, np.array([[0, 1, 0], [1, 0, 0], [0, 1, 1]]), 0)


def test_fractions_fit_despite_rounding_and_whole_sizes_get_no_slack():
    close(po.knapsack([1, 1], [0.1, 0.2], 0.3), np.ones(2), 0)
    close(jax.jit(po.knapsack)(np.ones(3), np.full(3, 0.3), 0.9), np.ones(3), 0)
    large = np.array([3 * 10**15, 3 * 10**15 + 1])
    close(jax.jit(lambda s: po.knapsack(s, large, 6 * 10**15))(np.r_[1.0, 2]), np.r_[0, 1], 0)
    close(po.knapsack([1, 1], [5, 7], np.inf), np.ones(2), 0)
    assert po.knapsack([], [], 1).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2], [1, -1], 1), ValueError, "sizes must be finite and not negative, but one is -1"),
        (([1, 2], [1, np.nan], 1), ValueError, "one is nan"),
        (([1, 2], [1, 1], np.nan), ValueError, "capacity must be a number"),
        (([1, 2], [1, 1, 1], 1), ValueError, r"sizes must have shape \(2,\) or \(m, 2\)"),
        (([1, 2], [[1, 1], [1]], 1), ValueError, "rows of equal length"),
        (([1, 2], [1, 1], [1, 1]), ValueError, "one for each row of sizes"),
        (([[1, 2]], [1, 1], 1), ValueError, r"scores must have shape \(n,\)"),
        (([1, 2], [1, 1], None), TypeError, "capacity must be real"),
        (([1, 2], [2**60, 2**60 + 1], 2**61), ValueError, "summed exactly"),
        (([1, 2], np.ones((10**4, 2)), 1), ValueError, "too much memory"),
    ],
)
def test_a_bad_knapsack_is_named_even_under_jit(arguments, error, message):
    with pytest.raises(error, match=message):
        jax.jit(lambda scores: po.knapsack(scores, *arguments[1:]))(np.array(arguments[0]))


def test_a_time_limit_must_be_a_plain_number_and_needs_the_host():
    with pytest.raises(TypeError, match="partial"):
        jax.jit(po.knapsack)(np.ones(2), np.ones(2), 1, time_limit=1.0)
    with pytest.raises(ValueError, match="on_device must be False"):
        po.knapsack([1, 2], [1, 1], 1, on_device=True, time_limit=1)


def test_a_traced_negative_size_is_named():
    with pytest.raises(Exception, match="not negative"):
        jax.jit(po.knapsack)(np.ones(2), np.array([1, -1]), 1).block_until_ready()
