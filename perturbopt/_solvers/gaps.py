"""Scores of which some are so large, as a bonus or a penalty, that sums lose the others."""

import math
from collections.abc import Callable

import numpy as np


def narrowed(scores: np.ndarray, reach: float) -> np.ndarray | None:
    """The scores with the large ones shrunk, to differ by `reach` times the rest. None if none are.

    As a rule the best solution stays the same, but `is_better` has the last word.
    """
    sizes = np.where(np.isfinite(scores), abs(scores), 0)
    levels = np.unique(sizes[sizes > 0])
    for k in np.flatnonzero(levels[1:] / (10 * reach) > levels[:-1]):
        small, large = levels[k], levels[k + 1 :]
        centres = large[np.diff(large, prepend=0) > 4 * small]  # A bonus may be added to a score.
        below = centres[np.searchsorted(centres, sizes, "right") - 1]
        bulk = np.where(sizes > small, np.copysign(below, scores), 0)
        factor = reach * (sizes - abs(bulk)).max() / np.diff(centres, prepend=0).min()
        if factor < 0.1:
            once = scores - bulk + factor * bulk
            again = narrowed(once, reach)
            return once if again is None else again
    return None


def is_better(scores: np.ndarray, x: np.ndarray, other: np.ndarray) -> bool:
    """Whether x scores more, however large the terms that both have. NaN is the worst."""
    if np.isnan(x).any() or np.isnan(other).any():
        return not np.isnan(x).any()
    differs = abs(x - other) > 1e-13 * abs(other)
    return math.fsum(scores[differs] * (x - other)[differs]) > 0


def despite_gaps(
    solve: Callable[..., np.ndarray],
    gap: float,
    reach: float,
    scores: np.ndarray,
    *others: np.ndarray,
) -> np.ndarray:
    """`solve(scores, *others)`, and again with `narrowed` scores where that may do better.

    That is where a score is `gap` times the next smaller one, and is taken or is a bonus.
    """
    y, sizes = solve(scores, *others), abs(scores)
    is_small = (sizes < np.fmax.reduce(sizes, None, initial=0) / gap) & (sizes > 0)
    if not np.count_nonzero(is_small):
        return y
    rows = np.flatnonzero(is_small.any(1))
    top = np.where(y[rows] > 0, sizes[rows], scores[rows]).max(1, keepdims=True)
    sizes = np.sort(sizes[rows])
    low, high = sizes[:, :-1], sizes[:, 1:]
    rows = rows[((high / gap > low) & (low > 0) & (high <= top)).any(1) & ~np.isnan(y[rows, 0])]
    guides = {row: guide for row in rows if (guide := narrowed(scores[row], reach)) is not None}
    if guides:
        rows = np.array(list(guides))
        again = solve(np.array(list(guides.values())), *(a[rows % len(a)] for a in others))
        for row, found in zip(rows, again, strict=True):
            if is_better(scores[row], found, y[row]):
                y[row] = found
    return y
