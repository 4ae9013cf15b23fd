"""The classical rules, and the paper's random baseline."""

import numpy as np

from scheduling._kernels import aprtf as dispatching
from scheduling._kernels import smith
from scheduling._kernels.local_search import local_search, rdi
from scheduling._kernels.sorting import order_ticks
from scheduling._methods.task import Answer, Task


def fifo(task: Task) -> Answer:
    return np.argsort(task.instance.release_times, kind="stable"), task.srpt.bound


def srpt(task: Task) -> Answer:
    return task.srpt.order.copy(), task.srpt.bound


def wspt(task: Task) -> Answer:
    return smith.wspt(task.p, task.r, task.w), task.srpt.bound


def aprtf(task: Task) -> Answer:
    return dispatching.aprtf(task.p, task.r), task.srpt.bound


def rdia(task: Task) -> Answer:
    start, shortest_first = dispatching.aprtf(task.p, task.r), order_ticks(task.p)
    return rdi(task.p, task.r, start, shortest_first, task.limits.stop), task.srpt.bound


def rand(task: Task) -> Answer:
    start = np.random.default_rng(task.seed).permutation(len(task.p))
    return local_search(task.p, task.r, start, task.limits.stop, task.w), task.srpt.bound
