"""What all the solvers on the host promise."""

import functools

import jax
import numpy as np
import pytest

import perturbopt as po
from tests.perturbopt.support import KEY, close

rng = np.random.default_rng(0)
SIZES, EDGES = rng.integers(1, 9, (2, 10)), np.transpose(np.triu_indices(5, 1))
SOLVERS = {
    "assignment": (po.assignment, (3, 4)),
    "knapsack": (functools.partial(po.knapsack, sizes=SIZES[0], capacity=15), (10,)),
    "knapsacks": (functools.partial(po.knapsack, sizes=SIZES, capacity=15), (10,)),
    "terrain": (functools.partial(po.shortest_path, neighbors=8), (3, 4)),
    "graph_path": (functools.partial(po.graph_path, edges=EDGES, start=0, end=4), (10,)),
    "spanning_tree": (functools.partial(po.spanning_tree, edges=EDGES), (10,)),
    "tour": (po.tour, (10,)),
    "directed tour": (po.tour, (4, 4)),
    "linear_program": (po.linear_program((SIZES, 0, 15), (0, 1)), (10,)),
}
each_solver = pytest.mark.parametrize(("solver", "shape"), SOLVERS.values(), ids=SOLVERS)


@each_solver
def test_results_depend_neither_on_the_threads_nor_on_the_batch(solver, shape, monkeypatch):
    monkeypatch.setattr("perturbopt._core.threads._WORTH_A_THREAD", 0)
    monkeypatch.setattr("perturbopt._core.threads._BLOCK", 0)
    scores = rng.integers(-2, 3, (40, *shape)).astype(np.float32)
    scores[7].flat[1] = np.nan
    alone = np.array([solver(row) for row in scores])
    assert np.isnan(alone[7]).all() and not np.isnan(np.delete(alone, 7, 0)).any()
    batched = jax.jit(jax.vmap(solver))
    for threads in "1", "2", "7":
        monkeypatch.setenv("PERTURBOPT_NUM_THREADS", threads)
        np.testing.assert_allclose(batched(scores), alone, atol=1e-12)


@each_solver
def test_an_additive_mask_and_a_score_of_minus_infinity_close_alike(solver, shape):
    scores, additive = rng.normal(size=shape), np.zeros(shape)
    additive.flat[1] = -np.inf
    scores.flat[1] = 9
    with pytest.warns(UserWarning, match="0 is present"):
        masked = solver(scores, mask=additive)
    close(masked, solver(scores + additive), 0)
    assert masked.ravel()[1] == 0


def test_the_sampled_gradient_through_a_knapsack_is_that_of_the_same_problem_in_jax():
    scores, target = np.array([5.0, 6.0, 5.5, 4.5]), np.array([1.0, 0, 0, 1])
    found = jax.jit(jax.grad(po.fenchel_young_loss(po.knapsack), 1))
    expected = jax.jit(jax.grad(po.fenchel_young_loss(lambda s: po.top_k(s, 2)), 1))
    close(found(KEY, scores, target, np.ones(4), 2), expected(KEY, scores, target))


def test_a_bad_number_of_threads_is_named(monkeypatch):
    monkeypatch.setenv("PERTURBOPT_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="PERTURBOPT_NUM_THREADS"):
        SOLVERS["linear_program"][0](np.ones(10))
    with pytest.raises(ValueError, match="workers must be at least 1"):
        po.from_numpy(np.sign, workers=0)
