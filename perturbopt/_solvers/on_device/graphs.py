"""Paths by the rounds of Bellman and Ford, and trees by those of Borůvka."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from perturbopt._core.checks import as_real
from perturbopt._core.complaints import concrete
from perturbopt._core.sealed import sealed
from perturbopt._solvers.on_device.common import (
    Given,
    as_solution,
    closed_where_absent,
    repeat,
    summable,
)


def cross(scores: Given, edges: Given, start: Given, end: Given, mask: Array | None) -> Array:
    closed, nodes, n = _graph(scores, mask, edges, start, end)
    return sealed(_cross, closed, nodes, static=n)[0]


def span(scores: Given, edges: Given, mask: Array | None) -> Array:
    closed, nodes, n = _graph(scores, mask, edges)
    return sealed(_span, closed, nodes, static=n)[0]


def _graph(
    scores: Given, mask: Array | None, edges: Given, *terminals: Given
) -> tuple[Array, Array, tuple[int, bool]]:
    """The scores; the edges' nodes and then the terminals; and the arguments of `_numbered`.

    A traced node that is negative cannot raise, and makes a score NaN.
    """
    closed, parts = closed_where_absent(scores, mask), (edges, *terminals)
    known = [array.ravel() for array in map(concrete, parts) if array is not None]
    nodes: Given
    if len(known) == len(parts):
        used, nodes = np.unique(np.concatenate(known, dtype=np.int64), return_inverse=True)
        is_wrong, n, traced = edges < 0, len(used), False
    else:
        wide = jnp.concatenate([as_real("edges", part).ravel().astype(int) for part in parts])
        unknown = len(wide) - sum(map(len, known))
        n, traced = unknown + len(np.unique(np.concatenate([[], *known]))), True
        nodes = jnp.where(wide == wide.astype(np.int32).astype(int), wide, -1)
        is_wrong = (nodes[: edges.size] < 0).reshape(edges.shape) | (nodes[edges.size :] < 0).any()
    closed = jnp.where(is_wrong.any(1) & (True if mask is None else mask), jnp.nan, closed)
    return closed, jnp.asarray(nodes, np.int32), (max(n, 1), traced)


def _numbered(nodes: Array, n: int, traced: bool) -> Array:
    """The nodes as numbers below n, which those that were not traced are already."""
    return jnp.unique(nodes, return_inverse=True, size=n)[1] if traced else nodes


def _cross(scores: Array, nodes: Array, n: int, traced: bool) -> tuple[Array]:
    m, nodes = len(scores), _numbered(nodes, n, traced)
    tail, head, start, end = nodes[:-2:2], nodes[1:-2:2], nodes[-2], nodes[-1]
    if m == 0:
        return (scores,)
    edge, is_open = jnp.arange(m), jnp.isfinite(scores) & (tail != head)

    def peel(left: Array) -> tuple[Array, Array]:
        """Drop the edges that no other leads to. What stays to the end has a cycle."""
        stays = left & jnp.zeros(n, bool).at[head].max(left)[tail]
        return stays, (stays != left).any()

    has_cycle = repeat(peel, is_open & (is_open & (scores > 0)).any()).any()
    costs = -summable(jnp.where(has_cycle, jnp.minimum(scores, 0), scores))
    costs = jnp.where(is_open, costs, jnp.inf)

    def relax(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        """A way in changes only for a strict gain, so edges of cost 0 close no circle."""
        distance, way_in = state
        offer = distance[tail] + costs
        best = distance.at[head].min(offer)
        winner = jax.ops.segment_min(jnp.where(offer == best[head], edge, m), head, n)
        return (best, jnp.where(best < distance, winner, way_in)), (best < distance).any()

    def retreat(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        here, path = state
        last = way_in[here]
        return (jnp.where(last < m, tail[last], here), path | (edge == last)), last < m

    at_start = jnp.full(n, jnp.inf, scores.dtype).at[start].set(0)
    distance, way_in = repeat(relax, (at_start, jnp.full(n, m, edge.dtype)))
    _, path = repeat(retreat, (end, jnp.zeros(m, bool)))
    return as_solution(path, scores, distance[end] < jnp.inf)


def _span(scores: Array, nodes: Array, n: int, traced: bool) -> tuple[Array]:
    """Each tree takes its best edge out. Ties go by index, so those edges close no cycle."""
    m = len(scores)
    if m == 0:
        return (scores,)
    edge, tree = jnp.arange(m), jnp.arange(n, dtype=np.int32)

    def jump(parent: Array) -> tuple[Array, Array]:
        return parent[parent], (parent[parent] != parent).any()

    def join(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        ends, chosen = state  # The trees at the two ends of each edge.
        leaves = (ends[0] != ends[1]) & jnp.isfinite(scores)
        offers = jnp.broadcast_to(jnp.where(leaves, scores, -jnp.inf), ends.shape)
        best = jnp.full(n, -jnp.inf, scores.dtype).at[ends].max(offers)
        taken = jnp.full(n, m).at[ends].min(jnp.where(leaves & (offers == best[ends]), edge, m))
        parent = jnp.where(taken < m, ends[0, taken] + ends[1, taken] - tree, tree)
        # Two trees that have taken the same edge point at each other. The first becomes the root.
        parent = jnp.where((parent[parent] == tree) & (tree < parent), tree, parent)
        ends = repeat(jump, parent)[ends]
        is_open = (ends[0] != ends[1]) & jnp.isfinite(scores)
        return (ends, chosen.at[taken].set(True, mode="drop")), is_open.any()

    ends = _numbered(nodes, n, traced).reshape(m, 2).T.astype(np.int32)
    return as_solution(repeat(join, (ends, jnp.zeros(m, bool)))[1], scores)
