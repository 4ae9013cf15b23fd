"""SPO+, the hinge loss and the layers with surrogate gradients, against enumeration."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import perturbopt as po
from tests.perturbopt.support import KEY, close, permutations, seeded

ALL = permutations(4)
seeds = st.integers(0, 10_000)


def best(scores):
    return ALL[np.argmax(ALL @ scores)]


def two_vectors(seed):
    return 3 * np.random.default_rng(seed).normal(size=(2, 4))


spo_plus = jax.jit(jax.value_and_grad(po.spo_plus_loss(po.ranks)))
hinge = jax.jit(jax.value_and_grad(po.hinge_loss(po.ranks, margin=0.5)))


@jax.jit
def pulled_back(scores, cotangent):
    def through(layer):
        output, pull_back = jax.vjp(layer, scores)
        return output, *pull_back(cotangent)

    return through(po.blackbox(po.ranks, strength=2.0)), through(po.negative_identity(po.ranks))


@seeded
@given(seeds)
def test_spo_plus_follows_its_definition_and_bounds_the_regret(seed):
    scores, truth = two_vectors(seed)
    value = np.max((ALL - best(truth)) @ (2 * scores - truth))
    found = spo_plus(scores, truth)
    close(found, (value, 2 * (best(2 * scores - truth) - best(truth))), 1e-4)
    close(spo_plus(scores, truth, target=best(truth)), found)
    assert found[0] >= truth @ (best(truth) - best(scores)) - 1e-4


@seeded
@given(seeds)
def test_the_hinge_loss_is_the_worst_violation_of_the_margin(seed):
    scores, truth = two_vectors(seed)
    errors = ALL - best(truth)
    violations = 0.5 * np.square(errors).sum(1) + errors @ scores
    close(hinge(scores, best(truth)), (violations.max(), errors[violations.argmax()]), 1e-4)


@seeded
@given(seeds)
def test_blackbox_and_the_negative_identity_follow_their_definitions(seed):
    scores, cotangent = two_vectors(seed)
    slope = (best(scores) - best(scores - 2 * cotangent)) / 2
    close(pulled_back(scores, cotangent), ((best(scores), slope), (best(scores), cotangent)))


def test_imle_of_argmax_is_a_difference_of_softmaxes():
    scores, cotangent = np.array([0.5, 0.0, -0.5]), np.array([1.0, -0.5, 0.0])
    layer = po.imle(po.argmax, 100_000, sigma=0.5, strength=2.0, chunk_size=100_000)
    found = jax.jit(jax.value_and_grad(lambda s: layer(KEY, s) @ cotangent))(scores)
    here, moved = softmax(scores / 0.5), softmax((scores - 2 * cotangent) / 0.5)
    close(found, (here @ cotangent, (here - moved) / 2), 0.01)


@pytest.mark.parametrize(("score", "count"), [(0.5, 1), (0.0, 1), (-9.0, 1), (0.5, 2), (9.0, 3)])
def test_the_hinge_loss_has_a_margin_on_both_sides_of_a_count(score, count):
    errors = np.array([1, 2, 3]) - count
    violations = abs((1 - 2 * count) * errors) + score * errors
    loss = jax.value_and_grad(po.hinge_loss(lambda s: 1 + 2.0 * (s > 0)))
    found = loss(np.array([score]), np.array([count]))
    close(found, (violations.max(), errors[[violations.argmax()]]))
