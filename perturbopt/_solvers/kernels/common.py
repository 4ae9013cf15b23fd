"""Steps that several kernels take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from _perturbopt_common.machine_code import step

# As an index, it spares Numba's test for a negative one.
unsigned: Callable[[Any], Any] = np.uint64


@step
def has_no_best(scores: np.ndarray) -> bool:
    """Whether a score is NaN or +∞."""
    found = False
    for i in range(len(scores)):
        found |= not scores[i] < np.inf
    return found


@step
def fill(array: np.ndarray, value: float) -> None:
    for i in range(len(array)):
        array[i] = value


@step
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """A slice assignment would take seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@step
def common_unit(values: np.ndarray) -> float:
    """The largest number of which all the finite values are multiples, or 0 if that is tiny.

    Sums then differ by at least that, which ends a search among ties.
    """
    unit = largest = 0.0
    for i in range(len(values)):
        value = abs(values[i])
        if value < np.inf:
            largest = max(largest, value)
            while value > 0:
                unit, value = value, np.fmod(unit, value)
            if unit < 1e-9 * largest:
                return 0.0
    return unit


@step
def sort(order: np.ndarray, keys: np.ndarray) -> None:
    """Sort the indices `order` by rising key, and ties by index. Shell's sort compiles quickly."""
    gap = 1
    while 9 * gap < len(order):
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(order)):
            moved, j = order[i], i
            while j >= gap:
                other = order[j - gap]
                if keys[other] < keys[moved] or (keys[other] == keys[moved] and other < moved):
                    break
                order[j] = other
                j -= gap
            order[j] = moved
        gap //= 3
