"""What both searches for a knapsack start from."""

import numpy as np

from _perturbopt_common.machine_code import routine, step
from perturbopt._solvers.kernels.common import common_unit


@routine
def candidates(scores: np.ndarray, sizes: np.ndarray, capacity: np.ndarray) -> tuple:
    """The items that gain something and fit: their indices, scores and sizes, and the room.

    The room is the capacity, less what no choice of them can fill.
    """
    m, n = sizes.shape
    items, count = np.empty(n, np.int64), 0
    for j in range(n):
        fits = scores[j] > 0
        for k in range(m):
            fits &= sizes[k, j] <= capacity[k]
        items[count] = j
        count += fits
    p, w, room = np.empty(count), np.empty((m, count)), np.empty(m)
    for j in range(count):
        p[j] = scores[items[j]]
    for k in range(m):
        total = 0.0
        for j in range(count):
            w[k, j] = sizes[k, items[j]]
            total += w[k, j]
        # Twice the total limits nothing, however sums are rounded.
        room[k] = min(capacity[k], 2 * total)
        unit = common_unit(w[k])
        if unit > 0:  # Sums of a unit such as 0.1 are rounded, and keep a little of the rest.
            room[k] -= max(np.fmod(room[k], unit) - count * 2.0**-52 * room[k], 0.0)
    return items[:count], p, w, room


@step
def least_gain(p: np.ndarray) -> float:
    """By how much a bound must pass the best known score for a better choice to exist."""
    total = 0.0
    for j in range(len(p)):
        total += p[j]
    return max(common_unit(p) - 1e-11 * total, 1e-15 * total)
