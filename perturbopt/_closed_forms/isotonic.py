"""The pools of an isotonic regression: the runs of sorted scores on which its fit is constant.

Both the soft ranks and the soft sort fit a rising sequence to y_i = sign·(scores_i − slope·i). The
quickest search for the pools branches at every item, and so runs on the host. Given the pools, the
fit is linear in the scores, so its derivatives are plain JAX.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from perturbopt._closed_forms import rows
from perturbopt._core.derivatives import with_derivatives_of
from perturbopt._core.host import call_on_host
from perturbopt._core.indexing import add_at, take
from perturbopt._core.problem import finite
from perturbopt._core.sealed import sealed
from perturbopt._solvers.on_device.common import repeat

# Rounding errors grow with the length of a sum, so a long pool is summed in parts of this size.
_PART = 128


class Pools(NamedTuple):
    """Each field has shape (..., n), in ascending order of the scores, with absent items last.

    Attributes:
        order: The index that the item had before the sort.
        first, size: The first place of its pool, and the number of items in it.
        mean: The mean score in its pool.
        offset: Its own score less that mean, which is precise however large both are.
    """

    order: Array
    first: Array
    size: Array
    mean: Array
    offset: Array

    @property
    def middle(self) -> Array:
        """The mean place in each item's pool, from 0."""
        return (2 * self.first + self.size - 1).astype(self.mean.dtype) / 2


def find_pools(
    scores: Array, mask: Array | None, slope: Array, sign: int, on_device: bool
) -> Pools:
    """Sort each row, and pool it. An absent item or an infinite score is a pool of its own."""
    keys = rows.bounded(scores) if mask is None else jnp.where(mask, rows.bounded(scores), jnp.inf)
    if on_device:
        pools = Pools(*sealed(_in_rounds, keys, slope, static=(sign,)))
    else:
        integers, floats = (jax.ShapeDtypeStruct(keys.shape, t) for t in (np.int32, keys.dtype))
        output = (integers, integers, integers, floats, floats)
        pools = Pools(*call_on_host(_on_host, output, keys, slope, sign))
    ascending = take(finite(scores), pools.order)
    mean = _pool_totals(ascending, pools.first) / pools.size.astype(scores.dtype)
    return pools._replace(
        mean=with_derivatives_of(pools.mean, mean),
        offset=with_derivatives_of(pools.offset, ascending - mean),
    )


def _on_host(count: int, keys: np.ndarray, slope: np.ndarray, sign: int) -> tuple[np.ndarray, ...]:
    from perturbopt._closed_forms.pool_adjacent import pool_adjacent

    shape = (count, *keys.shape[1:])
    keys = np.array(np.broadcast_to(keys, shape), order="C").reshape(-1, shape[-1])
    slopes = np.repeat(slope.astype(np.float64), len(keys) // len(slope))
    order = keys.argsort().astype(np.int32)
    pools = (order, *map(np.empty_like, (order, order, keys, keys)))
    pool_adjacent(keys, slopes, sign, rows.bound(keys.dtype), pools)
    return tuple(field.reshape(shape) for field in pools)


def _in_rounds(keys: Array, slope: Array, sign: int) -> Pools:
    """Each round merges all the neighbouring pools whose fits are in the wrong order."""
    order, index = rows.sorting_order(keys), rows.index_of(keys)
    ascending = take(keys, order)
    may_pool = abs(ascending) < rows.bound(keys.dtype)
    may_merge = may_pool & jnp.roll(may_pool, 1, -1) & (index > 0)

    def measure(first: Array) -> tuple[Array, Array, Array]:
        """Sums are taken from a pool's first score, so no large value enters them."""
        base, size = take(ascending, first), take(add_at(jnp.ones_like(first), first), first)
        above = jnp.where(may_pool, ascending - base, 0)
        return size, base, _pool_totals(above, first) / size

    def merge(first: Array) -> tuple[Array, Array]:
        size, base, excess = measure(first)
        before = [jnp.roll(array, 1, -1) for array in (size, base, excess)]
        rise = (base - before[1]) + (excess - before[2]) - slope * (size + before[0]) / 2
        merges = (first == index) & may_merge & (sign * rise < 0)
        return lax.cummax(
            jnp.where(merges | (first != index), 0, index), keys.ndim - 1
        ), merges.any()

    first = repeat(merge, index)
    size, base, excess = measure(first)
    return Pools(
        order, first, size, base + excess, jnp.where(size > 1, ascending - base - excess, 0)
    )


def _pool_totals(values: Array, first: Array) -> Array:
    """For each item, the sum over its pool. The transpose of this sums in the same parts."""
    index, steps, part = rows.index_of(values), [], _PART
    while part < values.shape[-1]:
        steps.append(jnp.maximum(first, index - index % part))
        part *= _PART
    steps.append(first)
    values = functools.reduce(add_at, steps, values)
    return functools.reduce(take, reversed(steps), values)
