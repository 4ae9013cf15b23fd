import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import norm, rankdata

import perturbopt as po
from perturbopt._closed_forms.gaussian_ranks import _by_rounds, _by_tables
from tests.perturbopt.support import (
    close,
    distances,
    finite_differences,
    normal_ranks,
    normal_ranks_loss,
    seeded,
)

rng = np.random.default_rng(0)
SCORES, TARGET = rng.normal(size=5), np.array([2.0, 5.0, 1.0, 4.0, 3.0])
FEATURES, THETA = rng.normal(size=(5, 3)), rng.normal(size=3)


@jax.jit
def everything(scores, target, sigma, mask):
    loss = jax.value_and_grad(po.gaussian_ranks_loss)(scores, target, sigma, mask)
    return po.gaussian_ranks(scores, sigma, mask), *loss


@seeded
@given(arrays(float, 6, elements=st.floats(-5, 5)), st.floats(0.05, 5), arrays(bool, 6))
def test_ranks_loss_and_gradient_follow_the_formula_and_ignore_padding(scores, sigma, mask):
    target, v = np.cumsum(mask), sigma * np.sqrt(2)
    expected = np.zeros(6)
    expected[mask] = normal_ranks(scores[mask], v)
    loss = normal_ranks_loss(scores[mask], target[mask], v)
    found = everything(np.where(mask, scores, np.nan), target, sigma, mask)
    close(found, (expected, loss, mask * (expected - target)), 1e-4)


def test_the_closed_forms_are_the_means_of_simulated_sorts():
    def simulate(perturbed, scores):
        ranks = rankdata(perturbed, axis=1)
        return ranks.mean(0), (perturbed * ranks).sum(1).mean() - scores @ TARGET

    z = np.random.default_rng(1).normal(size=(100_000, 5))
    z = 0.7 * np.concatenate([z, -z])
    found = jax.jit(lambda s: (po.gaussian_ranks(s, 0.7), po.gaussian_ranks_loss(s, TARGET, 0.7)))
    close(found(SCORES), simulate(SCORES + z, SCORES), 0.02)
    found = jax.jit(
        lambda *model: (
            po.linear_gaussian_ranks(*model, 0.7),
            po.linear_gaussian_ranks_loss(*model, TARGET, 0.7),
        )
    )
    close(found(THETA, FEATURES), simulate((THETA + z[:, :3]) @ FEATURES.T, FEATURES @ THETA), 0.03)


def test_second_derivatives_and_the_slope_in_sigma_are_right():
    def derivatives(scores, sigma):
        return (
            jax.jacrev(po.gaussian_ranks)(scores, sigma),
            jax.hessian(po.gaussian_ranks_loss)(scores, TARGET, sigma),
            jax.grad(po.gaussian_ranks_loss, 2)(scores, TARGET, sigma),
        )

    jacobian = finite_differences(lambda s: normal_ranks(s, 0.5 * 2**0.5), SCORES)
    slope = finite_differences(lambda x: normal_ranks_loss(SCORES, TARGET, x * 2**0.5), 0.5)
    close(jax.jit(derivatives)(SCORES, 0.5), (jacobian, jacobian, slope), 1e-4)


def test_the_loss_with_noise_on_theta_has_the_right_gradients():
    def exact(theta, features):
        return normal_ranks_loss(features @ theta, TARGET, 2 * distances(features))

    found = jax.jit(jax.grad(po.linear_gaussian_ranks_loss, (0, 1)))(THETA, FEATURES, TARGET, 2.0)
    close(found[0], finite_differences(lambda theta: exact(theta, FEATURES), THETA), 1e-4)
    close(found[1], finite_differences(lambda phi: exact(THETA, phi), FEATURES), 1e-4)


def test_identical_items_tie_by_index_and_keep_the_gradients_finite():
    features = np.ones((4, 3))
    close(jax.jit(po.linear_gaussian_ranks)(THETA, features), np.arange(1, 5))
    loss = jax.jit(jax.value_and_grad(po.linear_gaussian_ranks_loss, (0, 1)))
    value, gradients = loss(THETA, features, np.array([4, 3, 2, 1]))
    close((value, gradients[0]), (0, np.zeros(3)))
    assert np.isfinite(gradients[1]).all()


@pytest.mark.parametrize(("n", "d"), [(1, 0), (7, 0), (8, 2), (7, 40)])
def test_the_kernels_for_cpus_and_accelerators_agree_under_nested_vmap(n, d):
    scores = rng.normal(size=(2, 3, n))
    noise = rng.integers(2, size=(n, d)).astype(float) if d else np.array(0.8)
    mask = rng.random((3, n)) < 0.8

    def batched(kernel):
        return jax.vmap(jax.vmap(kernel, (0, None, 0)), (0, None, None))

    found = jax.jit(lambda *args: [batched(f)(*args) for f in (_by_rounds, _by_tables)])
    close(*found(scores, noise, mask), tolerance=1e-4)  # A few roundings of sums near 100.


def test_infinite_scores_come_first_and_last_and_nan_spreads():
    scores = np.array([[np.inf, 1e30, -np.inf], [-np.inf, 0, -np.inf], [np.nan, 0, 1]])
    found = jax.jit(po.gaussian_ranks)(scores)
    close(found[:2], np.array([[3, 2, 1], [1.5, 3, 1.5]]))
    assert np.isnan(found[2]).all()


def test_forbidden_items_cost_what_very_low_scores_do_unless_the_target_prefers_them():
    scores, mask = np.array([0.3, -np.inf, 2, -np.inf, np.inf, 1]), np.ones(6, bool)
    for target in np.array([[3, 1, 4, 2, 6, 5], [3, 2, 4, 1, 6, 5]]):
        _, loss, gradient = everything(scores, target, 1.0, mask)
        close(loss, normal_ranks_loss(scores.clip(-99, 99), target, 2**0.5))
        close(gradient, (normal_ranks(scores.clip(-99, 99), 2**0.5) - target) * (abs(scores) < 9))
    _, loss, gradient = everything(scores, np.array([1, 3, 4, 2, 6, 5]), 1.0, mask)
    assert loss == np.inf and np.isfinite(gradient).all()


def test_an_additive_mask_keeps_its_zeros():
    mask = np.array([0, -np.inf, 0, 0, -np.inf])
    with pytest.warns(UserWarning, match="0 is present"):
        found = po.gaussian_ranks(SCORES, mask=mask)
    close(found[mask == 0], normal_ranks(SCORES[mask == 0], 2**0.5))


def test_a_target_is_read_as_ranks_or_complained_of():
    loss, averaged = jax.jit(po.gaussian_ranks_loss), np.array([1.5, 4.5, 1.5, 4.5, 3])
    close(loss(SCORES, averaged), normal_ranks_loss(SCORES, averaged, 2**0.5))
    close(loss(SCORES - 100, TARGET - 1), normal_ranks_loss(SCORES, TARGET, 2**0.5), 1e-3)
    assert np.isnan(loss(SCORES, np.array([0.0, 2, 0, 1, 1])))
    with pytest.warns(UserWarning, match="gaussian_grades_loss"):
        po.gaussian_ranks_loss(SCORES, [0, 2, 0, 1, 1])


N = 1100  # Too many to visit every pair, and no multiple of a block.
LONG_ROWS = {
    "normal": rng.normal(size=N),
    "ties": rng.integers(4, size=N) / 2,
    "all equal": np.zeros(N),
    "far from zero": 1e4 + rng.normal(size=N),
    "heavy tails": rng.standard_cauchy(N),
    "forbidden": np.where(rng.random(N) < 0.1, -np.inf, rng.normal(size=N)),
}


@jax.jit
def products(scores, sigma, mask, vector):
    ranks, pull_back = jax.vjp(lambda s, sigma: po.gaussian_ranks(s, sigma, mask), scores, sigma)
    forwards = jax.jvp(lambda s: po.gaussian_ranks(s, sigma, mask), [scores], [vector])[1]
    return ranks, forwards, *pull_back(vector)


@pytest.mark.parametrize("name", LONG_ROWS)
@pytest.mark.parametrize("sigma", [1e-3, 1.0, 1e3])
def test_long_rows_have_the_ranks_and_jacobian_products_of_the_formula(name, sigma):
    scores, v = LONG_ROWS[name].astype(np.float32), sigma * 2**0.5
    mask, vector = np.arange(N) % 7 > 0, np.cos(np.arange(N, dtype=np.float32))
    found = products(np.where(mask, scores, np.nan), sigma, mask, vector)
    kept, pull = scores[mask].astype(float).clip(-1e9), vector[mask]
    z = (kept[:, None] - kept) / v
    density = norm.pdf(z) * (kept > -1e9)
    product = density.sum(1) * pull - density @ pull
    close(found[0][mask], normal_ranks(kept, v), 2e-6 * N)
    close([v * found[1][mask], v * found[2][mask]], [product, product], 2e-6 * N)
    close(sigma * found[3], -pull @ (z * density).sum(1), 1e-4 * N)
    assert not np.any([part[~mask] for part in found[:3]])


def test_long_rows_in_float64_have_the_loss_and_its_second_derivatives():
    scores, target, vector = LONG_ROWS["normal"], rng.permutation(N) + 1.0, rng.normal(size=N)

    def derivatives(scores):
        loss = jax.value_and_grad(po.gaussian_ranks_loss, (0, 2))
        return jax.jvp(lambda s: loss(s, target, 0.5), [scores], [vector])

    with jax.enable_x64():
        (value, (gradient, in_sigma)), (_, (curvature, mixed)) = jax.jit(derivatives)(scores)
    v = 0.5 * 2**0.5
    z, moves = (scores[:, None] - scores) / v, (vector[:, None] - vector) / v
    close(value, normal_ranks_loss(scores, target, v), 1e-6)
    close(gradient, normal_ranks(scores, v) - target, 1e-9)
    close(in_sigma, (norm.pdf(z).sum() - N * norm.pdf(0)) / 2**0.5, 1e-6)
    close(curvature, (norm.pdf(z) * moves).sum(1), 1e-8)
    close(mixed, -(z * norm.pdf(z) * moves).sum() / 2**0.5, 1e-6)


def test_second_derivatives_of_long_rows_hold_at_ties():
    scores, move, weights = np.random.default_rng(0).normal(size=(3, 300))
    scores = np.maximum(scores, 0)
    z, pairs = (scores[:, None] - scores) / 2**0.5, np.subtract.outer
    expected = (-z * norm.pdf(z) * pairs(move, move) * pairs(weights, weights)).sum(1) / 2
    gradient = jax.grad(lambda s: po.gaussian_ranks(s) @ weights)
    close(jax.jit(lambda s: jax.jvp(gradient, [s], [move])[1])(scores), expected, 5e-3)


def test_rounding_errors_stay_small_in_a_row_of_many_close_scores():
    n = 200_000
    scores, some = np.linspace(0, 0.05, n, dtype=np.float32), np.arange(0, n, 9999)
    exact = 0.5 + norm.cdf((scores[some, None].astype(float) - scores) / 2**0.5).sum(1)
    close(np.asarray(po.gaussian_ranks(scores))[some], exact, 1e-6 * n)


@pytest.mark.parametrize(
    "function",
    [po.gaussian_ranks_loss, lambda s, t: po.gaussian_ranks(s) @ t],
    ids=["loss", "ranks"],
)
def test_gradients_store_no_table_on_a_cpu(function):
    scores = jax.device_put(np.zeros(1000, np.float32), jax.devices("cpu")[0])
    step = jax.jit(jax.value_and_grad(function)).lower(scores, scores).compile()
    assert step.memory_analysis().temp_size_in_bytes < 150 * scores.nbytes
