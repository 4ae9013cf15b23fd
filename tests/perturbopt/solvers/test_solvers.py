import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.stats import rankdata

import perturbopt as po
from perturbopt._solvers.ranks import _by_sorting
from tests.perturbopt.support import KEY, close, seeded

tied = st.sampled_from([-np.inf, -1.0, -0.0, 0.0, 1.0, np.inf]) | st.floats(-9, 9, width=16)


def small_integers(*shape):
    return arrays(np.float32, shape, elements=st.integers(-4, 4), fill=st.nothing())


def masked_ranks(scores, mask):
    expected = np.zeros(len(scores))
    expected[mask] = rankdata(scores[mask], "ordinal")
    return expected


@seeded
@given(arrays(np.float32, 37, elements=tied), arrays(bool, 37))
def test_ranks_agree_with_scipy_by_counting_and_by_sorting(scores, mask):
    expected = masked_ranks(scores, mask)
    close(po.ranks(scores, mask), expected, 0)
    close(np.where(mask, jax.jit(_by_sorting)(scores, mask) + 1, 0), expected, 0)


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(0, "float32"), (1, "float32"), (300, "bfloat16"), (300, "float16"), (2100, "float16")],
)
def test_ranks_are_exact_in_any_size_and_precision(n, dtype):
    scores = np.random.default_rng(0).normal(size=n).astype(jnp.dtype(dtype))
    found = jax.jit(po.ranks)(scores)
    assert found.dtype == jnp.float32
    close(found, rankdata(scores.astype(float), "ordinal"), 0)


@pytest.mark.parametrize("n", [9, 1030])
def test_integer_scores_are_never_rounded(n):
    rng = np.random.default_rng(0)
    scores = rng.choice([-(2**31), 2**31 - 3, 2**31 - 2, 2**31 - 1], n).astype(np.int32)
    mask = rng.random(n) < 0.8
    close(jax.jit(po.ranks)(scores, mask), masked_ranks(scores, mask), 0)


def test_integers_too_wide_for_jax_are_refused():
    with pytest.raises(ValueError, match="overflow int32"):
        po.ranks(np.array([2**40, 1]))


select = jax.jit(lambda s, k, mask: (po.argmax(s, mask), po.top_k(s, k, mask)))


@seeded
@given(arrays(np.float32, 7, elements=tied), st.integers(0, 7), arrays(bool, 7))
def test_argmax_and_top_k_take_the_best_present_entries(scores, k, mask):
    best_first = [i for i in np.argsort(-scores, kind="stable") if mask[i] and scores[i] > -np.inf]
    expected = tuple(np.isin(range(7), best_first[:count]) for count in (1, k))
    close(select(scores, k, mask), expected, 0)


def test_the_permutation_matrix_sorts():
    scores, mask = np.array([7.0, 2.0, 0.0, 5.0]), np.array([True, True, False, True])
    close(scores @ np.asarray(jax.jit(po.permutation_matrix)(scores, mask)), np.array([2, 5, 7, 0]))


def paths(height, width):
    """Every path, as (cells, right edges, down edges)."""
    for downs in itertools.combinations(range(height + width - 2), height - 1):
        cells, right, down = np.zeros((3, height, width))
        i = j = 0
        for step in range(height + width - 2):
            cells[i, j] = (down if step in downs else right)[i, j] = 1
            i, j = (i + 1, j) if step in downs else (i, j + 1)
        cells[i, j] = 1
        yield cells, right[:, :-1], down[:-1]


shortest_path = jax.jit(po.shortest_path)


@seeded
@given(small_integers(3, 4), small_integers(3, 3), small_integers(2, 4))
def test_the_shortest_path_is_the_best_of_all_paths(cells, right, down):
    on_cells, on_edges = shortest_path(cells), shortest_path((right, down))
    values = [(c * cells).sum() if (c == on_cells).all() else None for c, _, _ in paths(3, 4)]
    assert max((c * cells).sum() for c, _, _ in paths(3, 4)) in values
    totals = {
        (r.tobytes(), d.tobytes()): (r * right).sum() + (d * down).sum() for _, r, d in paths(3, 4)
    }
    assert totals[tuple(np.float64(y).tobytes() for y in on_edges)] == max(totals.values())


def test_a_padded_grid_has_the_path_of_the_small_one_and_a_blocked_one_has_none():
    scores = np.random.default_rng(0).normal(size=(3, 4))
    mask = np.pad(np.ones((2, 3), bool), (0, 1))
    best = max((c for c, _, _ in paths(2, 3)), key=lambda c: (c * scores[:2, :3]).sum())
    close(shortest_path(scores, mask), np.pad(best, (0, 1)))
    mask[:, 1] = False
    assert np.isnan(shortest_path(scores, mask)).all()


assignment = jax.jit(po.assignment)


@seeded
@given(small_integers(4, 4), st.integers(1, 4))
def test_the_assignment_is_the_best_of_all_matchings(scores, rows):
    mask = np.broadcast_to(np.arange(4)[:, None] < rows, (4, 4))
    found = np.asarray(assignment(scores, mask))
    best = max(scores[range(rows), c].sum() for c in itertools.permutations(range(4), rows))
    assert (found * scores).sum() == best
    assert (found.sum(1) == mask[:, 0]).all() and found.sum(0).max() == 1


def test_a_nan_score_makes_every_solver_return_nan():
    scores = np.array([[1.0, np.nan], [0.0, 2.0]])
    by_row = (po.ranks, po.argmax, lambda s: po.top_k(s, 1), po.permutation_matrix)
    whole = (po.shortest_path, po.assignment)
    outputs = jax.jit(lambda s: [f(s[0]) for f in by_row] + [f(s) for f in whole])(scores)
    assert all(np.isnan(output).all() for output in outputs)


def test_a_milp_solver_works_under_jit_vmap_and_grad():
    def knapsack(costs, weights, capacity):
        limit = LinearConstraint(weights, ub=capacity)
        return milp(costs, constraints=limit, integrality=1, bounds=Bounds(0, 1)).x.round()

    loss = po.spo_plus_loss(po.from_minimizer(po.from_numpy(knapsack)))
    scores, truth = np.random.default_rng(0).normal(1, size=(2, 3, 4))
    weights, capacities = np.array([1.0, 2.0, 3.0, 4.0]), np.array([3.0, 5.0, 7.0])
    found = jax.jit(jax.vmap(jax.grad(loss), (0, 0, None, 0)))(scores, truth, weights, capacities)
    subsets = np.array(list(itertools.product((0, 1), repeat=4)))
    for s, t, capacity, gradient in zip(scores, truth, capacities, found, strict=True):
        ys = subsets[subsets @ weights <= capacity]
        close(gradient, 2 * (ys[np.argmax(ys @ (2 * s - t))] - ys[np.argmax(ys @ t)]))


def test_a_batched_numpy_solver_gets_all_samples_in_one_call():
    calls = []

    def positive(scores, label):
        calls.append((scores.shape, label))
        return scores > 0

    layer = po.perturbed(po.from_numpy(positive, batched=True), 10, sigma=0.01)
    scores = np.array([[1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]])
    close(jax.jit(jax.vmap(lambda s: layer(KEY, s, label="text")))(scores), scores > 0)
    assert calls == [((30, 2), "text")]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: po.ranks(1.0), ValueError, "at least one axis"),
        (lambda: po.ranks(np.array([1j])), TypeError, "must be real"),
        (lambda: po.ranks([1.0, 2.0], [True]), ValueError, "mask has shape"),
        (lambda: po.top_k([1.0, 2.0], 3), ValueError, "k must be from 0"),
        (lambda: po.top_k([1.0, 2.0], 1.5), TypeError, "k must be an integer"),
        (lambda: po.shortest_path([1.0, 2.0]), ValueError, r"shape \(h, w\)"),
        (lambda: po.shortest_path((np.ones((2, 2)),) * 2), ValueError, "on edges"),
        (lambda: po.assignment([1.0]), ValueError, r"shape \(n, m\)"),
        (lambda: np.asarray(po.from_numpy(np.sum)(np.ones(2))), Exception, "must have shape"),
    ],
)
def test_misuse_of_a_solver_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("solver", [po.argmax, lambda scores: scores == scores.max()])
def test_argmax_chooses_one_entry_however_the_compiler_rounds_its_input(solver):
    layer = po.perturbed(solver, 2000, sigma=0.4, noise=po.Gumbel(), chunk_size=2000)
    both = jax.jit(lambda s: (layer(KEY, s), jax.jacfwd(layer, 1)(KEY, s)))
    close(both(np.array([0.3, -0.4, 0.9]))[0].sum(), 1)
