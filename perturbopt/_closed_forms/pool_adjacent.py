"""The pool-adjacent-violators algorithm. This module loads Numba."""

import numpy as np

from _perturbopt_common.machine_code import kernel


@kernel
def pool_adjacent(
    scores: np.ndarray,
    slopes: np.ndarray,
    sign: int,
    bound: float,
    pools: tuple[np.ndarray, ...],
) -> None:
    """Fill in the fields of `Pools`, given the first. A score of size `bound` is never pooled."""
    order, first, size, mean, offset = pools
    n = scores.shape[1]
    s = np.empty(n)
    # A stack of pools. Sums are taken from a pool's first score, so no large value enters them.
    starts, bases, sums = np.empty(n + 1, np.int64), np.empty(n), np.empty(n)
    for row in range(len(scores)):
        for i in range(n):  # In a loop of their own, these scattered reads overlap.
            s[i] = scores[row, order[row, i]]
        depth = 0
        for i in range(n):
            start, base, total = i, s[i], 0.0
            while depth and abs(base) < bound and abs(bases[depth - 1]) < bound:
                own, before = i + 1 - start, start - starts[depth - 1]
                gap = base - bases[depth - 1]
                # The difference of the two pools' means of y, times both their sizes.
                rise = (gap - slopes[row] * (own + before) / 2) * own * before
                if not sign * (rise + total * before - sums[depth - 1] * own) < 0:
                    break
                depth -= 1
                start, base, total = starts[depth], bases[depth], sums[depth] + total + own * gap
            starts[depth], bases[depth], sums[depth] = start, base, total
            depth += 1
        starts[depth] = n
        for pool in range(depth):
            start, end = starts[pool], starts[pool + 1]
            excess = sums[pool] / (end - start)
            for i in range(start, end):
                first[row, i], size[row, i], mean[row, i] = start, end - start, bases[pool] + excess
                offset[row, i] = s[i] - bases[pool] - excess if end - start > 1 else 0
