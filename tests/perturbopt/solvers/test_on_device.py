"""Each solver in plain JAX against its twin on the host, which other tests hold to brute force."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

import perturbopt as po
from tests.perturbopt.support import close, seeded

ROWS = 24
seeds = st.integers(0, 10_000)


def draw(seed, *shape, closed=0.1):
    """A batch of scores with ties, zeros and −∞, whose sums are exact; and a mask."""
    rng = np.random.default_rng(seed)
    scores = rng.integers(-6, 4, (ROWS, *shape)) / rng.choice([1, 4])
    scores *= rng.random(scores.shape) < rng.choice([0.3, 1])
    scores[rng.random(scores.shape) < closed * rng.random()] = -np.inf
    scores[0].flat[-1], scores[1].flat[0] = np.nan, np.inf
    return rng, scores.astype(np.float32), rng.random(scores.shape) < rng.choice([0.7, 0.95, 1])


def twins(solver, **options):
    return jax.jit(
        lambda *arrays: [
            jax.vmap(partial(solver, on_device=place, **options))(*arrays)
            for place in (True, False)
        ]
    )


def assert_as_good(found, expected, scores, mask):
    """Returns the rows that have a solution."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    exists = ~np.isnan(expected).reshape(ROWS, -1).any(1)
    found, expected, scores = (np.asarray(x)[exists] for x in (found, expected, scores))
    is_open = mask[exists] & (scores > -np.inf)
    assert np.isin(found, (0, 1)).all() and not found[~is_open].any()
    lost = (found - expected) * np.where(is_open, scores, 0)
    close(lost.sum(tuple(range(1, lost.ndim))), 0, 0)
    return exists


packings = twins(lambda s, sizes, mask, **place: po.knapsack(s, sizes, 9, mask, **place))


@seeded
@given(seeds)
def test_a_knapsack_is_worth_as_much_and_fits(seed):
    rng, scores, mask = draw(seed, 9)
    sizes = rng.choice([0, 1, 2, 3, 5, 9, 10, 10**9], scores.shape)
    found, expected = packings(-scores, sizes, mask)
    exists = assert_as_good(found, expected, -scores, mask)
    found = np.asarray(found)[exists]
    assert ((found * sizes[exists]).sum(1) <= 9).all() and not found[scores[exists] >= 0].any()


@pytest.mark.parametrize(
    ("sizes", "capacity", "expected"),
    [
        (np.array([3, 2, 2]) * 10**12, 4 * 10**12 + 7, [0, 1, 1]),
        ([[3.0, 2.0, 2.0]], [3.0], [1, 0, 0]),
        ([3, 2, 2], 10**15, [1, 1, 1]),
        ([3, 0, 2], 0, [0, 1, 0]),
        ([3, 0, 2], -1, [np.nan] * 3),
    ],
)
def test_a_knapsacks_table_is_no_larger_than_its_sizes_need(sizes, capacity, expected):
    np.testing.assert_array_equal(po.knapsack([4, 3, 2], sizes, capacity, on_device=True), expected)


crossings = {k: twins(po.shortest_path, neighbors=k) for k in (4, 8)}


@seeded
@given(seeds, st.sampled_from([4, 8]))
def test_a_grids_path_is_as_short_and_connected(seed, neighbors):
    _, scores, mask = draw(seed, 5, 6, closed=0.3)
    found, expected = crossings[neighbors](scores, mask)
    exists = assert_as_good(found, expected, np.minimum(scores, 0), mask)
    moves = ndimage.generate_binary_structure(2, neighbors // 4)
    for path, present in zip(np.asarray(found)[exists], mask[exists], strict=True):
        assert path[0, 0] and path.flat[np.flatnonzero(present)[-1]]
        assert ndimage.label(path, moves)[1] == 1


def test_free_ground_is_crossed_in_the_fewest_steps_and_huge_costs_do_not_overflow():
    cross = jax.vmap(partial(po.shortest_path, neighbors=8, on_device=True))
    close(cross(np.stack([np.zeros((4, 4)), np.full((4, 4), -3e38)])), np.stack([np.eye(4)] * 2))


routes, forests = twins(po.graph_path), twins(po.spanning_tree)


@seeded
@given(seeds, st.booleans())
def test_a_graphs_path_is_as_short_and_leads_from_start_to_end(seed, is_acyclic):
    rng, scores, mask = draw(seed, 16)
    nodes, (start, end) = rng.integers(0, 6, (ROWS, 16, 2)), rng.integers(0, 6, (2, ROWS))
    nodes = np.sort(nodes) if is_acyclic else nodes
    edges = np.where(mask[..., None], 1000 * nodes, -1)
    found, expected = routes(scores, edges, 1000 * start, 1000 * end, mask)
    is_open = mask & (scores > -np.inf) & (nodes[..., 0] != nodes[..., 1])
    links = np.einsum("rei,rej,re->rij", *np.eye(6)[nodes.transpose(2, 0, 1)], is_open)
    has_cycle = np.linalg.matrix_power(links, 6).any((1, 2))[:, None]
    exists = assert_as_good(
        found, expected, np.where(has_cycle, scores.clip(None, 0), scores), mask
    )
    flow = np.einsum("re,rei->ri", found, np.eye(6)[nodes[..., 0]] - np.eye(6)[nodes[..., 1]])
    close(flow[exists], (np.eye(6)[start] - np.eye(6)[end])[exists])


@seeded
@given(seeds, st.sampled_from([3, 9, 30]))
def test_a_forest_is_the_same_even_at_ties(seed, nodes):
    rng, scores, mask = draw(seed, 20)
    edges = np.where(mask[..., None], rng.integers(0, nodes, (ROWS, 20, 2)), -1)
    np.testing.assert_array_equal(*forests(scores, edges, mask))


def test_nodes_that_are_not_traced_may_have_any_numbers():
    edges = np.array([[0, 1], [1, 2], [0, 2]]) * 2**40
    close(po.graph_path([-1, -1, -3], edges, 0, 2**41, on_device=True), np.array([1, 1, 0]))
    close(po.spanning_tree([-1, -5, -3], edges, on_device=True), np.array([1, 0, 1]))
    from_start = jax.vmap(lambda v: po.graph_path([-1, -1, -3], edges >> 40, v, 2, on_device=True))
    found = from_start(np.array([1, 2, 7, -1]))
    np.testing.assert_array_equal(found, [[0, 1, 0], [0, 0, 0], [np.nan] * 3, [np.nan] * 3])


matchings = twins(po.assignment)


@seeded
@given(seeds, st.sampled_from([(3, 5), (5, 3), (4, 4)]), st.booleans())
def test_a_matching_is_worth_as_much_and_as_large(seed, shape, is_masked):
    rng, scores, mask = draw(seed, *shape, closed=0.6)
    mask &= (rng.random((ROWS, shape[0], 1)) < 0.8) & (rng.random((ROWS, 1, shape[1])) < 0.6)
    found, expected = map(np.asarray, matchings(scores, *[mask][:is_masked]))
    exists = assert_as_good(found, expected, scores, mask | (not is_masked))
    close(found[exists].sum((1, 2)), expected[exists].sum((1, 2)))
    assert (found[exists].sum(1) <= 1).all() and (found[exists].sum(2) <= 1).all()


@jax.jit
def relaxed(scores, strength, mask):
    def both(function, place):
        layer = partial(function, strength=strength, mask=mask, on_device=place)
        return jax.jvp(layer, [scores], [jnp.cos(jnp.arange(scores.size)).reshape(scores.shape)])

    return [[both(f, place) for f in (po.soft_ranks, po.soft_sort)] for place in (True, False)]


@seeded
@given(
    arrays(
        np.float32,
        (2, 12),
        elements=st.sampled_from([-np.inf, -1e9, np.inf])
        | st.integers(-20, 20).map(np.float32).map(np.cbrt),
    ),
    st.sampled_from([0.013, 0.31, 7.7]),
    arrays(bool, (2, 12), elements=st.sampled_from([True, True, True, False])),
)
def test_soft_ranks_and_sorts_are_the_same(scores, strength, mask):
    (ranks, (ordered, _)), (host_ranks, (host_ordered, _)) = relaxed(scores, strength, mask)
    close(ranks, host_ranks, 1e-4)
    np.testing.assert_allclose(ordered, host_ordered, 1e-5, 1e-5)


def test_long_soft_rows_and_their_derivatives_are_the_same():
    scores = np.random.default_rng(0).normal(size=(2, 3000)).astype(np.float32)
    scores[1, 0] = np.nan
    for found, expected in zip(*map(jax.tree.leaves, relaxed(scores, 1.0, None)), strict=True):
        close(found[0], expected[0], 1e-3)
        assert np.isnan(found[1]).all()


def test_nothing_to_choose_from_is_no_error():
    assert po.knapsack([], [], 3, on_device=True).shape == (0,)
    assert po.assignment(np.zeros((0, 3)), on_device=True).shape == (0, 3)
    assert po.spanning_tree([], [], on_device=True).shape == (0,)
    assert po.graph_path([], [], 0, 0, on_device=True).shape == (0,)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f([1, 2], [[1, 1], [1, 1]], 1), ValueError, "one capacity, not 2"),
        (lambda f: f([1, 2], [1, 0.5], 1), ValueError, "sizes must be whole, but one is 0.5"),
        (lambda f: f([1, 2], [1, 1], 1.5), ValueError, "capacity must be whole"),
        (lambda f: f([1, 2], [10**9, 10**9 + 1], 2 * 10**9), ValueError, "too much memory"),
        (lambda f: jax.jit(lambda c: f([1, 2], [1, 1], c))(1), TypeError, "must not be traced"),
        (lambda f: jax.jit(po.assignment)([[1]], on_device=True), TypeError, "and not traced"),
    ],
)
def test_what_the_device_cannot_take_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(partial(po.knapsack, on_device=True))


def test_traced_sizes_that_are_wrong_give_nan():
    pack = jax.vmap(lambda sizes: po.knapsack([1, 2], sizes, 1, on_device=True))
    found = pack(np.array([[1, 0.5], [1, -1], [1, 1]]))
    np.testing.assert_array_equal(found, [[np.nan] * 2, [np.nan] * 2, [0, 1]])


EXPORT = """
import sys
from functools import partial
import jax, numpy as np, optax, perturbopt as po

edges = np.array([[0, 1], [1, 2], [0, 2], [2, 3]])
optimizer, key = optax.adam(0.1), jax.random.key(0)
for shape, solver in [
    ((4,), partial(po.knapsack, sizes=[1, 2, 3, 1], capacity=3)),
    ((3, 3), partial(po.shortest_path, neighbors=8)),
    ((4,), partial(po.graph_path, edges=edges, start=0, end=3)),
    ((4,), partial(po.spanning_tree, edges=edges)),
    ((2, 3), po.assignment),
    ((4,), po.soft_ranks),
    ((4,), po.soft_sort),
]:
    layer = partial(solver, on_device=True)
    if solver not in (po.soft_ranks, po.soft_sort):
        layer = partial(po.perturbed(layer, 4), key)

    def step(theta, state, x):
        gradient = jax.grad(lambda t: (jax.vmap(layer)(x @ t) * x[..., 0]).sum())(theta)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(theta, change), state[0].mu

    theta, x = np.ones(2, np.float32), np.ones((5, *shape, 2), np.float32)
    exporter = jax.export.export(jax.jit(step), platforms=("cuda", "tpu"))
    assert "callback" not in exporter(theta, optimizer.init(theta), x).mlir_module()
assert "numba" not in sys.modules
"""


def test_a_training_step_exports_for_accelerators_and_loads_no_numba():
    done = subprocess.run([sys.executable, "-c", EXPORT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
