"""The 0/1 programme to which a search hands an instance that stalls it, on SciPy's HiGHS."""

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import wait

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult, milp

from perturbopt._core.threads import in_background

OPTIMAL, _AT_A_LIMIT, INFEASIBLE = range(3)
# What a solve costs before its first branch, in branches.
_ROOT = 100


def cheapest_choice(
    stop: np.ndarray,
    costs: np.ndarray,
    constraints: list[LinearConstraint],
    cut_off: Callable[[np.ndarray], LinearConstraint | None],
    branches: float = math.inf,
) -> tuple[np.ndarray | None, bool]:
    """The cheapest choice that so many `branches` find, if any, and whether the search is over.

    Args:
        cut_off: For a choice that is not allowed after all, constraints that exclude it.
    """
    costs, constraints = costs * (1e6 / (abs(costs).max() or 1)), list(constraints)
    solve = functools.partial(milp, costs, constraints=constraints, integrality=1, bounds=(0, 1))
    while branches > 0:
        limit = {"node_limit": int(branches)} if branches < 2**31 else {}
        result = until_stopped(stop, solve, {"mip_rel_gap": 0} | limit)
        if result is None or result.x is None:
            return None, result is not None and result.status == INFEASIBLE
        if (cut := cut_off(result.x > 0.5)) is None:
            return result.x > 0.5, result.status == OPTIMAL
        constraints.append(cut)
        branches -= _ROOT + result.mip_node_count
    return None, False


def until_stopped(
    stop: np.ndarray, solve: Callable[..., OptimizeResult], options: dict
) -> OptimizeResult | None:
    """The result of `solve(options=options)`, or what it has just before the deadline, or None.

    Nothing can interrupt SciPy, so at a stop its thread is left behind. A time limit bounds what
    that wastes. A solve that is begun again with a longer one comes to the same end.
    """
    seconds = 3.0
    while not stop[0]:
        start = time.monotonic()
        allowed = min(seconds, max(0.9 * (stop[1] - start), 1e-3))
        task = in_background(functools.partial(solve, options=options | {"time_limit": allowed}))
        while not wait([task], 0.01).done:
            if stop[0]:
                return None
        result = task.result()
        if result.status != _AT_A_LIMIT or time.monotonic() - start < 0.9 * allowed:
            return result
        if allowed < seconds:
            stop[0] = 1
            return result
        seconds *= 2
    return None
