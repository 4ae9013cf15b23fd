from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import isotonic_regression
from scipy.stats import rankdata

import perturbopt as po
from tests.perturbopt.support import close, finite_differences, permutations, seeded

rng = np.random.default_rng(0)


def projection(point, vertex):
    """Onto the hull of the permutations of the ascending `vertex`."""
    point = np.asarray(point, float)
    order, result = point.argsort(), point.copy()
    if len(point):
        result[order] -= isotonic_regression(point[order] - vertex).x
    return result


def exact(scores, strength, k):
    """The soft ranks, sort and top k, by SciPy in float64."""
    scores, places = np.asarray(scores, float), np.arange(1.0, len(scores) + 1)
    return (
        projection(scores / strength, places),
        projection(places / strength, np.sort(scores)),
        projection(scores / strength, places > len(scores) - k),
    )


@jax.jit
def relaxed(scores, strength, k, mask=None):
    return (
        po.soft_ranks(scores, strength, mask),
        po.soft_sort(scores, strength, mask),
        po.soft_top_k(scores, k, strength, mask),
    )


@seeded
@given(
    arrays(np.float32, 7, elements=st.integers(-2, 2) | st.floats(-5, 5, width=32)),
    st.sampled_from([1e-4, 0.1, 0.5, 1.0, 3.0, 1e4]),
    st.integers(0, 7),
    arrays(bool, 7, elements=st.sampled_from([True, True, False]), fill=st.nothing()),
)
def test_values_are_those_of_scipys_isotonic_regression(scores, strength, k, mask):
    found = relaxed(np.where(mask, scores, np.nan), strength, k, mask)
    expected = np.zeros((3, 7))
    expected[0, mask], expected[1, : mask.sum()], expected[2, mask] = exact(
        scores[mask], strength, k
    )
    close(np.array(found), expected)


def test_no_vertex_improves_on_the_result():
    scores, vertices = rng.normal(size=5), permutations(5)
    ranks, ordered, top = map(np.asarray, relaxed(scores, 0.8, 2))
    for y, slope, corners in (
        (ranks, scores, vertices),
        (ordered, np.arange(1, 6), scores[vertices.astype(int) - 1]),
        (top, scores, vertices > 3),
    ):
        close(((corners - y) @ (slope - 0.8 * y)).max(), 0)


@jax.jit
def jacobians(scores, strength, mask):
    function = partial(relaxed, k=2, mask=mask)
    return [mode(function, (0, 1))(scores, strength) for mode in (jax.jacfwd, jax.jacrev)]


@pytest.mark.parametrize("strength", [0.07, 0.9, 30.0])
def test_both_modes_give_the_jacobians_of_finite_differences(strength):
    scores = np.array([0.31, -1.4, 0.35, 2.2, 0.0, 9.0])
    in_scores = finite_differences(lambda s: np.array(exact(s, strength, 2)), scores[:5], 1e-6)
    in_strength = finite_differences(lambda x: np.array(exact(scores[:5], x, 2)), strength, 1e-6)
    for found in jacobians(scores, strength, np.arange(6) < 5):
        close(np.array([f[0] for f in found]), np.pad(in_scores, [(0, 0), (0, 1), (0, 1)]), 1e-4)
        close(np.array([f[1] for f in found]), np.pad(in_strength, [(0, 0), (0, 1)]), 1e-4)


def test_extreme_strengths_and_large_scores_lose_nothing():
    scores = 1e6 + np.array([3, 0, 1, 1, 8, 2, 5], np.float32)
    tiny, huge = relaxed(scores, 1e-30, 5), relaxed(scores, 1e30, 5)
    close(tiny, (rankdata(scores), np.sort(scores), np.array([1, 0, 0.5, 0.5, 1, 1, 1])), 0)
    close((huge[0], huge[2]), (np.full(7, 4), np.full(7, 5 / 7)), 1e-6)
    close(huge[1], np.full(7, scores.astype(float).mean()), 0.04)
    close(relaxed(scores, 3.0, 5)[::2], exact(scores, 3.0, 5)[::2], 1e-6)


def test_infinite_scores_keep_to_the_ends_and_leave_the_rest_alone():
    scores = np.array([0.3, -np.inf, 2.0, np.inf, -np.inf, 0.0])
    ranks, ordered, top = relaxed(scores, 1.0, 2)
    rest, finite = exact([0.3, 2.0, 0.0], 1.0, 1), np.isfinite(scores)
    close((ranks[finite] - 2, ordered[2:5], top[finite]), rest)
    close((ranks[~finite], top[~finite]), (np.array([1.5, 6, 1.5]), np.array([0, 1, 0])))
    assert ordered[np.array([0, 1, 5])].tolist() == [-np.inf, -np.inf, np.inf]
    close(relaxed(scores, 1.0, 5)[2], np.array([1, 0, 1, 1, 0, 1]))
    assert all(np.isfinite(j).all() for j in jax.tree.leaves(jacobians(scores, 1.0, finite | True)))


def test_rows_and_vmap_agree_and_nan_stays_in_its_row():
    scores, strengths = rng.normal(size=(2, 3, 4)), np.array([0.5, 2.0])
    scores[1, 2, 0] = np.nan
    found = np.array(jax.jit(jax.vmap(relaxed, (0, 0, None)))(scores, strengths, 2))
    for i, j in list(np.ndindex(2, 3))[:-1]:
        close(found[:, i, j], np.array(exact(scores[i, j], strengths[i], 2)))
    assert np.isnan(found[:, 1, 2]).all()
    assert np.isnan(relaxed(np.zeros(6), -1.0, 2)).all()


def test_one_item_and_none():
    close(relaxed(np.array([7.0]), 1.0, 1), (np.ones(1), np.full(1, 7), np.ones(1)))
    assert [y.shape for y in relaxed(np.zeros((2, 0)), 1.0, 0)] == [(2, 0)] * 3


def test_a_long_row_in_half_precision_has_precise_values_and_products():
    n = 50_000
    scores, vector = rng.normal(size=n).astype(jnp.bfloat16), 1 + rng.random(n, np.float32)
    found, right = relaxed(scores, 3 / n, n // 3), exact(scores, 3 / n, n // 3)
    assert all(y.dtype == np.float32 for y in found)
    close((found[0] / n, *found[1:]), (right[0] / n, *right[1:]), 2e-6)
    # All are in one pool at this strength, so the Jacobian subtracts the mean.
    product = jax.jit(jax.grad(lambda s: po.soft_ranks(s, 1.0) @ vector))(np.float32(scores))
    close(product, vector - vector.astype(float).mean(), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: po.soft_ranks([1.0], 0), ValueError, "strength must be positive"),
        (lambda: po.soft_sort([1.0], 1e-50), ValueError, "beyond the range of float32"),
        (lambda: po.soft_ranks(1.0), ValueError, "at least one axis"),
        (lambda: po.soft_top_k([1.0], 2), ValueError, "k must be from 0"),
        (lambda: po.soft_top_k([1.0], 0.5), TypeError, "k must be an integer"),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
