"""Spreading the rows of a batch over threads, in a way that a signal or a time limit can end."""

import atexit
import functools
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue

import numpy as np

from perturbopt._core.complaints import warn
from perturbopt._core.watch import Watch, end_all

# Seconds of work. Less than the first is done before another thread wakes. With more than the
# second, the calling thread can afford to do nothing but wait, and so to hear every signal.
_WORTH_A_THREAD, _LONG = 500e-6, 50e-3
# Seconds of work that a thread takes at once: enough to make up for taking the GIL.
_BLOCK = 200e-6


def thread_count() -> int:
    """`PERTURBOPT_NUM_THREADS`, or else the number of cores that this process may use."""
    chosen = os.environ.get("PERTURBOPT_NUM_THREADS")
    if not chosen:
        return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if not chosen.isdecimal() or int(chosen) < 1:
        raise ValueError(f"PERTURBOPT_NUM_THREADS must be a positive integer, not {chosen!r}.")
    return int(chosen)


Work = Callable[[int, int, np.ndarray], object]
"""`work(first, last, stop)` does the rows `range(first, last)`, and may quit once `stop[0]`.

Rows at which it quit may be given to it again. `stop[1]` is the time at which the flag will be set.
"""


class Spreader:
    """Runs one solver's batches, on several threads if its last batch would have repaid them."""

    def __init__(self) -> None:
        self._last: tuple[tuple[int, ...], float] = (), _LONG

    def __call__(self, work: Work, shape: tuple[int, ...], time_limit: float | None = None) -> None:
        """Do the rows of a batch of this shape."""
        count, spent = shape[0], []
        last_shape, row_seconds = self._last
        if last_shape != shape[1:]:
            row_seconds = _LONG

        def timed(first: int, last: int, stop: np.ndarray) -> None:
            start = time.perf_counter()
            work(first, last, stop)
            spent.append(time.perf_counter() - start)

        if count * row_seconds < _WORTH_A_THREAD:
            spread(timed, count, 1, count, time_limit=time_limit)
        else:
            threads = thread_count()
            block = max(1, int(_BLOCK / row_seconds), count // (32 * threads))
            spread(timed, count, threads, block, count * row_seconds >= _LONG, time_limit)
        self._last = shape[1:], max(sum(spent) / count, 1e-9)


def spread(
    work: Work,
    count: int,
    threads: int,
    block: int,
    only_wait: bool = False,
    time_limit: float | None = None,
    polls: bool = True,
) -> None:
    """Do `count` rows, `block` at a time, on at most `threads` threads.

    The calling thread is one of them, unless it is to `only_wait`. If `work` `polls` its flag, that
    thread leaves a block that proves long to the others, and waits where signal handlers can run.
    The error that comes out is that of the first row to have one, whatever the number of threads.

    Args:
        time_limit: Seconds for each row, which may be ∞, if `work` leaves its best answer so far
            when it quits. None if it does not.
    """
    blocks = [(first, min(first + block, count)) for first in range(0, count, block)][::-1]
    limit, watch = time_limit or math.inf, Watch(may_cut_short=time_limit is not None)
    errors: dict[int, Exception] = {}
    cut_short: list[int] = []

    def take_blocks(is_caller: bool = False) -> None:
        while not (errors or watch.is_ended):
            try:
                first, last = blocks.pop()
            except IndexError:
                return
            is_brief = polls and (is_caller or (limit < math.inf and last - first > 1))
            stop = watch.flag(min(limit, _LONG) if is_brief else limit)
            try:
                work(first, last, stop)
            except Exception as error:
                errors[first] = error
            if stop[0] and (is_brief or last - first > 1):
                blocks.extend((row, row + 1) for row in reversed(range(first, last)))
                if is_caller:
                    return
            elif stop[0]:
                cut_short.append(first)
                watch.hurry()

    helpers: list[Future] = []
    with watch:
        try:
            for _ in range(min(threads, len(blocks)) - (not only_wait)):
                helpers.append(in_background(take_blocks))
            if not only_wait:
                take_blocks(is_caller=True)
                helpers = [helper for helper in helpers if not helper.cancel()]
                if blocks and not (errors or watch.is_ended):
                    busy = sum(helper.running() for helper in helpers)
                    for _ in range(max(1, min(thread_count(), len(blocks)) - busy)):
                        helpers.append(in_background(take_blocks))
            for helper in helpers:
                while not wait([helper], 0.1).done:
                    pass  # Not every interrupt breaks into an endless wait.
                helper.result()
        except BaseException:
            watch.is_ended = True
            wait([helper for helper in helpers if not helper.cancel()])
            raise
    if watch.is_ended:
        raise KeyboardInterrupt
    if errors:
        raise errors[min(errors)]
    if cut_short:
        is_signalled = watch.signalled < math.inf
        cause = "so that a signal's handler could run" if is_signalled else "at its time_limit"
        warn(f"A solve was stopped {cause}. It gives its best solution so far, or NaN if none.")


_idle: list[SimpleQueue] = []
_unfinished: set[Future] = set()
if hasattr(os, "register_at_fork"):  # A fork keeps no thread.
    os.register_at_fork(after_in_child=_idle.clear)
    os.register_at_fork(after_in_child=_unfinished.clear)


@atexit.register
def _finish() -> None:
    """A thread that came back from HiGHS while Python shuts down would abort the process."""
    end_all()
    wait(_unfinished.copy())


def in_background(task: Callable[[], object]) -> Future:
    """Start a task on an idle thread. `ThreadPoolExecutor` refuses once the main one has ended."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="perturbopt", daemon=True).start()
    future: Future = Future()
    inbox.put((future, task))
    return future


def _serve(inbox: SimpleQueue) -> None:
    def run(future: Future, task: Callable[[], object]) -> None:
        finish: Callable[[], object] = tuple
        if future.set_running_or_notify_cancel():
            _unfinished.add(future)
            try:
                finish = functools.partial(future.set_result, task())
            except BaseException as error:
                finish = functools.partial(future.set_exception, error)
        _idle.append(inbox)  # Before the caller wakes, whose next batch then finds this thread.
        finish()
        _unfinished.discard(future)

    while True:
        run(*inbox.get())
