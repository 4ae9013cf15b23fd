"""Good tours without a proof, which let the exact search discard more. Costs here are finite."""

import numpy as np

from _perturbopt_common.machine_code import routine, step
from perturbopt._solvers.kernels.common import copy


@routine
def improve(
    stop: np.ndarray, order: np.ndarray, costs: np.ndarray, is_directed: bool, kicks: int
) -> None:
    """Descend to a local optimum, and then from each of `kicks` shuffles of the best so far."""
    n = len(order)
    trial, is_settled = np.empty(n, np.int64), np.empty(n, np.int64)
    ring, best, state = np.empty(2 * n, np.int64), np.inf, 1
    for i in range(n):
        is_settled[i] = 0
    for kick in range(kicks + 1):
        copy(order, trial)
        for _ in range(2 if kick else 0):
            state = state * 48271 % 2147483647
            _unroll(ring, trial, state % n)
            b = 1 + state // n % (n - 2)
            _exchange(trial, ring, is_settled, b, b + 1 + state // (n * n) % (n - 1 - b))
        start = idle = 0
        while idle < n and not stop[0]:
            idle += 1
            if not is_settled[trial[start]]:
                _unroll(ring, trial, start)
                is_settled[ring[0]] = 1
                if _move(trial, ring, is_settled, costs, is_directed):
                    idle = 0
            start = (start + 1) % n
        total = length(trial, costs)
        if total <= best:
            best = total
            copy(trial, order)


@step
def nearest_neighbours(order: np.ndarray, costs: np.ndarray) -> None:
    for i in range(1, len(order)):
        nearest = i
        for j in range(i, len(order)):
            if costs[order[i - 1], order[j]] < costs[order[i - 1], order[nearest]]:
                nearest = j
        order[i], order[nearest] = order[nearest], order[i]


@step
def length(order: np.ndarray, costs: np.ndarray) -> float:
    total = 0.0
    for i in range(len(order)):
        total += costs[order[i - 1], order[i]]
    return total


@step
def _unroll(ring: np.ndarray, order: np.ndarray, start: int) -> None:
    """The tour from this place, and back to it."""
    n = len(order)
    for i in range(n + 1):
        ring[i] = order[start + i if start + i < n else start + i - n]


@step
def _move(
    order: np.ndarray, ring: np.ndarray, is_settled: np.ndarray, c: np.ndarray, is_directed: bool
) -> bool:
    """Make the first move that shortens the tour by replacing the ring's first edge."""
    n, a, after = len(order), ring[0], ring[1]
    for b in range(1, n - 1):
        gain = c[a, after] - c[a, ring[b + 1]]
        if gain <= 0:
            continue
        # Or rounding could let moves undo each other for ever.
        enough = 1e-9 * (c[a, after] + c[ring[b], ring[b + 1]])
        turned = gain + c[ring[b + 1], ring[b + 2]] - c[after, ring[b + 2]]
        if not is_directed and turned > enough + 1e-9 * c[ring[b + 1], ring[b + 2]]:
            for i in range(n):
                order[i] = ring[b + 2 - i] if 1 <= i <= b + 1 else ring[i]
            is_settled[a] = is_settled[after] = is_settled[ring[b + 1]] = 0
            is_settled[ring[b + 2]] = 0
            return True
        gain += c[ring[b], ring[b + 1]]
        for d in range(b + 1, n):
            removed = c[ring[d], ring[d + 1]]
            if (
                gain + removed - c[ring[b], ring[d + 1]] - c[ring[d], after]
                > enough + 1e-9 * removed
            ):
                _exchange(order, ring, is_settled, b, d)
                return True
    return False


@step
def _exchange(order: np.ndarray, ring: np.ndarray, is_settled: np.ndarray, b: int, d: int) -> None:
    """The ring, with its places 1 to b and b + 1 to d in the other order, and none reversed."""
    for i in range(len(order)):
        order[i] = ring[i if i == 0 or i > d else i + b if i <= d - b else i - (d - b)]
    for i in (0, b, d):
        is_settled[ring[i]] = is_settled[ring[i + 1]] = 0
