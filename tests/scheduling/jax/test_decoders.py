import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import InputError, local_search, rdi, spt, total_completion_time
from tests.scheduling import plain

SIZE = 16


@st.composite
def cases(draw, most):
    p, r = draw(plain.jobs(most=most))
    priorities = draw(st.lists(st.integers(0, 9), min_size=len(p), max_size=len(p)))
    return p, r, draw(st.permutations(range(len(p)))), draw(st.sampled_from([p, priorities]))


def decode(p, r, order, priorities, mask=None):
    repaired = local_search(p, r, order, mask)
    best = rdi(p, r, order, priorities, mask)
    return repaired, best, total_completion_time(p, r, best, mask)


jitted = jax.jit(decode)


@settings(max_examples=400)
@given(cases(most=30))
def test_ls_is_algorithm_1_and_rdi_follows_its_description(case):
    p, r, order, priorities = case
    repaired, best, total = decode(*case)
    assert repaired.tolist() == plain.algorithm_1(p, r, order)
    assert best.tolist() == plain.rdi(p, r, order, priorities)
    assert total == plain.cost(p, r, best)


@settings(max_examples=300)
@given(cases(most=SIZE), st.permutations(range(SIZE)), st.permutations(range(SIZE)))
def test_the_lax_versions_agree_with_their_twins_wherever_the_padding_is(case, places, order):
    p, r, _, priorities = case
    mask = np.isin(np.arange(SIZE), places[: len(p)])
    padded = np.full((3, SIZE), -7)
    padded[:, mask] = p, r, priorities
    arguments = padded[0], padded[1], np.array(order), padded[2], mask
    for from_lax, from_numba in zip(jitted(*arguments), decode(*arguments), strict=True):
        assert isinstance(from_lax, jax.Array)
        assert from_lax.tolist() == np.asarray(from_numba).tolist()


def decode_weighted(p, r, w, order, mask):
    best = rdi(p, r, order, p, mask, weights=w)
    total = total_completion_time(p, r, best, mask, weights=w)
    return local_search(p, r, order, mask, weights=w), best, total


jitted_weighted = jax.jit(decode_weighted)


@settings(max_examples=200)
@given(plain.weighted_jobs(most=SIZE), st.permutations(range(SIZE)), st.sampled_from([1, 0.25]))
def test_with_weights_both_versions_follow_the_descriptions(jobs, order, scale):
    p, r, w = jobs
    n, start = len(p), [job for job in order if job < len(p)]
    searched = w if len(set(w)) > 1 else None  # Equal weights count as none, even zeros.
    repaired, best = plain.algorithm_1(p, r, start, searched), plain.rdi(p, r, start, p, searched)
    assert plain.cost(p, r, repaired, w) <= plain.cost(p, r, start, w)
    padded = np.pad(np.array(jobs, int), ((0, 0), (0, SIZE - n)), constant_values=-7)
    for version in decode_weighted, jitted_weighted:
        found = version(*padded[:2], scale * padded[2], np.array(order), np.arange(SIZE) < n)
        assert (found[0][:n].tolist(), found[1][:n].tolist()) == (repaired, best)
        assert found[2] == pytest.approx(scale * plain.cost(p, r, best, w), rel=1e-7)


def test_a_weighted_cost_past_64_bits_is_exact_from_numpy_and_close_from_jax():
    p = r = w = np.full(8, 2**31 - 1)
    expected = plain.cost(p.tolist(), r.tolist(), range(8), w.tolist())
    assert total_completion_time(p, r, range(8), weights=w) == expected > 2**64
    found = total_completion_time(p, r, jnp.arange(8), weights=w)
    assert float(found) == pytest.approx(expected, rel=1e-7)


def test_a_bad_weight_is_named_even_beside_traced_arguments():
    with pytest.raises(InputError, match="weight of job 1 is negative"):
        jax.jit(lambda order: local_search([1, 2], [0, 0], order, weights=[1, -1]))(jnp.arange(2))


@pytest.mark.parametrize("scale, dtype", [(0.25, np.float32), (2_000_000, np.int32)])
def test_a_vmapped_batch_is_exact_past_32_bit_sums(scale, dtype):
    rng = np.random.default_rng(0)
    p, r = (rng.integers(1, [[[100]], [[1000]]], (2, 8, 40)) * scale).astype(dtype)
    orders = jax.vmap(spt)(r)
    found = jax.jit(jax.vmap(decode))(p, r, orders, p)[1]
    for row in range(8):
        times = p[row].tolist(), r[row].tolist()
        assert found[row].tolist() == plain.rdi(*times, orders[row].tolist(), times[0])
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize("n", [0, 1])
def test_lax_takes_no_jobs_and_one_job(n):
    ones = jnp.ones(n, int)
    repaired, best, total = decode(ones, ones, spt(ones), ones)
    assert (repaired.tolist(), best.tolist(), total) == ([0] * n, [0] * n, 2 * n)


def test_spt_breaks_ties_by_index_and_puts_the_padding_last():
    scores, mask = jnp.array([2.0, -5.0, 0.0, jnp.inf, -0.0]), np.arange(5) != 1
    assert jax.jit(spt)(scores, mask).tolist() == [2, 4, 0, 3, 1]
    assert spt(np.array([1 + 1e-12, 1.0])).tolist() == [1, 0]


def test_a_training_step_can_differentiate_around_the_decoders():
    p, r = jnp.array([9, 1]), jnp.array([0, 1])

    def loss(scores):
        return scores.sum() * total_completion_time(p, r, rdi(p, r, spt(scores), -scores))

    assert jax.grad(loss)(jnp.array([1.0, 2.0])).tolist() == [13, 13]


@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.parametrize(
    "case, message",
    [
        (([1, -2], [0, 0], [0, 1], [0, 0]), "job 1 is negative"),
        (([1, 2], [0, 0], [1, 1], [0, 0]), "exactly once"),
        (([1, 2], [0], [0, 1], [0, 0]), "release_times has shape"),
        (([1, 2], [0, 0], [0, 1], [0, np.nan]), "priorities is NaN for job 1"),
    ],
)
def test_bad_arrays_are_named(array, case, message):
    with pytest.raises(InputError, match=message):
        rdi(*map(array, case))


@jax.jit
@jax.vmap
def decode_four(order, mask):
    p, r = jnp.array([9.0, 1, 2, 5]), jnp.array([0, 1, 1, 3])
    repaired, best, cost_of_best = decode(p, r, order, p, mask)
    total, slopes = jax.value_and_grad(total_completion_time)(p, r, order, mask)
    return jnp.stack([repaired, best]), jnp.stack([cost_of_best, total, slopes[0]])


@pytest.mark.parametrize(
    "dtype, others",
    [
        (np.int32, [[4, 1, 2, 3], [0, 1, 1, 3], [0, 1, 2, -1], [-4, 1, 2, 3], [0, 1, 2, 2]]),
        (np.float32, [[0, 1.5, 2, 3], [-0.5, 1, 2, 3], [np.nan, 1, 2, 3], [0, 1, 2, np.inf]]),
        (np.int64, [[2**32, 1, 2, 3]]),
    ],
)
def test_what_is_traced_and_no_permutation_gives_no_order_and_no_cost(dtype, others):
    orders = np.array([[3, 1, 0, 2], *others], dtype)
    for mask in [True] * 4, [True, True, True, False]:
        with jax.enable_x64(dtype == np.int64):
            found, numbers = map(np.asarray, decode_four(orders, np.tile(mask, (len(orders), 1))))
        assert (found[1:] == -1).all() and np.isnan(numbers[1:]).all()
        jobs = [job for job in (3, 1, 0, 2) if mask[job]]
        assert numbers[0, 1] == plain.cost([9, 1, 2, 5], [0, 1, 1, 3], jobs)
        assert (np.sort(found[0]) == range(4)).all()


def test_a_known_order_is_checked_beside_a_traced_mask():
    with pytest.raises(InputError, match="exactly once"):
        jax.jit(lambda mask: local_search([1, 2], [0, 0], [1, 2], mask))(np.ones(2, bool))
