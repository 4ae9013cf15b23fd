from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import scheduling
from scheduling._models.load import shipped
from scheduling._models.neural.features_v1 import ANCHORS, Surroundings
from scheduling._models.neural.network_v1 import outputs, places
from scheduling._models.neural.training.examples_v1 import WIDTHS, examples
from scheduling._models.neural.training.loss_v1 import (
    blunders,
    cost_and_blame,
    drift,
    expected_sort_cost,
    steady_places,
)
from tests.scheduling import plain

jitted_cost_and_blame = jax.jit(cost_and_blame)


def plain_loss(example, order):
    total = plain.cost(example.p.tolist(), example.r.tolist(), order)
    return np.log1p(max(total - example.bound, 0))


def test_training_sees_the_scores_that_inference_gives():
    model, instance = shipped("neural_v1"), scheduling.generate(20, 0.6)
    (example,) = examples([instance])
    score = jax.jit(lambda w, view: steady_places(outputs(w, view, jnp), view.anchors))
    order = Surroundings(*instance._ticks[:2]).order
    padded = score(model._weights, example.view)
    assert np.allclose(padded[:20], model.scores(instance)[order], atol=0.05)


@given(plain.jobs(most=8, fewest=2), st.randoms(use_true_random=False))
def test_a_jobs_blame_is_what_moving_it_alone_would_save(jobs, random):
    (example,) = examples([scheduling.Instance(*jobs)])
    n = len(jobs[0])
    order, usual = random.sample(range(n), n), random.sample(range(n), n)
    ranks = [np.pad(1.0 + np.argsort(x), (0, len(example.p) - n)) for x in (order, usual)]
    loss, blame = jitted_cost_and_blame(*ranks, example)
    assert loss == pytest.approx(plain_loss(example, order), abs=0.01)
    for job in range(n):
        moved = [other for other in order if other != job]
        moved.insert(usual.index(job), job)
        assert loss - blame[job] == pytest.approx(plain_loss(example, moved), abs=0.01)
    assert not blame[n:].any()


def test_the_sampled_gradient_matches_the_exact_one():
    # Two pairs of jobs, far apart in score: each pair swaps on its own, with a known chance.
    (example,) = examples([scheduling.Instance([9, 1, 7, 2], [0, 2, 8, 12])])
    scores, sigma = np.pad([0.0, 0.3, 50.0, 49.6], (0, len(example.p) - 4)), 0.5

    def exact(s):
        kept = norm.cdf([s[1] - s[0], s[3] - s[2]], scale=sigma * 2**0.5)
        first, second = (
            {(j, j + 1): x, (j + 1, j): 1 - x} for j, x in zip((0, 2), kept, strict=True)
        )
        return sum(
            first[a] * second[b] * plain_loss(example, a + b) for a, b in product(first, second)
        )

    expected = [(exact(scores[:4] + h) - exact(scores[:4] - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    gradient = jax.grad(lambda s, key: expected_sort_cost(key, s, example, sigma))
    keys = jax.random.split(jax.random.key(0), 1000)
    found = jax.jit(jax.vmap(gradient, (None, 0)))(scores, keys)
    assert np.abs(expected).min() > 0.02
    assert np.allclose(np.mean(found, 0)[:4], expected, atol=0.01)


@pytest.mark.parametrize("anchor, is_blunder", [("start", True), ("end", False)])
def test_a_long_job_that_holds_up_many_is_drawn_to_its_end(anchor, is_blunder):
    (example,) = examples([scheduling.Instance([100, *[1] * 15], [0, *range(2, 32, 2)])])
    found = np.zeros((len(example.p), len(ANCHORS) + 1), np.float32)
    found[:, ANCHORS.index("end")] = 9
    found[15, :-1] = 9 * (np.array(ANCHORS) == anchor)  # SRPT ends the long job last.
    scores = places(found, example.view.anchors)
    assert scores[:16].argsort()[0 if is_blunder else -1] == 15
    gradient = np.array(jax.jit(jax.grad(blunders))(found, scores, example))
    assert (gradient[15, ANCHORS.index("end")] < 0 < gradient[15, 1]) == is_blunder
    assert gradient.any() == is_blunder


def test_drift_pulls_back_only_large_logits_and_shifts_of_real_jobs():
    found = np.array([[3.0, -9, 9, 0, 2], [50, 0, 0, 0, 50]])
    gradient = jax.grad(drift)(found, np.array([True, False]))
    assert np.sign(gradient).tolist() == [[0, -1, 1, 0, 1], [0] * 5]


def test_a_large_instance_is_cut_into_rows_that_hold_every_job():
    rows = list(examples([scheduling.generate(1000)]))
    assert sum(row.mask.sum() for row in rows) == 1000
    assert {len(row.p) for row in rows} == {WIDTHS[-1]}


def test_a_long_pause_costs_a_row_no_precision():
    (row,) = examples([scheduling.Instance([9, 1, 9, 1], [0, 1, 10**12, 10**12 + 1])])
    assert row.r[2] - row.r[3] == pytest.approx(row.p[2], rel=1e-4)
