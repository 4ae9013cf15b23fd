import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

import perturbopt as po
from tests.perturbopt.support import KEY, close


def positive(scores):
    return scores > 0


def test_the_gradient_leads_from_the_mean_solution_to_a_mean_of_the_cheaper_ones():
    scores, prices = np.array([0.3, -0.4]), np.array([1.0, -3.0])
    solutions = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    chances = norm.cdf((2 * solutions - 1) * scores / 0.7).prod(1)
    costs = solutions @ prices
    mean = chances @ costs
    z = (costs - mean) / np.sqrt(chances @ (costs - mean) ** 2)
    target = softmax(np.log(chances) - z / 0.5) @ solutions

    loss = po.self_imitation_loss(positive, jnp.dot, 100_000, 0.7, 0.5)
    both = jax.jit(jax.value_and_grad(lambda s, p: loss(KEY, s, cost_args=(p,)), (0, 1)))
    value, (gradient, in_prices) = both(scores, prices)
    close(
        (value, gradient, in_prices),
        (mean, chances @ solutions - target, chances @ solutions),
        0.01,
    )
    close(both(scores, 1e25 * prices)[1][0], gradient, 1e-3)


def test_each_row_with_a_cost_of_its_own_imitates_its_own_cheaper_samples():
    prices = np.array([[1.0, 2.0], [2e6, 1e6], [5.0, 5.0]])
    loss = po.self_imitation_loss(po.argmax, lambda y: (y * prices).sum(-1), 4000, temperature=0.01)
    found = jax.jit(jax.grad(loss, 1))(KEY, np.zeros((3, 2)))
    close(found, np.array([[-0.5, 0.5], [0.5, -0.5], [0, 0]]), 0.03)


def test_an_infinite_cost_is_never_imitated_and_a_nan_is_never_hidden():
    loss = po.self_imitation_loss(po.argmax, lambda y, bad: jnp.where(y[0] > 0, bad, 1.0), 4000)
    both = jax.jit(lambda bad: jax.value_and_grad(loss, 1)(KEY, np.zeros(3), cost_args=(bad,)))
    value, gradient = both(np.inf)
    assert value == np.inf
    close(gradient, np.array([1 / 3, -1 / 6, -1 / 6]), 0.03)
    assert all(np.isnan(part).all() for part in both(np.nan))


def test_misuse_is_named():
    with pytest.raises(ValueError, match="at least 2"):
        po.self_imitation_loss(po.argmax, jnp.sum, 1)
    with pytest.raises(ValueError, match="temperature must be positive"):
        po.self_imitation_loss(po.argmax, jnp.sum, temperature=0)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.hessian(po.self_imitation_loss(positive, jnp.sum), 1), KEY, np.zeros(2))
