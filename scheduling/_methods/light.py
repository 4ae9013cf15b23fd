"""A second look at jobs so light, beside the heaviest, that ticks blur their weights."""

from collections.abc import Callable

import numpy as np

from scheduling._base.arrays import Ints, Times
from scheduling._base.ticks import weights_in_ticks
from scheduling._methods.jobs import JobSet

# A rounded weight of fewer ticks than this is blurred.
_LIGHT = 2**10
# The other jobs then weigh at most this many times as much, so the light ones still give way.
_CAP = 2**8


def orders_for_light_jobs(
    jobs: JobSet, weights: Times, search: Callable[[JobSet], Ints]
) -> list[Ints]:
    """The orders for ever lower caps on the weights, each of which leaves finer ticks for them.

    `jobs` has the true `weights` rounded, and none is 0.
    """
    assert jobs.w is not None
    orders, ticks, room = [], jobs.w, int(jobs.w.sum())
    capped = weights.astype(np.float64)
    while (is_light := ticks < _LIGHT).any():
        cap = _CAP * capped[is_light].max()
        if np.minimum(capped, cap).sum() > capped.sum() / 4:
            break
        capped = np.minimum(capped, cap)
        ticks, _, rounded = weights_in_ticks(capped, room)
        orders.append(search(jobs._replace(w=ticks)))
        if not rounded:
            break
    return orders
