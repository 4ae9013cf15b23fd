"""The subtour constraints that a fractional tour breaks."""

import numpy as np

from _perturbopt_common.machine_code import kernel


@kernel
def thin_cuts(weights: np.ndarray, inside: np.ndarray) -> int:
    """Mark in the rows of `inside` some sets of nodes whose edges to the rest weigh less than 2.

    Returns their number, which is 0 only if there is none: they are the cuts that Stoer and
    Wagner's method meets on its way to the least. The symmetric `weights` are overwritten.
    """
    n, count = len(weights), 0
    group, left, pull = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        group[i] = left[i] = i
    for size in range(n, 1, -1):
        for i in range(n):
            pull[i] = 0
        for place in range(1, size):  # Order the groups, each the most tied to those before it.
            best = place
            for other in range(place, size):
                pull[left[other]] += weights[left[place - 1], left[other]]
                if pull[left[other]] > pull[left[best]]:
                    best = other
            left[place], left[best] = left[best], left[place]
        kept, last = left[size - 2], left[size - 1]
        if pull[last] < 2 - 1e-4:
            for i in range(n):
                inside[count, i] = group[i] == last
            count += 1
        for i in range(n):
            group[i] = kept if group[i] == last else group[i]
            weights[kept, i] += weights[last, i]
            weights[i, kept] = weights[kept, i]
    return count
