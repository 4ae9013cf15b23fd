"""A result for an order of the user's own."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from scheduling._errors import InputError
from scheduling._instance import Instance, check_instance, check_order
from scheduling._result import Result, make_result


def evaluate(instance: Instance, order: ArrayLike | Iterable[str]) -> Result:
    """Time the jobs in this order, each as early as it can start.

    The result has a table and a chart like any other, and the lower bound that takes no search.
    `solve` finds a tighter one.

    Args:
        instance: The jobs.
        order: Each job once, from first to last: by index from 0, or by name.

    Example:
        >>> result = evaluate(Instance([9, 1], [0, 1], names=["cut", "drill"]), ["cut", "drill"])
        >>> result.cost, result.lower_bound
        (19, 12)
    """
    check_instance(instance)
    listed = np.array(list(order) if isinstance(order, Iterator) else order, dtype=object)
    if listed.ndim == 1 and any(isinstance(job, str) for job in listed):
        listed = np.array(_indices(instance, list(map(str, listed))))
    jobs = check_order(listed, len(instance))
    return make_result(
        instance, "given", jobs, instance._srpt.bound if len(jobs) else 0, "finished"
    )


def _indices(instance: Instance, names: list[str]) -> list[int]:
    known, given = Counter(instance.names), Counter(names)
    for name in [*given, *known]:
        if known[name] > 1:
            raise InputError(f"{known[name]} jobs are called {name!r}: give the order as indices")
        if not known[name]:
            raise InputError(f"the order has {name!r}, which is no job's name")
        if given[name] != 1:
            raise InputError(f"the order must have {name!r} once, not {given[name]} times")
    index = {name: job for job, name in enumerate(instance.names)}
    return [index[name] for name in names]
