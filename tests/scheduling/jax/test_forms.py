"""The searches under `vmap`, in both forms, against their Numba twins and their descriptions."""

import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import generate, local_search, rdi
from tests.scheduling import plain
from tests.scheduling.jax.forms import FORMS

SIZE = 20


def search(p, r, order, priorities, mask, w=None):
    repaired = local_search(p, r, order, mask, weights=w)
    return repaired, rdi(p, r, order, priorities, mask, weights=w)


SEARCHES = {name: form(jax.vmap(search)) for name, form in FORMS.items()}


@st.composite
def rows(draw):
    """Rows p, r, order, priorities, mask and w, with the padding anywhere."""
    p, r, w = draw(plain.weighted_jobs(most=SIZE))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    mask, padded = rng.permutation(SIZE) < len(p), np.full((4, SIZE), -7)
    padded[:, mask] = p, r, draw(st.sampled_from([p, r, rng.integers(0, 9, len(p))])), w
    order = draw(st.sampled_from([rng.permutation(SIZE), np.argsort(padded[1] + padded[0])]))
    return padded[0], padded[1], order, padded[2], mask, padded[3]


def described(p, r, order, priorities, mask, w=None):
    jobs, padding = np.flatnonzero(mask), np.flatnonzero(~mask).tolist()
    p, r, priorities = ([*map(Fraction, x[mask].tolist())] for x in (p, r, priorities))
    w = None if w is None or len(set(w[mask])) < 2 else w[mask].tolist()
    start = [jobs.tolist().index(job) for job in order if mask[job]]
    found = plain.algorithm_1(p, r, start, w), plain.rdi(p, r, start, priorities, w)
    return [jobs[order].tolist() + padding for order in found]


@pytest.mark.parametrize("kind", ["past 32 bits", "fractions and weights"])
@settings(max_examples=60)
@given(batch=st.lists(rows(), min_size=3, max_size=3))
def test_both_forms_give_the_orders_of_the_twins_and_the_descriptions(kind, batch):
    p, r, order, priorities, mask, w = map(np.array, zip(*batch, strict=True))
    if kind == "past 32 bits":
        arguments = p * (2**33 + 1), r * (2**33 + 1) + p % 2, order, priorities, mask
    else:
        arguments = p / 4, r / 4, order, priorities, mask, w
    expected = [described(*row) for row in zip(*arguments, strict=True)]
    assert [np.array(search(*row)).tolist() for row in zip(*arguments, strict=True)] == expected
    with jax.enable_x64(kind == "past 32 bits"):
        for searches in SEARCHES.values():
            assert np.stack(searches(*arguments), axis=1).tolist() == expected


@pytest.mark.parametrize("form, count", [("in turn", 600), ("lockstep", 10)])
def test_long_searches_with_many_gains_give_the_orders_of_the_twins(form, count):
    """Here failed moves are remembered, and gains beside them must bring them back."""
    rng, n = np.random.default_rng(0), 60
    p = rng.integers(0, rng.choice([4, 20, 100], (count, 1)), (count, n))
    r = (rng.random((count, n)) * p.sum(1)[:, None] * rng.uniform(0.3, 1.3, (count, 1))).astype(int)
    priorities = p + rng.choice([0, 0.1, 1], (count, 1)) * r // 1
    arguments = p, r, np.argsort(r + p, axis=1), priorities, np.ones((count, n), bool)
    expected = [np.array(search(*row)).tolist() for row in zip(*arguments, strict=True)]
    assert np.stack(SEARCHES[form](*arguments), axis=1).tolist() == expected


def test_a_move_that_lost_to_a_cheap_given_order_is_tried_again_after_a_gain():
    p = [3, 9, 1, 1, 3, 1, 3, 14, 9, 2, 9, 9]
    r = [7, 17, 19, 27, 46, 53, 55, 65, 65, 69, 77, 83]
    order = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11]
    for array in np.array, jnp.array:
        assert rdi(p, r, array(order), p).tolist() == plain.rdi(p, r, order, p)


@pytest.mark.parametrize("form", FORMS)
def test_traced_nonsense_ends_and_gives_an_order(form):
    rng = np.random.default_rng(0)
    for _ in range(40):
        values = [0, 1, 2, 5, 9, rng.choice([-1, -30, np.nan, np.inf])]
        p, r, w = rng.choice(values, (3, 3, SIZE))
        order, mask = np.tile(np.arange(SIZE), (3, 1)), rng.random((3, SIZE)) < 0.8
        found = SEARCHES[form](p, r, order, order, mask, w)
        assert (np.sort(found) == np.arange(SIZE)).all()


def test_vmaps_may_nest_on_any_axes_and_share_arguments():
    jobs = generate(7, 0.4)
    p, r = jobs.processing_times, jobs.release_times
    orders = np.random.default_rng(0).random((7, 2, 3)).argsort(0)
    repair = jax.vmap(jax.vmap(lambda order: local_search(p, r, order), 1, 1), 2, 2)
    expected = np.apply_along_axis(lambda order: plain.algorithm_1(p, r, order), 0, orders)
    assert repair(jnp.asarray(orders)).tolist() == expected.tolist()


def test_a_cpu_takes_the_instances_in_turn_and_other_platforms_in_lockstep():
    def loops_hold_the_batch(platform):
        times = np.zeros((3, 5), np.int32)
        export = jax.export.export(jax.jit(jax.vmap(local_search)), platforms=[platform])
        loops = re.findall(r"stablehlo.while.*", export(times, times, times).mlir_module())
        return all("3x5x" in loop for loop in loops)

    assert [loops_hold_the_batch(name) for name in ("cpu", "cuda", "tpu")] == [False, True, True]
