"""Solvers with a declared objective, against enumeration of their solutions."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import perturbopt as po
from tests.perturbopt.support import KEY, close, finite_differences, permutations, seeded

# Each of two jobs goes to one of three machines. Only the machines' scores are predicted.
PLANS = np.array([np.eye(3)[list(pair)] for pair in itertools.product(range(3), repeat=2)])
FEES = np.array([[0.0, 0.7, 1.9], [1.2, 0.1, 0.4]])
seeds = st.integers(0, 10_000)

plan = po.with_objective(
    lambda scores, fees: po.argmax(scores[None] - fees),
    linear=lambda y, fees: y.sum(0),
    known=lambda y, fees: -(y * fees).sum(),
)


def worth(scores):
    return PLANS.sum(1) @ scores - (PLANS * FEES).sum((1, 2))


def two_vectors(seed):
    return np.random.default_rng(seed).normal(size=(2, 3))


def exact_losses(scores, truth, target):
    pool = po.Pool.of(plan, PLANS, 16)
    return {
        "regret": po.regret(plan)(scores, truth, FEES),
        "spo": po.spo_plus_loss(plan)(scores, truth, FEES),
        "spo_pool": po.spo_plus_loss(pool)(scores, truth, FEES, target=target),
        "hinge": po.hinge_loss(plan, 0.5)(scores, target, FEES),
        "backward": po.perturbation_gradient_loss(plan, 0.5)(scores, truth, FEES),
        "central": po.perturbation_gradient_loss(plan, 0.5, central=True)(scores, truth, FEES),
        "contrastive": po.contrastive_loss(pool)(scores, target, FEES),
        "hardest": po.contrastive_loss(pool, hardest=True)(scores, target, FEES),
        **{
            kind: po.ranking_loss(pool, kind)(scores, truth, FEES)
            for kind in ("pointwise", "pairwise", "listwise")
        },
    }


found_losses = jax.jit(lambda *given: (exact_losses(*given), jax.jacrev(exact_losses)(*given)))


def defined_losses(scores, truth):
    f, g, loads = worth(scores), worth(truth), PLANS.sum(1)
    best, reflected = g.argmax(), 2 * f - g
    spo = reflected.max() - reflected[best]
    margins = 0.5 * (loads - loads[best]) @ (1 - 2 * loads[best])
    return {
        "regret": g.max() - g[f.argmax()],
        "spo": spo,
        "spo_pool": spo,
        "hinge": (f + margins).max() - f[best],
        "backward": ((f - 0.5 * g).max() - f.max()) / 0.5,
        "central": (f - 0.5 * g).max() - (f + 0.5 * g).max(),
        "contrastive": f.mean() - f[best],
        "hardest": f.max() - f[best],
        "pointwise": np.square(f - g).mean(),
        "pairwise": np.maximum(f - f[best], 0).sum() / 8,
        "listwise": -softmax(g) @ (f - logsumexp(f)),
    }


@seeded
@given(seeds)
def test_each_loss_and_its_gradient_follow_the_definition_under_the_whole_objective(seed):
    scores, truth = two_vectors(seed)
    values = defined_losses(scores, truth)
    gradients = {
        name: finite_differences(lambda s, name=name: defined_losses(s, truth)[name], scores, 1e-6)
        for name in values
    }
    close(found_losses(scores, truth, PLANS[worth(truth).argmax()]), (values, gradients), 1e-4)


def test_the_fenchel_young_losses_count_the_known_part():
    fees, scores, target = np.array([0.0, 1.5, 0.5]), np.array([0.2, 0.9, -0.3]), np.eye(3)[1]
    solver = po.with_objective(
        lambda s, fees: jnp.argmax(s - fees),
        linear=lambda index, fees: jnp.eye(3)[index],
        known=lambda index, fees: -jnp.asarray(fees)[index],
    )
    options = {"num_samples": 100_000, "noise": po.Gumbel(), "chunk_size": 100_000}
    on_scores = po.fenchel_young_loss(solver, **options)
    on_theta = po.linear_fenchel_young_loss(solver, **options)
    found = jax.jit(
        lambda s: (
            jax.value_and_grad(on_scores, 1)(KEY, s, 1, fees),
            jax.value_and_grad(on_theta, 1)(KEY, s, np.eye(3), 1, fees),
        )
    )(scores)
    net = scores - fees
    expected = logsumexp(net) - net[1], softmax(net) - target
    close(found, (expected, expected), 0.015)


@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        functools.partial,
        lambda f: jax.jit(functools.partial(jax.jit(f))),
        po.with_objective,
    ],
)
def test_an_objective_survives_wrappers(wrap):
    scores, truth = two_vectors(3)
    expected = worth(truth).max() - worth(truth)[worth(scores).argmax()]
    bound = wrap(functools.partial(plan, fees=FEES))
    assert expected > 0.1
    close(jax.jit(po.regret(bound))(scores, truth), expected)


def test_a_minimisers_known_part_is_a_cost():
    cheapest = po.with_objective(lambda c: po.argmax(-c - FEES[0]), known=lambda y: y @ FEES[0])
    regret = po.regret(po.from_minimizer(cheapest))
    close(jax.jit(regret)(-np.array([9.0, 0.0, 9.0]), -np.array([1.0, 2.0, 3.0])), 2.7 - 1)


def test_layers_pass_back_through_linear():
    scores, pull = np.array([0.3, 0.2, 0.1]), np.array([1.0, -1.0, 0.5])

    loads = po.with_objective(lambda s: plan(s, FEES).sum(0))

    def gradients(make):
        whole = jax.grad(lambda s: make(plan)(s, FEES).sum(0) @ pull)(scores)
        return whole, jax.grad(lambda s: make(loads)(s) @ pull)(scores)

    layers = [po.blackbox, po.negative_identity, lambda f: functools.partial(po.imle(f), KEY)]
    with pytest.warns(UserWarning, match="only the part of a gradient"):
        found = jax.jit(lambda: [gradients(make) for make in layers])()
    for whole, direct in found:
        assert np.abs(direct).max() > 0.05
        close(whole, direct)


def test_a_layer_refuses_an_output_that_passes_no_gradient():
    indexed = po.with_objective(jnp.argmax, linear=lambda index: jnp.arange(3) == index)
    with pytest.raises(TypeError, match="differentiable in y"):
        jax.eval_shape(po.blackbox(indexed), np.zeros(3))


@jax.jit
def through_the_matrix(scores, pull):
    return jax.vjp(po.blackbox(po.permutation_matrix, 2.0), scores)[1](pull)[0]


@seeded
@given(seeds)
def test_blackbox_of_a_sort_heeds_the_gradient_in_every_place(seed):
    rng = np.random.default_rng(seed)
    scores, pull, orders = rng.normal(size=4), rng.normal(size=(4, 4)), permutations(4)
    losses = pull[np.arange(4), orders.astype(int) - 1].sum(1)
    here, there = (orders[(orders @ scores - step * losses).argmax()] for step in (0, 2))
    close(through_the_matrix(scores, pull), (here - there) / 2)
    close(through_the_matrix(np.zeros(4), 0 * pull), np.zeros(4))


priced = po.with_objective(lambda s, prices: po.argmax(s - prices), known=lambda y, p: -y @ p)


def test_the_known_part_gets_its_gradient_under_noise():
    options = {"num_samples": 100_000, "noise": po.Gumbel(), "chunk_size": 100_000}
    scores, prices = np.array([[0.2, 0.9, -0.3], [0.0, 1.5, 0.5]])
    functions = [
        lambda p: po.perturbed(priced, **options)(KEY, scores, p)[0],
        lambda p: po.expected_cost(priced, lambda y: y[0], **options)(KEY, scores, p),
        lambda p: jax.grad(po.fenchel_young_loss(priced, **options), 1)(
            KEY, scores, np.eye(3)[1], p
        )[0],
    ]
    expected = finite_differences(lambda p: softmax(scores - p)[0], prices)
    close(jax.jit(lambda p: [jax.grad(f)(p) for f in functions])(prices), [expected] * 3, 0.01)


def test_a_surrogate_gradient_reaches_the_known_part():
    layer, pull = po.blackbox(priced, 2.0), np.array([1.0, 0.0])
    found = jax.jit(jax.grad(lambda s, p: layer(s, p) @ pull, (0, 1)))(pull, np.zeros(2))
    close(found, (np.array([0.5, -0.5]), np.array([-0.5, 0.5])))


@pytest.mark.parametrize(
    ("solver", "argument", "noise"),
    [
        (plan, FEES, po.Normal()),
        (priced, FEES[0], po.Multiplicative()),
        (po.with_objective(priced, known=lambda y, p: -jnp.square(y @ p)), FEES[0], po.Normal()),
        (po.with_objective(priced, known=lambda y, p: -p[0] * (y[0] > 0)), FEES[0], po.Normal()),
    ],
)
def test_a_gradient_in_a_known_part_that_is_no_shift_of_the_scores_warns(solver, argument, noise):
    def loss(scores, argument):
        return po.perturbed(solver, 4, noise=noise)(KEY, scores, argument).sum()

    with pytest.warns(UserWarning, match="no gradient to what known"):
        jax.eval_shape(jax.grad(jax.jit(loss), 1), np.ones(3), argument)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jax.eval_shape(jax.grad(jax.jit(loss)), np.ones(3), argument)
