import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perturbopt as po
from tests.perturbopt.support import KEY, close, seeded

EYE = np.eye(6, dtype=np.float32)
add = jax.jit(po.Pool.add)


def members(pool):
    return sorted(np.asarray(pool.solutions)[: int(pool.size)].argmax(1).tolist())


@seeded
@given(st.lists(st.integers(0, 5), max_size=12))
def test_a_pool_holds_the_latest_distinct_solutions(entries):
    pool, expected = po.Pool.of(po.argmax, EYE[:1], 3), [0]
    for entry in entries:
        pool = add(pool, EYE[entry])
        expected = expected if entry in expected else [*expected, entry][-3:]
    assert members(add(pool, np.full(6, np.nan, np.float32))) == sorted(expected)


def test_the_best_member_respects_masks_minus_infinity_and_nan():
    pool = pickle.loads(pickle.dumps(po.Pool.of(po.argmax, EYE[:3], 8)))
    best = jax.jit(lambda pool, scores, mask: pool(scores, mask))
    scores, everything = -np.array([3.0, 1.0, 2.0, 0, 0, 0]), np.ones(6, bool)
    close(best(pool, scores, everything), EYE[1])
    close(best(pool, scores, EYE[1] == 0), EYE[2])
    close(best(pool, np.where(EYE[1], -np.inf, scores), everything), EYE[2])
    assert np.isnan(best(pool, scores, EYE[5] == 1)).all()
    assert np.isnan(best(pool, np.where(EYE[0], np.nan, scores), everything)).all()


def test_training_grows_one_pool_and_solves_on_a_share_of_the_steps():
    solved = []

    @po.from_numpy
    def solver(scores):
        solved.append(1)
        return EYE[scores.argmax()]

    def loss(key, params, instance):
        scale, pool = params
        pool = pool.grow(instance, share=0.25)
        return po.spo_plus_loss(pool)(scale * instance, instance, target=instance), (scale, pool)

    start = jnp.float32(-1), po.Pool.of(solver, EYE[:1], 8)
    options = {"key": KEY, "num_steps": 40, "optimizer": optax.adamw(0.1, weight_decay=0.1)}
    scale, pool = po.train(loss, start, EYE, **options).params
    assert len(solved) == 10 * 6 and scale > 0.5
    assert members(pool) == list(range(6)) and np.isin(pool.solutions, (0, 1)).all()


def test_misuse_is_named():
    with pytest.warns(UserWarning, match="only the last 3"):
        pool = po.Pool.of(po.argmax, EYE, 3)
    with pytest.raises(ValueError, match=r"holds solutions of shape \(6,\)"):
        pool.add(np.zeros(5))
    with pytest.raises(ValueError, match="share must be from 0 to 1"):
        pool.grow(np.zeros(6), share=10)
    with pytest.raises(TypeError, match="must be a `Pool`"):
        po.ranking_loss(EYE)


def test_a_member_that_needs_a_closed_entry_is_no_answer_unless_it_is_an_order():
    assert np.isnan(po.Pool.of(po.assignment, np.eye(2)[None])([[-np.inf, 1], [1, 0]])).all()
    orders = po.Pool.of(po.ranks, [[3, 2, 1], [2, 1, 3], [2, 3, 1]], 4)
    close(orders(np.array([-np.inf, 1, 0])), np.array([2, 3, 1]))


def test_a_pool_reads_a_target_as_its_solver_does():
    loss = po.contrastive_loss(po.Pool.of(po.ranks, [[1, 2, 3], [3, 2, 1]], 4))
    with pytest.warns(UserWarning, match="start at 0"):
        close(loss(np.array([1.0, 2, 6]), np.array([0, 1, 2])), (23 + 13) / 2 - 23)
    assert np.isnan(jax.jit(loss)(np.zeros(3), np.array([1, 1, 1])))


@pytest.mark.parametrize("huge", [-1e9, 1e9])
def test_members_are_told_apart_beside_a_huge_score(huge):
    first = 1 if huge < 0 else 3
    orders = np.array([[2, 1, 3], [first, 4 - first, 2], [first, 2, 4 - first]])
    pool, scores = po.Pool.of(po.ranks, orders, 4), np.array([huge, 1, 2])
    close(pool(scores), orders[2 if huge < 0 else 1])
    close(po.ranking_loss(pool, "pairwise")(scores, scores[[0, 2, 1]]), 1 / 2)
    close(po.ranking_loss(pool, "pointwise")(scores, scores[[0, 2, 1]]), (4 + 1 + 1) / 3)
