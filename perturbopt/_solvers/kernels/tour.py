"""From scores to a matrix of costs, and from the best order of its nodes back to edges."""

import numpy as np

from _perturbopt_common.machine_code import kernel, step
from perturbopt._solvers.kernels.common import fill
from perturbopt._solvers.kernels.tour_search import best_order


@kernel
def travel(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    masks: np.ndarray,
    n: int,
    is_directed: bool,
    patience: int,
) -> tuple[int, float]:
    """Returns `last`, or else a row whose tour is unproved, and its gap to the first bound."""
    nodes = np.empty(n, np.int64)
    for row in range(first, last):
        mask, count = masks[row % len(masks)], 0
        for a in range(n):
            is_present = False
            for b in range(n):
                if a != b:
                    is_present |= mask[_edge(a, b, n, is_directed)]
                    is_present |= mask[_edge(b, a, n, is_directed)]
            nodes[count] = a
            count += is_present
        costs, order, exists = np.empty((count, count)), np.empty(count, np.int64), True
        for i in range(count):
            order[i] = i
            for j in range(count):
                edge = _edge(nodes[i], nodes[j], n, is_directed)
                costs[i, j] = -scores[row, edge] if i != j else np.inf
                exists &= costs[i, j] > -np.inf
        gap = 0.0
        if exists and count > 2:
            exists, gap = best_order(stop, order, costs, is_directed, patience)
        for i in range(count):
            a, b = order[i - 1], order[i]
            exists &= costs[a, b] < np.inf
            y[row, _edge(nodes[a], nodes[b], n, is_directed)] += 1
        if not exists:
            fill(y[row], np.nan)
        if gap > 0:
            return row, gap
    return last, 0.0


@step
def _edge(a: int, b: int, n: int, is_directed: bool) -> int:
    if is_directed:
        return a * n + b
    if a > b:
        a, b = b, a
    return a * (2 * n - a - 3) // 2 + b - 1
