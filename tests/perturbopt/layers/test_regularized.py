from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import minimize

import perturbopt as po
from tests.perturbopt.support import close, finite_differences, permutations, seeded

pytestmark = pytest.mark.filterwarnings("ignore:Several means of y")
rng = np.random.default_rng(0)
SCORES = np.array([0.3, -0.2, 0.5, 0.1])
MATCHINGS = np.eye(3)[permutations(3).astype(int) - 1].reshape(6, 9)


def by_quadratic_program(vertices, scores, strength, known=0.0):
    """The best weights of all the vertices, and the objective there."""

    def negated(weights):
        point = weights @ vertices
        value = weights @ (vertices @ scores + known) - strength * point @ point / 2
        return -value, -(vertices @ (scores - strength * point) + known)

    found = minimize(
        negated,
        np.full(len(vertices), 1 / len(vertices)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(vertices),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return found.x, -found.fun


# The output is a row of the table, and has a price. There are more rows than dimensions.
pick_row = po.with_objective(
    lambda scores, table, prices: jax.nn.one_hot(jnp.argmax(table @ scores - prices), len(table)),
    linear=lambda y, table, prices: y @ table,
    known=lambda y, table, prices: -y @ prices,
)


@jax.jit
def through_rows(scores, strength, table, prices):
    def loss(scores, strength, prices):
        return po.regularized_loss(pick_row, strength)(scores, jnp.eye(8)[0], table, prices)

    def point(scores, strength, prices):
        return po.regularized(pick_row, strength)(scores, table, prices) @ table

    inputs = scores, strength, prices
    return jax.value_and_grad(loss, (0, 1, 2))(*inputs), jax.jacfwd(point, (0, 1, 2))(*inputs)


@seeded
@given(
    arrays(float, 2, elements=st.integers(-8, 8).map(lambda x: x / 4)),
    st.sampled_from([0.05, 1.0, 20.0]),
    arrays(float, (8, 2), elements=st.integers(-2, 2), fill=st.nothing()),
    arrays(float, 8, elements=st.sampled_from([0, 0, 0.5, 1.25]), fill=st.nothing()),
)
def test_the_loss_under_a_declared_objective_is_that_of_a_quadratic_program(
    scores, strength, table, prices
):
    (value, (gradient, _, in_prices)), _ = through_rows(scores, strength, table, prices)
    weights, best = by_quadratic_program(table, scores, strength, -prices)
    target = table[0]
    close(value, best - (target @ scores - prices[0] - strength * target @ target / 2), 1e-4)
    close(gradient, weights @ table - target, 1e-4)
    close(in_prices @ prices, prices[0] - weights @ prices, 1e-4)


def test_a_point_near_zero_stays_precise_among_vertices_far_away():
    box = np.array([[0, 0], [1e4, 0], [0, 3e3], [1e4, 3e3]] * 2)
    (_, (point, _, _)), (jacobian, _, _) = through_rows(
        np.array([0.3, 0.02]), 1.0, box, np.zeros(8)
    )
    close((point, jacobian), (np.array([0.3, 0.02]), np.eye(2)))


def test_derivatives_in_the_scores_the_strength_and_the_prices_match_finite_differences():
    table, prices = rng.normal(size=(8, 2)), 0.3 * rng.random(8)

    def point(scores, strength, prices):
        return by_quadratic_program(table, scores, strength, -prices)[0] @ table

    inputs = [SCORES[:2], 2.0, prices]
    (_, (_, in_strength, _)), jacobians = through_rows(SCORES[:2], 2.0, table, prices)
    for i, found in enumerate(jacobians):
        right = finite_differences(
            lambda x, i=i: point(*inputs[:i], x, *inputs[i + 1 :]), inputs[i]
        )
        assert abs(right).max() > 0.01
        close(found, right, 2e-3)
    close(in_strength, (table[0] @ table[0] - point(*inputs) @ point(*inputs)) / 2)


def test_a_host_solver_gets_whole_batches_and_ties_get_the_full_jacobian():
    batches = set()

    def best_matching(scores):
        batches.add(len(scores))
        return MATCHINGS[(scores @ MATCHINGS.T).argmax(1)]

    def point(scores):
        return by_quadratic_program(MATCHINGS, scores, 2.0)[0] @ MATCHINGS

    layer = po.regularized(po.from_numpy(best_matching, batched=True), 2.0)
    scores = np.stack([np.zeros(9), rng.normal(size=9), 99 * MATCHINGS[3], np.full(9, np.nan)])
    both = jax.jacrev(lambda s: (layer(s),) * 2, has_aux=True)
    jacobians, points = jax.jit(jax.vmap(both))(scores)
    for row, jacobian, found in zip(scores[:3], jacobians, points, strict=False):
        close(found, point(row), 1e-4)
        close(jacobian, finite_differences(point, row, 1e-2), 2e-3)
    assert np.isnan(points[3]).all() and batches == {3}  # The NaN is kept from the solver.


@jax.jit
def searched_and_exact(scores, strength, mask, vector):
    def value_and_product(layer):
        value, product = jax.jvp(lambda s: layer(s, mask=mask), [scores], [vector])
        return value, strength * product

    hidden = po.regularized(lambda scores, mask: po.ranks(scores, mask), strength)
    return value_and_product(hidden), value_and_product(partial(po.soft_ranks, strength=strength))


@pytest.mark.parametrize("strength", [1e-3, 0.05, 1.0, 1e20])
@pytest.mark.parametrize("digits", [0, 6])
def test_the_search_finds_the_soft_ranks_with_a_mask_and_a_forbidden_item(strength, digits):
    scores, vector = np.random.default_rng(1).normal(size=(2, 40)).astype(np.float32)
    scores[:2] = np.nan, -np.inf
    close(*searched_and_exact(scores.round(digits), strength, np.arange(40) > 0, vector), 5e-4)


@pytest.mark.parametrize(
    ("solver", "arguments", "vertices"),
    [
        (po.argmax, (), np.eye(4)),
        (jax.jit(partial(po.top_k, k=2)), (), np.unique(permutations(4) > 2, axis=0) * 1.0),
        (po.top_k, (1, np.array([True, False, True, True])), np.eye(4)[[0, 2, 3]]),
        (po.ranks, (), permutations(4)),
    ],
)
def test_a_solver_with_a_closed_form_needs_no_iterations(solver, arguments, vertices):
    weights, best = by_quadratic_program(vertices, SCORES, 0.7)
    layer, loss = (f(solver, 0.7, max_iterations=1) for f in (po.regularized, po.regularized_loss))
    target = vertices[1]
    found = jax.jit(lambda s: (layer(s, *arguments), loss(s, target, *arguments)))(SCORES)
    close(found, (weights @ vertices, best - target @ SCORES + 0.35 * target @ target), 1e-4)


def test_the_mean_of_permutation_matrices_has_the_soft_ranks():
    with pytest.warns(UserWarning, match="can jump"):
        matrix = po.regularized(po.permutation_matrix)(SCORES.astype(np.float16))
    assert matrix.dtype == np.float32 and (matrix >= 0).all()
    close((matrix.sum(0), matrix.sum(1)), (np.ones(4), np.ones(4)))
    close(matrix @ np.arange(1, 5), 2.5 + SCORES - SCORES.mean(), 1e-3)


def test_stopping_short_is_never_silent():
    def hidden(scores):
        return jnp.eye(4)[jnp.argmax(scores)]

    def objective(y):
        return y @ SCORES - y @ y

    short, best = {"strength": 2.0, "max_iterations": 1}, by_quadratic_program(np.eye(4), SCORES, 2)
    with pytest.warns(UserWarning, match="has not converged in 1 iterations"):
        early = po.regularized(hidden, **short)(SCORES)
    assert np.isnan(jax.jit(po.regularized_loss(hidden, **short))(SCORES, np.eye(4)[0]))
    same, gap = po.regularized(hidden, **short, return_gap=True)(SCORES)
    close(same, early)
    assert 0.05 < best[1] - objective(early) <= gap
    rough, gap = po.regularized(hidden, 2.0, tolerance=0.7, return_gap=True)(SCORES)
    assert 0 < best[1] - objective(rough) <= gap <= 0.7
    assert po.regularized(hidden, 2.0, return_gap=True)(SCORES)[1] == 0


def test_pytrees_work_outside_jit_with_no_compilation_after_the_first_call(compilations):
    def positive(scores):
        return jax.tree.map(lambda leaf: leaf > 0, scores)

    layer = po.regularized(positive, 0.4)
    layer({"a": SCORES[0], "b": -SCORES[1:]})
    compilations.clear()
    found = layer({"a": SCORES[0], "b": SCORES[1:]})
    assert not compilations
    close(found, {"a": 0.75, "b": np.array([0, 1, 0.25])})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: po.regularized(po.ranks, 0), ValueError, "strength must be positive"),
        (lambda: po.regularized(po.ranks, tolerance=-1), ValueError, "tolerance must be"),
        (lambda: po.regularized_loss(po.ranks, max_iterations=0), ValueError, "at least 1"),
        (lambda: po.regularized(po.top_k)(SCORES), TypeError, "'k'"),
        (lambda: po.regularized(po.ranks)(SCORES, [True]), ValueError, "mask has shape"),
        (lambda: po.regularized(jnp.argmax)(SCORES), ValueError, "with_objective"),
        (lambda: po.regularized_loss(po.ranks)(SCORES, [1]), ValueError, "target has shape"),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def in_box(scores, upper):
    return jnp.where(scores > 0, upper, 0)


def test_small_variables_are_precise_beside_large_ones_or_else_the_gap_says_so():
    layer = po.regularized(in_box, return_gap=True, max_iterations=50)
    run = jax.jit(
        lambda s, upper: jax.jacfwd(lambda s: (layer(s, upper)[0], layer(s, upper)), has_aux=True)(
            s
        )
    )
    jacobian, (point, gap) = run(np.array([5000, 0.3, 0.6]), np.array([1e4, 1, 1]))
    close((jacobian, point, gap), (np.eye(3), np.array([5000, 0.3, 0.6]), 0), 2e-3)
    assert run(np.array([5e7, 0.3, 0.6]), np.array([1e8, 1, 1]))[1][1] > 0


def test_the_derivative_has_the_whole_face_however_few_the_iterations(monkeypatch):
    move = np.random.default_rng(0).normal(size=(4, 4)).astype(np.float32)
    layer = po.regularized(po.assignment, max_iterations=6)

    def product():
        return jax.jvp(layer, [jnp.zeros((4, 4))], [move])

    # Every row and column keeps its sum.
    close(jax.jit(product)()[1], move - move.mean(0) - move.mean(1)[:, None] + move.mean(), 1e-4)
    monkeypatch.setattr("perturbopt._layers.frank_wolfe._FACE", 1)
    point, cut = jax.jit(lambda: product())()
    close(point, np.full((4, 4), 0.25))
    assert np.isnan(cut).all()
