"""The assignment, by optax's Hungarian method."""

import jax.numpy as jnp
from jax import Array

from perturbopt._core.sealed import sealed
from perturbopt._solvers.on_device.common import Given, as_solution, closed_where_absent, summable


def match(scores: Given, mask: Array | None) -> Array:
    return sealed(_match, closed_where_absent(scores, mask), *(() if mask is None else (mask,)))[0]


def _match(scores: Array, mask: Array | None = None) -> tuple[Array]:
    from optax.assignment import hungarian_algorithm

    n, m = scores.shape
    is_open, costs = jnp.isfinite(scores), -summable(scores)
    if mask is not None:
        # In a square, every row and column is matched. Padding then takes what is left over of the
        # larger side for free, and must not touch the smaller side.
        square = (0, max(n, m) - n), (0, max(n, m) - m)
        is_open, costs, mask = (jnp.pad(array, square) for array in (is_open, costs, mask))
        rows, columns = mask.any(1, keepdims=True), mask.any(0, keepdims=True)
        is_spare = jnp.where(rows.sum() <= columns.sum(), ~rows, ~columns)
        is_open, costs = is_open | is_spare, jnp.where(is_spare, 0, costs)
    # The method takes no ∞. No matching that can do without this cost pays it.
    costs = jnp.where(is_open, costs, 0)
    closed = 4 * max(n, m) * abs(costs).max(initial=0) + 1
    i, j = hungarian_algorithm(jnp.where(is_open, costs, closed))
    chosen = jnp.zeros(costs.shape, bool).at[i, j].set(True)
    exists = is_open[i, j].all() if scores.size else True
    return as_solution((chosen if mask is None else chosen & mask)[:n, :m], scores, exists)
