"""Kruskal's method."""

import numpy as np

from _perturbopt_common.machine_code import kernel, step
from perturbopt._solvers.kernels.common import fill, has_no_best


@kernel
def span(
    first: int,
    last: int,
    y: np.ndarray,
    scores: np.ndarray,
    edges: np.ndarray,
    orders: np.ndarray,
    n: int,
) -> None:
    """`orders` has the edges from the best to the worst, for these rows alone."""
    parent = np.empty(n, np.int64)
    for row in range(first, last):
        if has_no_best(scores[row]):
            fill(y[row], np.nan)
            continue
        pairs, trees = edges[row % len(edges)], n
        for node in range(n):
            parent[node] = node
        for e in orders[row - first]:
            if scores[row, e] == -np.inf or trees == 1:
                break
            a, b = _root(parent, pairs[e, 0]), _root(parent, pairs[e, 1])
            if a != b:
                parent[max(a, b)], y[row, e] = min(a, b), 1
                trees -= 1


@step
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
