"""Each public function that takes JAX arrays, under JAX's transformations and settings."""

import inspect
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, PartitionSpec

import scheduling
from tests.scheduling import plain

# Sums of these pass int32, and the costs of two orders can be equal in float32.
_RNG = np.random.default_rng(0)
P, R = (_RNG.integers(1, 8, (2, 2, 6)) * 2**28 + _RNG.integers(0, 9, (2, 2, 6))).astype(np.int32)
W = _RNG.integers(0, 5, (2, 6)).astype(np.float32)
ROWS, START = (P, R, W), list(range(6))


def as_batch(p, r):
    return scheduling.Batch(p[None], r[None], np.ones((1, 6), bool), np.ones(1))


def one_of_a_batch(p, r, w):
    theta = jnp.asarray(scheduling.load_model("linear").theta, w.dtype) + 0 * w[0]  # Now traced.
    return scheduling.solve_batch(as_batch(p, r), "pmlh", theta=theta).order[0]


# For each name: a call on one instance, and the same from code that knows nothing of JAX.
CALLS = {
    "spt": (lambda p, r, w: scheduling.spt(w), lambda p, r, w: np.argsort(w, kind="stable")),
    "local_search": (
        lambda p, r, w: scheduling.local_search(p, r, START, weights=w),
        lambda p, r, w: plain.algorithm_1(p, r, START, w),
    ),
    "rdi": (
        lambda p, r, w: scheduling.rdi(p, r, START, p),
        lambda p, r, w: plain.rdi(p, r, START, p),
    ),
    "total_completion_time": (
        lambda p, r, w: scheduling.total_completion_time(p, r, START, weights=w),
        lambda p, r, w: plain.cost(p, r, START, w),
    ),
    "features": (
        lambda p, r, w: scheduling.features(as_batch(p, r), "linear")[0],
        lambda p, r, w: scheduling.features(scheduling.Instance(p, r), "linear"),
    ),
    "solve_batch": (
        one_of_a_batch,
        lambda p, r, w: scheduling.solve(scheduling.Instance(p, r), "pmlh").order,
    ),
}


@pytest.fixture(autouse=True)
def strict_promotion():
    """Every test here runs under it, as each further mode costs a compilation for each name."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def checked_in_64_bits(function):
    def scoped(*row):
        with jax.enable_x64(True):
            return function(*row).astype(jnp.float32)

    error, result = checkify.checkify(jax.vmap(jax.jit(scoped)), checkify.all_checks)(*ROWS)
    error.throw()
    return result


def differentiated(function):
    def scaled(scale, p, r, w):
        return scale * function(p, r, scale * w).astype(float)

    jacobian = jax.vmap(jax.jit(jax.jacrev(jax.jit(scaled))), (None, 0, 0, 0))(1.0, *ROWS)
    return jacobian / 2 if jacobian.ndim == 1 else jacobian  # A cost is linear in the weights.


def on_a_mesh(function, manual):
    spec = PartitionSpec("rows")
    devices = jax.devices()[:2]
    with jax.set_mesh(jax.make_mesh((len(devices),), ("rows",), (AxisType.Explicit,))):
        mapped = jax.vmap(function)
        mapped = jax.shard_map(mapped, in_specs=spec, out_specs=spec) if manual else mapped
        result = jax.jit(mapped)(*jax.device_put(ROWS, spec))
    assert result.sharding.spec[0] == "rows"
    return result


MODES = {
    "checkify around a scope of 64 bits": checked_in_64_bits,
    "vmap, jit and grad": differentiated,
    "explicit sharding": partial(on_a_mesh, manual=False),
    "shard_map": partial(on_a_mesh, manual=True),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", CALLS)
def test_a_mode_of_jax_changes_no_result(name, mode):
    function, reference = CALLS[name]
    expected = [
        reference(*row) for row in zip(*(x.astype(int).tolist() for x in ROWS), strict=True)
    ]
    found = np.asarray(MODES[mode](function), float)
    chex.assert_tree_all_finite(found)
    chex.assert_trees_all_close(found, np.array(expected, float), rtol=2e-7)


def test_every_public_function_of_jax_arrays_is_among_the_calls():
    public = (getattr(scheduling, name) for name in scheduling.__all__)
    names = {f.__name__ for f in public if inspect.isfunction(f) and "._jax." in f.__module__}
    assert names == {*CALLS, "pad"}  # It takes instances, so nothing transforms it.


def test_a_padded_batch_may_be_sharded():
    instances = [scheduling.Instance(p, r) for p, r in zip(P, R, strict=True)]
    mesh = jax.make_mesh((len(jax.devices()[:2]),), ("rows",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        batch = jax.device_put(scheduling.pad(instances, 6), PartitionSpec("rows"))
        found = scheduling.solve_batch(batch, "pmlh").order
    assert found.tolist() == [scheduling.solve(x, "pmlh").order.tolist() for x in instances]


def test_the_rows_may_be_on_two_devices():
    selection = "gradient_through or (explicit and local_search)"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", __file__, "-k", selection],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
    )
    assert "2 passed" in run.stdout, run.stdout


def test_the_cost_has_first_and_second_derivatives():
    def cost(x):
        return scheduling.total_completion_time(x[0], x[1], [1, 0, 2], weights=x[2])

    # Job 1 runs from 1 to 3, job 0 from 3 to 7, and job 2 from 9 to 10.
    x = jnp.array([[4.0, 2, 1], [0, 1, 9], [5, 3, 2]])
    slopes = [[5, 8, 2], [0, 8, 2], [7, 3, 10]]
    assert jax.grad(jax.jit(cost))(x).tolist() == slopes
    by_weight_and_length = np.asarray(jax.jit(jax.hessian(cost))(x))[2, :, 0]
    assert by_weight_and_length.tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]


def test_a_gradient_through_a_sort_can_be_sharded_exported_or_taken_without_jit():
    def loss(w, p):
        costs = jax.vmap(
            lambda p: scheduling.total_completion_time(p, 0 * p, scheduling.spt(p), weights=w)
        )
        return costs(p).sum()

    w, p, rows = np.ones(2, np.float32), np.float32([[3, 1], [2, 5]]), PartitionSpec("rows")
    ends = [4 + 2, 1 + 7]
    with jax.disable_jit():
        assert jax.grad(loss)(w, p).tolist() == ends
    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cpu", "cuda"])(w, p)
    assert exported.call(w, p).tolist() == ends
    with jax.set_mesh(jax.make_mesh((len(jax.devices()[:2]),), ("rows",), (AxisType.Explicit,))):
        whole = PartitionSpec()
        mapped = jax.shard_map(jax.grad(loss), in_specs=(whole, rows), out_specs=whole)
        assert jax.jit(mapped)(w, jax.device_put(p, rows)).tolist() == ends


def test_numpy_arguments_keep_64_bits_beside_traced_ones():
    p, r = np.array([2**40 + 1, 2**40]), np.array([1.7e9 + 1, 1.7e9 + 60])
    search = jax.vmap(jax.jit(lambda order: scheduling.local_search(p, 0 * r, order)))
    assert search(jnp.array([[0, 1], [1, 0]])).tolist() == [[1, 0], [1, 0]]
    assert jax.jit(lambda mask: scheduling.spt(-r, mask))(np.ones(2, bool)).tolist() == [1, 0]
