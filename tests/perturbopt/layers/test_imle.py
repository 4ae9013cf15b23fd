"""Sum-of-gamma noise and the adaptive strength."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import perturbopt as po
from tests.perturbopt.support import KEY, close


@pytest.mark.parametrize("k", [0.05, 10])
def test_sum_of_gamma_noise_has_its_distribution(k):
    found = jax.jit(lambda: po.SumOfGamma(k, 4).sample(KEY, (20_000,)))()
    scales = k / np.arange(1, 5)
    draws = np.random.default_rng(0).gamma(1 / k, scales, (20_000, 4))
    assert stats.ks_2samp(found, (draws - scales / k).sum(1) / k).pvalue > 0.01


def test_a_noise_without_a_density_is_refused_where_one_is_needed():
    with pytest.raises(TypeError, match="`log_prob` method"):
        po.perturbed(po.argmax, noise=po.SumOfGamma(2))
    loss = po.fenchel_young_loss(po.argmax, 4000, noise=po.SumOfGamma(1), chunk_size=4000)
    scores, target = np.array([0.0, 1.0]), np.array([1, 0])
    close(jax.jit(jax.grad(loss, 1))(KEY, scores, target), jax.nn.softmax(scores) - target, 0.03)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.hessian(loss, 1), KEY, scores, target)


def test_the_adaptive_gradient_is_a_central_difference_at_any_scale_of_the_loss():
    scores, pull = np.array([3.0, 0.0, -4.0]), np.array([0.0, 0.6, 0.8])
    layer = po.imle(po.argmax, 2, 1e-3, strength=1.2, adaptive=True)
    gradient = jax.jit(lambda pull: jax.grad(lambda s: layer(KEY, s) @ pull)(scores))
    expected = np.array([-1, 1, 0]) / (2 * 1.2 * 5)  # s + 6·pull is (3, 3.6, 0.8).
    close((gradient(pull), gradient(1e-3 * pull) * 1e3), (expected, expected))


@pytest.mark.parametrize("start", [-6.0, 3.0])
def test_the_strength_adapts_until_the_wanted_number_of_entries_move(start):
    data = np.random.default_rng(0).normal(size=(2, 64, 20)).astype(np.float32)

    def through(key, log_strength, scores, pull):
        options = {"strength": jnp.exp(log_strength), "adaptive": True, "nonzeros": 6}
        return po.imle(lambda s: s > 0, 1, 0.01, **options)(key, scores) @ pull

    options = {"key": KEY, "num_steps": 300, "optimizer": optax.adam(0.05)}
    found = po.train(lambda k, p, x: through(k, p, *x), start, tuple(data), **options).params
    gradients = jax.jit(jax.vmap(jax.grad(through, 2), (None, None, 0, 0)))(KEY, found, *data)
    close(np.count_nonzero(gradients) / 64, 6, 1)


def adaptive_gradients(solver, scores, pull, mask=None, strength=1.0):
    def loss(scores, strength):
        layer = po.imle(solver, 1, 1e-6, strength=strength, adaptive=True)
        return (layer(KEY, scores, mask=mask) * pull).sum()

    return jax.jit(jax.grad(loss, (0, 1)))(scores, strength)


@pytest.mark.parametrize(("last", "mask"), [(0, [True, True, False]), (-np.inf, None)])
def test_the_gradient_at_padding_or_a_forbidden_item_does_not_set_the_step(last, mask):
    found, _ = adaptive_gradients(po.argmax, np.array([1.0, 0, last]), np.array([1, -1, 99]), mask)
    close(found, np.array([1, -1, 0]) / 2**0.5)  # λ = ‖s‖/‖g‖ = 1/√2


def test_the_padding_of_a_permutation_matrix_does_not_set_the_step():
    pull = np.pad(np.eye(2), (0, 1), constant_values=99)
    found, _ = adaptive_gradients(po.permutation_matrix, np.eye(3)[0], pull, [True, True, False])
    close(found, np.array([-1, 1, 0]) / 2**0.5)


def test_each_row_is_an_instance_with_a_step_of_its_own():
    scores, pull = np.array([[1.0, 0.9]] + 7 * [[1.0, -9]]), np.array(8 * [[1.0, -1]])
    gradient, in_strength = adaptive_gradients(po.argmax, scores, pull, strength=0.2)
    step = 0.2 * np.hypot(1, 0.9) / 2**0.5
    close(gradient, np.outer(np.eye(8)[0], [1, -1]) / (2 * step))
    # One row has an entry more than is wanted, and seven have one fewer, each of two.
    close(in_strength, (1 - 7) / 2 / 0.2, 1e-4)
