import itertools
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import perturbopt as po
from tests.perturbopt.support import close, seeded

PAIRS = np.array([np.isin(range(5), pair) for pair in itertools.combinations(range(5), 2)], float)
worst = jax.jit(lambda scores, truth: po.regret(po.top_k, ties="worst")(scores, truth, 2))


@seeded
@given(
    arrays(int, 5, elements=st.integers(-1, 1)),
    st.sampled_from([1e-6, 0.3, 1e4]),
    st.sampled_from([0, 7]),
    st.integers(0, 10_000),
)
def test_the_worst_regret_among_ties_is_that_of_enumeration(levels, scale, offset, seed):
    truth = np.random.default_rng(seed).normal(size=5)
    tied = PAIRS[PAIRS @ levels == (PAIRS @ levels).max()]
    close(
        worst(scale * (levels + offset), truth), (PAIRS @ truth).max() - (tied @ truth).min(), 1e-3
    )


def test_a_tie_with_a_forbidden_choice_is_infinitely_bad():
    assert worst(np.ones(5), np.array([3, 2, 1, 0, -np.inf])) == np.inf
    close(worst(np.array([1, 1, 1, 1, -np.inf]), np.array([3, 2, 1, 0, -np.inf])), 4)


def test_a_set_divides_its_total_regret_by_its_total_objective():
    truth = np.array([[4.0, 1.0, 9.0], [-2.0, -3.0, -7.0]])
    mask = np.array([[True, True, False], [True] * 3])

    def found(ties):
        report = po.normalized_regret(po.top_k, ties=ties)
        return report(0 * truth, truth, mask=mask, solver_args=(np.array([1, 2]),))

    # The solver's ties go by index, which happens to be best.
    close(jax.jit(lambda: (found("solver"), found("worst")))(), (0, (3 + 5) / (4 + 5)))


def test_misuse_is_named():
    with pytest.raises(ValueError, match="ties must be one of"):
        po.regret(po.argmax, ties="best")
    with pytest.raises(ValueError, match="share a first axis"):
        po.normalized_regret(po.argmax)(np.zeros((2, 3)), np.zeros((3, 3)))
    with pytest.warns(UserWarning, match="not the best one"):
        po.regret(lambda s: s > 0)(np.ones(2), np.ones(2), target=np.zeros(2))


@seeded
@given(st.integers(0, 10_000), st.sampled_from([-1e4, -1e6, -1e12]), st.booleans())
def test_the_worst_tie_is_found_beside_a_penalty_or_a_fill(seed, penalty, is_filled):
    truth = np.r_[np.random.default_rng(seed).normal(size=4), penalty]
    scores = np.array([1, 1, 1, 1, -1e9 if is_filled else 0.0])
    ascending = np.sort(truth[:4])
    close(worst(scores, truth), ascending[2:].sum() - ascending[:2].sum(), 1e-3)


def test_arguments_for_each_instance_are_not_taken_for_shared_ones():
    scores, truth = np.array([[2.0, 1], [2, 1]]), np.array([[1.0, 2], [1, 2]])
    report, sizes, rooms = po.normalized_regret(po.knapsack), np.array([[1, 1], [1, 9]]), [1, 1]
    # The first instance loses 1 of 2, and the second 0 of 1.
    for own in sizes, sizes.tolist(), list(sizes):
        close(report(scores, truth, solver_args=(own, rooms)), 1 / 3)
    mask = [np.ones(2, bool), np.ones(1, bool)]
    close(report(scores, truth, mask=mask, solver_args=([[1, 1], [1]], rooms)), 1 / 3)
    with pytest.warns(UserWarning, match="`solver_args=`"):
        report(scores, truth, sizes, capacity=rooms)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(report(scores, truth, sizes[0], 1), 2 / 4)


def test_a_small_lead_is_no_tie():
    close(worst(np.array([1.0001, 1.0001, 1, 1, 1]), np.array([5.0, 4, 3, 2, 1])), 0)
