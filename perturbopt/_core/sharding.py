"""Keeping types consistent under explicit sharding and `shard_map`."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.interpreters.ad import zeros_like_aval
from jax.sharding import NamedSharding, PartitionSpec

from perturbopt._core.types import Tree

BATCH = "batch"
"""The name of the axis along which `train` maps a loss over its instances."""


def gathered(array: Array) -> Array:
    """The array, whole on each device: a solver needs all of an instance.

    An axis that `vmap` maps over is not seen here, and so stays split.
    """
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    if isinstance(array, jax.core.Tracer):
        return jax.sharding.reshard(array, sharding.update(spec=PartitionSpec()))
    assert isinstance(array.sharding, NamedSharding)
    return jax.device_put(array, array.sharding.update(spec=PartitionSpec()))


def zeros_of(function: Callable[..., Tree], *args: object) -> Tree:
    """Zeros with the type of `function(*args)`, which under `shard_map` says where it varies."""
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(output), map(zeros_like_aval, jaxpr.out_avals))


def varying_like(tree: Tree, *others: object) -> Tree:
    """`tree`, typed to vary between shards wherever any leaf here does: the start of a loop."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]  # JAX 0.8

    return jax.tree.map(cast, tree)


def _varying_axes(leaf: Array) -> frozenset:
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
