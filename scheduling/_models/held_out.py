"""Instances that training does not see, and what a model costs on them."""

from collections.abc import Sequence

import numpy as np

from scheduling._base.arrays import Ints
from scheduling._instance import Instance
from scheduling._kernels.aprtf import aprtf
from scheduling._kernels.cost import cost
from scheduling._kernels.smith import wspt
from scheduling._kernels.sorting import order_scores
from scheduling._models.base import Model

_MOST_HELD_OUT = 1000


def split(count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The indices to hold out, a fifth of `count`, and those to train on, at least one."""
    shuffled = rng.permutation(count)
    held_out = min(max(1, count // 5), _MOST_HELD_OUT, count - 1)
    return shuffled[:held_out], shuffled[held_out:]


def gaps(instances: Sequence[Instance], *models: Model) -> list[float]:
    """The mean % above the bound of each model's sort, then of SRPT's order, APRTF and WSPT."""
    total = np.zeros(len(models) + 3)
    for instance in instances:
        p, r, w = instance._ticks.p, instance._ticks.r, instance._ticks.w
        orders = [order_scores(model.scores(instance)) for model in models]
        orders += [instance._srpt.order, aprtf(p, r), wspt(p, r, w)]
        costs, bound = np.array([cost(p, r, order, w) for order in orders]), instance._srpt.bound
        total += 100.0 * (costs - bound) / max(bound, 1)
    return (total / max(len(instances), 1)).tolist()
