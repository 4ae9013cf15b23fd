"""The best path across a grid with cycles, by relaxing all cells until none changes."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from perturbopt._core.sealed import sealed
from perturbopt._solvers.on_device.common import (
    Given,
    as_solution,
    closed_where_absent,
    repeat,
    summable,
)


def cross(scores: Given, mask: Array | None, neighbors: int) -> Array:
    present = jnp.ones(scores.shape, bool) if mask is None else mask
    return sealed(_cross, closed_where_absent(scores, mask), present, static=(neighbors,))[0]


def _cross(scores: Array, present: Array, neighbors: int) -> tuple[Array]:
    # The cells lie in one line, with a closed one after each row, so a move is a shift of the line.
    height, width = scores.shape
    scores, stride = jnp.minimum(scores, 0), width + 1
    costs = jnp.pad(-summable(scores), ((0, 0), (0, 1)), constant_values=jnp.inf).ravel()
    cell, margin = jnp.arange(len(costs)), stride + 1
    moves = np.outer([stride, 1, stride + 1, stride - 1], [1, -1]).ravel()[:neighbors]

    def padded(line: Array) -> Array:
        return jnp.pad(line, margin, constant_values=jnp.inf)

    def around(line: Array) -> list[Array]:
        return [padded(line)[margin + move : margin + move + len(line)] for move in moves]

    def settle(is_source: Array, offer: Callable[[list[Array]], Array]) -> Array:
        """From 0 at the sources, lower each cell to its neighbours' offer until none gains."""

        def relax(old: Array) -> tuple[Array, Array]:
            new = jnp.minimum(old, offer(around(old)))
            return new, (new < old).any()

        return repeat(relax, jnp.where(is_source, jnp.zeros_like(costs), jnp.inf))

    distance = settle((cell == 0) & (costs < jnp.inf), lambda others: _least(others) + costs)

    # Where no neighbour is nearer, as on free ground, the way back could run in a circle. There it
    # takes the fewest steps to a cell that has a nearer one.
    def across_level_ground(counts: list[Array]) -> Array:
        pairs = zip(counts, around(distance), strict=True)
        return 1 + _least([jnp.where(other == distance, count, jnp.inf) for count, other in pairs])

    descends = (_least(around(distance)) < distance) | (cell == 0) | (distance == jnp.inf)
    distances, steps = padded(distance), padded(settle(descends, across_level_ground))

    def retreat(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        here, path = state
        others, counts = (line[margin + here + moves] for line in (distances, steps))
        move = jnp.asarray(moves)[jnp.argmin(jnp.where(others == others.min(), counts, jnp.inf))]
        return (jnp.where(here > 0, here + move, 0), path | (cell == here)), here > 0

    end = jnp.where(present, cell.reshape(height, stride)[:, :width], 0).max()
    exists = (distance[end] < jnp.inf) & ~jnp.isnan(scores).any()
    _, path = repeat(retreat, (jnp.where(exists, end, 0), jnp.zeros(len(costs), bool)))
    return as_solution(path.reshape(height, stride)[:, :width], scores, exists)


def _least(offers: list[Array]) -> Array:
    return functools.reduce(jnp.minimum, offers)
