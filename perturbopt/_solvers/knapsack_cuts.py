"""A knapsack as an integer programme.

The search weighs the capacities into one, once. That proves little if they are many and sparse.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from perturbopt._solvers.hand_over import cheapest_choice


def improve(
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    sizes: np.ndarray,
    capacity: np.ndarray,
    branches: int,
) -> bool:
    """Improve the choice `y`, and say whether so many branches have proved it best."""
    items = np.flatnonzero((scores > 0) & (sizes <= capacity[:, None]).all(0))
    scores, sizes = scores[items], sizes[:, items]
    binds = sizes.sum(1) > capacity
    sizes, capacity = sizes[binds], capacity[binds]
    unit = np.maximum(sizes.min(1, initial=np.inf, where=sizes > 0), capacity / 2**20)
    fits = LinearConstraint(sparse.csr_array(sizes / unit[:, None]), ub=capacity / unit)

    def overfull(taken: np.ndarray) -> LinearConstraint | None:
        """HiGHS lets a total pass its capacity by a little. Not all of those items can stay."""
        covers = (sizes[sizes @ taken > capacity] > 0) & taken
        return LinearConstraint(covers, ub=covers.sum(1) - 1) if len(covers) else None

    taken, is_over = cheapest_choice(stop, -scores, [fits], overfull, branches)
    if taken is None:
        return False
    gain = scores @ (taken - y[items])
    if gain > 0:
        y[items] = taken
    return is_over and gain > -1e-12 * scores.max()  # Or else its proof is plainly wrong.
