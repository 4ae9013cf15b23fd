"""The best tour, by branch and bound on 1-trees.

A directed tour of n nodes is a symmetric one of 2n: node i is entered at i and left from n + i, and
the edge between the two is always taken.
"""

import numpy as np

from _perturbopt_common.machine_code import routine, step
from perturbopt._solvers.kernels.common import common_unit, copy, fill
from perturbopt._solvers.kernels.one_tree import (
    IN,
    OUT,
    Graph,
    Tree,
    decide,
    deduce,
    list_links,
    rule_out,
    span,
    undo,
)
from perturbopt._solvers.kernels.tour_guess import improve, length, nearest_neighbours

# The search keeps the prices of this many depths. Deeper ones share the last.
_DEPTHS = 128
# A directed tour with so few open branches seems near its end, and gets so many times the patience.
_FEW = 8
# After so many branches for each node, a decision is chosen by trying so many edges, if its branch
# has more than this share of the first gap left.
_SHORT, _TRIED, _WEIGHTY = 3, 12, 0.3


@routine
def best_order(
    stop: np.ndarray, order: np.ndarray, costs: np.ndarray, is_directed: bool, patience: int
) -> tuple[bool, float]:
    """Rearrange `order` into the cheapest tour that it finds before its `patience` ends.

    Returns whether it found one, and by how much the first bound leaves room for a better: 0 if the
    search came to its end. `costs` are overwritten.
    """
    n = len(order)
    unit = common_unit(costs.reshape(n * n))
    ceiling = _reduce(costs, is_directed)
    if not ceiling < np.inf:
        return False, 0.0
    size = 2 * n if is_directed else n
    graph = Graph(np.empty((size, size)), np.empty((size, size)), np.empty(size * size, np.int64))
    _lay_out(graph, costs, ceiling)
    tree = Tree(
        np.empty((size, 2), np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size),
        np.empty((size, size + 1), np.int64),
    )
    mates, dearest = np.empty((size, 2), np.int64), np.empty((size, size))
    prices, work, usage = np.empty((_DEPTHS, size)), np.empty((3, size)), np.empty((size, size))
    # For each depth: the trail's length before its decision, and the edge if it is yet to be OUT.
    stack = np.empty((size * size // 2 + 1, 2), np.int64)
    fill(prices[0], 0.0)

    nearest_neighbours(order, costs)
    best, scale, floor = ceiling, ceiling, -np.inf
    depth = visits = kicks = next_guess = 0
    next_check, is_long, edges = patience, False, np.empty(_TRIED, np.int64)
    while not (stop[0] and visits):  # However early the stop, there is a first guess.
        if visits >= next_check >= 0:
            is_near_its_end = is_directed and _count_open(stack[:depth]) <= _FEW
            if visits >= _FEW * patience or not is_near_its_end:
                return best < ceiling, max(best - floor, 1e-12 * best)
            next_check += patience
        if visits >= next_guess:  # The longer the search, the more a better tour would save.
            improve(stop, order, costs, is_directed, kicks)
            best = min(best, length(order, costs))
            kicks, next_guess = n * (1 + visits // 20) // 2, 4 * visits + 1
        if visits >= _SHORT * n and not is_long:  # Make the first decisions again, with care.
            undo(graph, 0)
            depth, is_long = 0, True
        if best < 1e-3 * scale:  # Prices that aimed at a tour with a penalty would swamp the costs.
            undo(graph, 0)
            fill(prices[0], 0.0)
            scale, depth = best, 0
        visits += 1
        here, cutoff = (
            prices[min(depth, _DEPTHS - 1)],
            best - max(unit - 1e-11 * best, 1e-12 * best),
        )
        bound = np.inf
        steps = 3 + 3 * is_long
        if best > 0 and deduce(graph, mates):
            bound = _ascend(stop, tree, graph, here, work, usage, best, cutoff, steps)
        floor = bound if depth == 0 and floor < bound <= cutoff else floor
        if bound <= cutoff and _is_tour(tree):
            best = bound
            _read_order(order, tree, mates)
            if best < 1e-3 * scale:
                continue
        elif bound <= cutoff:
            decided = graph.trail[0]
            rule_out(graph, tree, here, cutoff - bound, dearest)
            if graph.trail[0] > decided + size:  # So much is new that the bound may rise.
                continue
            is_weighty = is_long and cutoff - bound > _WEIGHTY * (cutoff - floor)
            count = _most_doubtful(edges[: _TRIED if is_weighty else 1], tree, graph, usage)
            edge, most = edges[0], -1.0
            for k in range(count if count > 1 else 0):  # Try both branches of each.
                gain, decided = 1.0, graph.trail[0]
                for key in IN, OUT:
                    decide(graph, edges[k] // size, edges[k] % size, key)
                    copy(here, work[2])
                    raised = cutoff
                    if deduce(graph, mates):
                        raised = _ascend(
                            stop, tree, graph, work[2], work, usage, best, cutoff, steps
                        )
                    gain *= min(max((raised - bound) / (cutoff - bound), 0.01), 1.0)
                    undo(graph, decided)
                    visits += 1
                if gain > most:
                    edge, most = edges[k], gain
            stack[depth, 0], stack[depth, 1] = graph.trail[0], edge
            depth += 1
            copy(here, prices[min(depth, _DEPTHS - 1)])
            decide(graph, edge // size, edge % size, IN)
            continue
        while depth and stack[depth - 1, 1] < 0:
            depth -= 1
        if depth == 0:
            break
        undo(graph, stack[depth - 1, 0])
        edge, stack[depth - 1, 1] = stack[depth - 1, 1], -1
        copy(prices[min(depth - 1, _DEPTHS - 1)], prices[min(depth, _DEPTHS - 1)])
        decide(graph, edge // size, edge % size, OUT)
    return best < ceiling, 0.0


@step
def _count_open(stack: np.ndarray) -> int:
    count = 0
    for depth in range(len(stack)):
        count += stack[depth, 1] >= 0
    return count


@step
def _reduce(costs: np.ndarray, is_directed: bool) -> float:
    """Take from each node's edges what the cheapest costs, so that all are small and at least 0.

    Returns more than any tour then costs, or NaN if a node has no edge.
    """
    n, ceiling = len(costs), 0.0
    lowest = np.inf
    for i in range(n):
        for j in range(n):
            lowest = min(lowest, costs[i, j])
    for i in range(n):
        for j in range(n):
            costs[i, j] -= lowest
    for turn in range(2 * n if is_directed else 0):
        line, least = turn % n, np.inf
        for j in range(n):
            least = min(least, costs[line, j] if turn < n else costs[j, line])
        if least == np.inf:
            return np.nan
        for j in range(n):
            costs[(line, j) if turn < n else (j, line)] -= least
    for i in range(n):
        dearest = 0.0
        for j in range(n):
            if dearest < costs[i, j] < np.inf:
                dearest = costs[i, j]
        ceiling += dearest
    return (2 * ceiling if ceiling > 0 else 1.0) if lowest < np.inf else np.nan


@step
def _lay_out(graph: Graph, costs: np.ndarray, ceiling: float) -> None:
    """Fill the symmetric graph, and make a closed edge of `costs` merely dear, for the guesses."""
    n, size = len(costs), len(graph.costs)
    for i in range(size):
        for j in range(size):
            low, high = (i, j) if i < j else (j, i)
            cost = costs[high - (size - n), low] if low < n and high >= size - n else OUT
            is_pair = size > n and high - low == n
            graph.costs[i, j], graph.keys[i, j] = (0.0, IN) if is_pair else (cost, cost)
    graph.trail[0] = 0
    for i in range(n):
        for j in range(n):
            costs[i, j] = min(costs[i, j], ceiling)


@routine
def _ascend(
    stop: np.ndarray,
    tree: Tree,
    graph: Graph,
    prices: np.ndarray,
    work: np.ndarray,
    usage: np.ndarray,
    best: float,
    cutoff: float,
    steps: int,
) -> float:
    """Raise the bound along subgradients, until it passes the cutoff or stalls.

    Below the root, its rate halves after so many `steps` without a gain.
    It leaves the best prices, their tree, and in `usage` the share of recent trees with each edge.
    """
    n, trial, direction = len(prices), work[0], work[1]
    copy(prices, trial)
    fill(direction, 0.0)
    for i in range(n):
        fill(usage[i], 0.0)
    is_root = graph.trail[0] == 0
    patience = 3 + n // 8 if is_root else steps
    highest, rate, stalled, count, is_last = -np.inf, 2.0, 0, 0, False
    is_sparse = list_links(tree, graph)
    while True:
        bound = span(tree, graph, trial, is_sparse)
        if is_last or bound > cutoff or _is_tour(tree):
            usage[0, 0] = count
            return bound
        count += 1
        stalled += 1
        if bound > highest:
            stalled *= bound - highest < 0.01 * (best - bound)
            highest = bound
            copy(trial, prices)
        if stalled >= patience:
            rate, stalled = rate / 2, 0
        norm = 0.0
        for j in range(n):
            usage[tree.edges[j, 0], tree.edges[j, 1]] += 1
            direction[j] = 0.6 * direction[j] + 0.4 * tree.excess[j]
            norm += tree.excess[j] ** 2
        for j in range(n):
            trial[j] += rate * (best - bound) / norm * direction[j]
        if rate < (0.02 if is_root else 0.2) or stop[0]:
            is_last = True
            copy(prices, trial)


@step
def _is_tour(tree: Tree) -> bool:
    uneven = 0
    for j in range(len(tree.excess)):
        uneven |= tree.excess[j]
    return uneven == 0


@step
def _most_doubtful(chosen: np.ndarray, tree: Tree, graph: Graph, usage: np.ndarray) -> int:
    """List and count the tree's open edges that came nearest to being in half of the trees."""
    n, certainty = len(usage), tree.distance
    for e in range(n):
        i, j = tree.edges[e, 0], tree.edges[e, 1]
        is_open = graph.keys[i, j] > IN
        certainty[e] = abs(usage[i, j] + usage[j, i] - usage[0, 0] / 2) if is_open else np.inf
    for k in range(len(chosen)):
        least = 0
        for e in range(n):
            least = e if certainty[e] < certainty[least] else least
        if certainty[least] == np.inf:
            return k
        chosen[k], certainty[least] = tree.edges[least, 0] * n + tree.edges[least, 1], np.inf
    return len(chosen)


@step
def _read_order(order: np.ndarray, tree: Tree, mates: np.ndarray) -> None:
    n, size = len(order), len(mates)
    for i in range(size):
        mates[i, 0] = 0
    for e in range(size):  # The sum of a node's neighbours gives one from the other.
        mates[tree.edges[e, 0], 0] += tree.edges[e, 1]
        mates[tree.edges[e, 1], 0] += tree.edges[e, 0]
    previous, node, count = 0, n if size > n else tree.edges[0, 0], 1
    order[0] = 0
    while node != 0:
        if node < n:
            order[count] = node
            count += 1
        previous, node = node, mates[node, 0] - previous
