"""`foresight`: six dispatching rules that see jobs coming, and the cheapest in each stretch."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from scheduling._base.arrays import Ints
from scheduling._kernels.cost import completion_times
from scheduling._kernels.foresight import RULES, dispatch, listing
from scheduling._kernels.smith import smith_keys
from scheduling._methods.jobs import have_run_the_same
from scheduling._methods.task import Answer, Task


class _Timed(NamedTuple):
    """A schedule, by place."""

    order: Ints
    starts: Ints
    costs: Ints


def foresight(task: Task) -> Answer:
    weights = np.ones_like(task.p) if task.w is None else task.w
    listed, weightless = listing(task.p, task.r, weights)
    p, r, w = task.p[listed], task.r[listed], weights[listed]
    keys = smith_keys(p, None if task.w is None else w)

    def timed(order: Ints) -> _Timed:
        ends = completion_times(p[order], r[order])
        return _Timed(order, ends - p[order], w[order] * ends)

    schedules = (timed(dispatch(p, r, w, keys, prices).order) for prices in RULES.values())
    best = reduce(_cheaper_stretches, schedules)
    return np.append(listed[best.order], weightless), task.srpt.bound


def _cheaper_stretches(first: _Timed, second: _Timed) -> _Timed:
    """A stretch begins where both have run the same jobs, and start the next at the same time."""
    meets = have_run_the_same(first.order, second.order)[:-1] & (first.starts == second.starts)[1:]
    begins = np.flatnonzero(np.append(True, meets))
    gains = np.add.reduceat(first.costs - second.costs, begins) > 0
    follows_second = np.repeat(gains, np.diff(begins, append=len(first.order)))
    return _Timed._make(np.where(follows_second, b, a) for a, b in zip(first, second, strict=True))
