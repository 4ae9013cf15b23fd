"""Best paths across a grid with cycles, and through a graph."""

import numpy as np

from _perturbopt_common.machine_code import kernel, step
from perturbopt._solvers.kernels.common import fill, has_no_best, unsigned

# A free cell costs this, so that a path across free ground takes the fewest steps.
_ALMOST_FREE = 1e-200


@kernel
def cross_grid(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    ends: np.ndarray,
    width: int,
    neighbors: int,
) -> None:
    """Dijkstra's method, on cells in one row each. A cell's cost does not depend on the way in, so
    the first way to reach it is the best."""
    height, stride = scores.shape[1] // width, width + 1
    # A closed border spares the tests for the grid's edge. A reached cell is closed too.
    size, corner = (height + 2) * stride + 1, stride + 1
    cost, parent = np.empty(size), np.empty(size, np.int64)
    keys, cells = np.empty(size), np.empty(size, np.int64)
    moves, fresh = np.empty(8, np.int64), np.empty(8, np.int64)
    for move, offset in enumerate((stride, 1, stride + 1, stride - 1)):
        moves[2 * move], moves[2 * move + 1] = offset, -offset
    fill(cost, np.inf)
    for row in range(first, last):
        has_nan = False
        for i in range(height):
            for j in range(width):
                score = scores[row, unsigned(i * width + j)]
                has_nan |= score != score
                cost[unsigned(corner + i * stride + j)] = max(-score, _ALMOST_FREE)
        end = ends[row % len(ends)]
        end += corner + end // width
        if has_nan or cost[corner] == np.inf or cost[end] == np.inf:
            fill(y[row], np.nan)
            continue
        keys[0], cells[0], count, cost[corner] = 0.0, corner, 1, np.inf
        while count and cost[end] < np.inf and not stop[0]:
            distance, cell = keys[0], cells[0]
            count = _pop(keys, cells, count)
            found = 0
            for move in range(neighbors):  # A branch here would be hard to predict.
                fresh[unsigned(found)] = cell + moves[move]
                found += cost[unsigned(cell + moves[move])] < np.inf
            for place in range(found):
                other = fresh[place]
                count = _push(keys, cells, count, distance + cost[unsigned(other)], other)
                cost[unsigned(other)], parent[unsigned(other)] = np.inf, cell
        if cost[end] < np.inf:
            fill(y[row], np.nan)
            continue
        y[row, 0] = 1
        while end != corner:
            y[row, end - corner - (end - corner) // stride] = 1
            end = parent[end]


@kernel
def cross_graph(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    edges: np.ndarray,
    terminals: np.ndarray,
    n: int,
) -> None:
    """`terminals` has the start and the end, and `n` is the number of nodes."""
    m = scores.shape[1]
    # The open edges out of a node form a list: `head`, and then `following` until −1.
    head, following = np.empty(n, np.int64), np.empty(m, np.int64)
    waiting, way_in, distance = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    keys, nodes = np.empty(m + 1), np.empty(max(m + 1, n), np.int64)
    for row in range(first, last):
        if stop[0]:
            return
        pairs, s = edges[row % len(edges)], scores[row]
        start, end = terminals[row % len(terminals), 0], terminals[row % len(terminals), 1]
        for node in range(n):
            head[node], waiting[node], distance[node] = -1, 0, np.inf
        for e in range(m - 1, -1, -1):
            if s[e] > -np.inf and pairs[e, 0] != pairs[e, 1]:
                following[e], head[pairs[e, 0]] = head[pairs[e, 0]], e
                waiting[pairs[e, 1]] += 1
        is_acyclic = _order(nodes, waiting, head, following, pairs) == n
        distance[start] = 0
        if is_acyclic:
            for i in range(n):
                e = head[nodes[i]]
                while e >= 0:
                    if distance[nodes[i]] - s[e] < distance[pairs[e, 1]]:
                        distance[pairs[e, 1]], way_in[pairs[e, 1]] = distance[nodes[i]] - s[e], e
                    e = following[e]
        else:
            keys[0], nodes[0], count = 0.0, start, 1
            while count and nodes[0] != end:
                reached, node = keys[0], nodes[0]
                count = _pop(keys, nodes, count)
                e = head[node] if reached == distance[node] else -1
                while e >= 0:
                    further = reached + max(-s[e], _ALMOST_FREE)
                    if further < distance[pairs[e, 1]]:
                        distance[pairs[e, 1]], way_in[pairs[e, 1]] = further, e
                        count = _push(keys, nodes, count, further, pairs[e, 1])
                    e = following[e]
        if distance[end] == np.inf or has_no_best(s):
            fill(y[row], np.nan)
            continue
        while end != start:
            y[row, way_in[end]] = 1
            end = pairs[way_in[end], 0]


@step
def _order(
    nodes: np.ndarray,
    waiting: np.ndarray,
    head: np.ndarray,
    following: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Put nodes after all that lead to them, and say how many that is possible for."""
    count = done = 0
    for node in range(len(head)):
        if waiting[node] == 0:
            nodes[count] = node
            count += 1
    while done < count:
        e = head[nodes[done]]
        done += 1
        while e >= 0:
            waiting[pairs[e, 1]] -= 1
            if waiting[pairs[e, 1]] == 0:
                nodes[count] = pairs[e, 1]
                count += 1
            e = following[e]
    return count


@step
def _push(keys: np.ndarray, values: np.ndarray, count: int, key: float, value: int) -> int:
    """Add to a binary heap of `count` entries, whose least key is first. Returns the new count."""
    hole = count
    while hole > 0 and keys[unsigned((hole - 1) >> 1)] > key:
        hole = _move(keys, values, (hole - 1) >> 1, hole)
    keys[unsigned(hole)], values[unsigned(hole)] = key, value
    return count + 1


@step
def _pop(keys: np.ndarray, values: np.ndarray, count: int) -> int:
    count -= 1
    key, hole, child = keys[unsigned(count)], 0, 1
    while child < count:
        child += keys[unsigned(child + 1)] < keys[unsigned(child)]
        if keys[unsigned(child)] >= key:
            break
        hole, child = _move(keys, values, child, hole), 2 * child + 1
    _move(keys, values, count, hole)
    return count


@step
def _move(keys: np.ndarray, values: np.ndarray, source: int, target: int) -> int:
    keys[unsigned(target)], values[unsigned(target)] = (
        keys[unsigned(source)],
        values[unsigned(source)],
    )
    return source
