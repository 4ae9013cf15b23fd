"""The paper's three heuristics: sort by a learned score, then repair."""

import hashlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np

from scheduling._base.arrays import Ints
from scheduling._base.cores import core_count
from scheduling._kernels.cost import cost
from scheduling._kernels.local_search import local_search, rdi
from scheduling._kernels.sorting import order_scores
from scheduling._methods.task import Answer, Task
from scheduling._models.base import PERTURBATIONS

_PARALLEL_FROM = 300  # With fewer jobs, threads mostly wait for the GIL.
_BYTES_PER_JOB = 200  # In one thread's RDI.


def pmlh(task: Task) -> Answer:
    assert task.model is not None
    return order_scores(task.model.scores(task.instance)), task.srpt.bound


def imlh(task: Task) -> Answer:
    start, by_score = next(_new_starts(task))
    total, bound = cost(task.p, task.r, start, task.w), task.srpt.bound
    task.limits.standing = lambda: (total, bound)
    return rdi(task.p, task.r, start, by_score, task.limits.stop, task.w), bound


def itmlh(task: Task) -> Answer:
    """The best of IMLH on the plain scores and on 150 perturbed ones; ties go to the earliest."""
    assert task.model is not None
    starts, lock = enumerate(_new_starts(task)), threading.Lock()
    best: list[tuple[int, int, Ints]] = []  # Its cost, its draw and its order.

    def work(_: int) -> None:
        while True:
            with lock:
                draw = next(starts, None)
            if draw is None:
                return
            index, (start, by_score) = draw
            order = rdi(task.p, task.r, start, by_score, task.limits.stop, task.w)
            found = cost(task.p, task.r, order, task.w), index, order
            with lock:
                best[:] = [min([*best, found])]
            task.limits.standing = lambda: (best[0][0], task.srpt.bound)

    n = len(task.p)
    room = task.limits.memory // n - task.model._bytes_per_job
    threads = min(core_count(), room // _BYTES_PER_JOB)
    if n < _PARALLEL_FROM or threads < 2:
        work(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    return best[0][2], task.srpt.bound


def _new_starts(task: Task) -> Iterator[tuple[Ints, Ints]]:
    """Pairs (order after LS, order by score). As in the paper, an order seen before is skipped."""
    assert task.model is not None
    draws = task.model._perturbed_scores(task.instance, np.random.default_rng(task.seed))
    sorted_before: set[bytes] = set()
    repaired_before: set[bytes] = set()
    for scores in islice(draws, 1 + PERTURBATIONS):
        by_score = order_scores(scores)
        if _is_new(by_score, sorted_before):
            start = local_search(task.p, task.r, by_score, task.limits.stop, task.w)
            if _is_new(start, repaired_before):
                yield start, by_score
        if task.limits.stop[0]:
            return


def _is_new(order: Ints, seen: set[bytes]) -> bool:
    size = len(seen)
    seen.add(hashlib.sha256(order.tobytes()).digest())
    return len(seen) > size
