"""Held and Karp's bound on a symmetric tour, under decisions that some edges are in it or not.

A 1-tree spans the nodes from 1, and has two edges at node 0. Every tour is one. A price on each
node, added to its edges, changes all tours alike, so the cheapest 1-tree at any prices is a bound.
"""

from typing import NamedTuple

import numpy as np

from _perturbopt_common.machine_code import step
from perturbopt._solvers.kernels.common import unsigned

IN, OUT = -np.inf, np.inf


class Graph(NamedTuple):
    """Attributes:
    costs: Symmetric.
    keys: The costs, but `IN` or `OUT` where an edge is decided.
    trail: The number of decided edges, and then each as i·n + j, in the order of deciding.
    """

    costs: np.ndarray
    keys: np.ndarray
    trail: np.ndarray


class Tree(NamedTuple):
    """Attributes:
    edges: (n, 2). The first two are at node 0. Each other joins its first node to the tree so far.
    excess: Each node's degree, less 2.
    outside, nearest, distance: Room for Prim's method.
    links: (n, n + 1). The number of each node's edges that are not `OUT`, and their other ends.
    """

    edges: np.ndarray
    excess: np.ndarray
    outside: np.ndarray
    nearest: np.ndarray
    distance: np.ndarray
    links: np.ndarray


@step
def decide(graph: Graph, i: int, j: int, key: float) -> None:
    graph.keys[i, j] = graph.keys[j, i] = key
    graph.trail[0] += 1
    graph.trail[graph.trail[0]] = i * len(graph.keys) + j


@step
def undo(graph: Graph, kept: int) -> None:
    n = len(graph.keys)
    for place in range(kept + 1, graph.trail[0] + 1):
        i, j = graph.trail[place] // n, graph.trail[place] % n
        graph.keys[i, j] = graph.keys[j, i] = graph.costs[i, j]
    graph.trail[0] = kept


@step
def deduce(graph: Graph, mates: np.ndarray) -> bool:
    """Decide what follows from two edges a node and no short cycle. False if no tour is left."""
    keys, n, before = graph.keys, len(graph.keys), -1
    while before != graph.trail[0]:
        before = graph.trail[0]
        for i in range(n):
            taken = possible = 0
            mates[i, 0] = mates[i, 1] = -1
            for j in range(n):
                possible += keys[i, j] < OUT
                if keys[i, j] == IN:
                    mates[i, taken & 1] = j
                    taken += 1
            if taken > 2 or possible < 2:
                return False
            if (taken == 2) != (possible == 2):
                for j in range(n):
                    if IN < keys[i, j] < OUT:
                        decide(graph, i, j, OUT if taken == 2 else IN)
        if before != graph.trail[0]:
            continue
        on_paths = 0
        for i in range(n):
            if mates[i, 1] < 0:  # The end of a path, or a node on its own.
                previous, end, size = -1, i, 1
                ahead = mates[i, 0]
                while ahead >= 0:
                    previous, end, size = end, ahead, size + 1
                    ahead = mates[end, 0] + mates[end, 1] - previous
                on_paths += size if i <= end else 0
                if size < n and IN < keys[i, end] < OUT:
                    decide(graph, i, end, OUT)
        if 0 < on_paths < n:
            return False
    return True


@step
def list_links(tree: Tree, graph: Graph) -> bool:
    """Fill `tree.links`, and say whether they are so few that `span` should follow them."""
    n, total = len(graph.keys), 0
    for i in range(n):
        count = 0
        for j in range(n):
            tree.links[i, count + 1] = j
            count += graph.keys[i, j] < OUT
        tree.links[i, 0] = count
        total += count
    return 6 * total < n * n


@step
def span(tree: Tree, graph: Graph, prices: np.ndarray, is_sparse: bool) -> float:
    """Make `tree` the cheapest 1-tree, and return its bound: +∞ if there is none."""
    keys, n = graph.keys, len(prices)
    edges, excess = tree.edges, tree.excess
    first = second = OUT
    for j in range(n):
        key = keys[0, j] + prices[j]
        if key < first:
            first, second, edges[0, 0], edges[1, 0] = key, first, j, edges[0, 0]
        elif key < second:
            second, edges[1, 0] = key, j
    if second == OUT:
        return np.inf
    edges[0, 1] = edges[1, 1] = 0
    if not (_join_sparse(tree, keys, prices) if is_sparse else _join_dense(tree, keys, prices)):
        return np.inf
    for j in range(n):
        excess[j] = -2
    bound = 0.0
    for e in range(n):
        bound += graph.costs[edges[e, 0], edges[e, 1]]
        excess[edges[e, 0]] += 1
        excess[edges[e, 1]] += 1
    for j in range(n):
        bound += prices[j] * excess[j]
    return bound


@step
def _join_dense(tree: Tree, keys: np.ndarray, prices: np.ndarray) -> bool:
    """Prim's method from node 1. False if some node cannot be reached."""
    edges, _, outside, nearest, distance, _ = tree
    n = len(prices)
    for j in range(n):
        outside[j], distance[j] = j + 2, OUT
    joined = 1
    for left in range(n - 2, 0, -1):
        row, price, least, best = keys[joined], prices[joined], OUT, 0
        for place in range(left):
            j = unsigned(outside[place])
            key = row[j] + prices[j] + price
            is_nearer = key < distance[place]
            nearest[place] = joined if is_nearer else nearest[place]
            distance[place] = key = key if is_nearer else distance[place]
            best = place if key < least else best
            least = key if key < least else least
        if least == OUT:
            return False
        edges[n - left, 0] = joined = outside[best]
        edges[n - left, 1] = nearest[best]
        last = left - 1
        outside[best], nearest[best], distance[best] = outside[last], nearest[last], distance[last]
    return True


@step
def _join_sparse(tree: Tree, keys: np.ndarray, prices: np.ndarray) -> bool:
    """The same along `links`. It compares only the fringe: the nodes that a link has reached."""
    edges, places, fringe, nearest, distance, links = tree
    for j in range(len(prices)):
        distance[j] = IN if j < 2 else OUT  # Nothing is nearer than a node that has joined.
    joined, size = 1, 0
    for e in range(2, len(prices)):
        row, near, price, best = keys[joined], links[joined], prices[joined], -1
        for k in range(near[0]):
            j = unsigned(near[unsigned(k + 1)])
            key = row[j] + prices[j] + price
            if key < distance[j]:
                if distance[j] == OUT:
                    fringe[size], places[j] = j, size
                    size += 1
                distance[j], nearest[j] = key, joined
                best = places[j] if key == IN else best
        least = OUT
        for place in range(size if best < 0 else 0):
            key = distance[unsigned(fringe[place])]
            best = place if key < least else best
            least = key if key < least else least
        if best < 0:
            return False
        edges[e, 0] = joined = fringe[best]
        edges[e, 1], distance[joined], size = nearest[joined], IN, size - 1
        fringe[best], places[fringe[size]] = fringe[size], best
    return True


@step
def rule_out(
    graph: Graph, tree: Tree, prices: np.ndarray, allowance: float, dearest: np.ndarray
) -> None:
    """Decide against each edge that would raise the tree's bound by more than the allowance.

    It would replace the dearest edge that is not `IN` on the tree's path between its nodes.
    """
    keys, edges, n = graph.keys, tree.edges, len(prices)
    second = keys[0, edges[1, 0]] + prices[edges[1, 0]]
    for j in range(n):
        if IN < keys[0, j] < OUT and keys[0, j] + prices[j] - second > allowance:
            decide(graph, 0, j, OUT)
    for e in range(2, n):
        i, parent = edges[e, 0], edges[e, 1]
        link = keys[i, parent] + prices[i] + prices[parent]
        for earlier in range(1, e):
            j = edges[earlier, 0] if earlier > 1 else 1
            replaced = link if j == parent or link > dearest[parent, j] else dearest[parent, j]
            dearest[i, j] = dearest[j, i] = replaced
            if IN < keys[i, j] < OUT and keys[i, j] + prices[i] + prices[j] - replaced > allowance:
                decide(graph, i, j, OUT)
