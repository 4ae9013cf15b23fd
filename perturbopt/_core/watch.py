"""Stopping compiled code, which sees neither a clock nor a signal, but can poll a flag.

One thread watches all the batches at work, and sets their flags. No signal handler is touched.
"""

import contextlib
import functools
import math
import os
import signal
import socket
import threading
import time

import numpy as np

# Seconds between two looks at the clock.
_TICK = 0.01
# Seconds for which a search may keep a handler waiting, and the searches after one that did.
_GRACE, _LAST_GRACE = 2.0, 0.05
_URGENT = {
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
}


class Watch:
    """The flags of one batch, which are watched inside a `with` block.

    Python runs signal handlers in the main thread alone. That thread is free while a helper
    solves, unless it is waiting inside XLA for a batch that runs on a thread of XLA's. Such a batch
    has to end before any handler can run.

    Attributes:
        is_ended: All work is to stop, and its results will not be used.
        signalled: When a signal came whose handler is waiting for this batch.
    """

    def __init__(self, may_cut_short: bool) -> None:
        self.is_ended, self.signalled = False, math.inf
        self._may_cut_short, self._grace = may_cut_short, _GRACE
        self._blocks_handlers = threading.current_thread().name.startswith("Dummy")
        self._flags: dict[int, tuple[np.ndarray, float]] = {}

    def __enter__(self) -> "Watch":
        self._watcher = _watcher()
        self._watcher.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._watcher.watches.discard(self)

    def flag(self, seconds: float) -> np.ndarray:
        """This thread's next `stop`: 0 until it is set, and its deadline by `time.monotonic`."""
        now = time.monotonic()
        stop = np.array([0.0, now + seconds])
        self._flags[threading.get_ident()] = stop, now
        return stop

    def hurry(self) -> None:
        """A search was cut short, so the batch is inexact anyway."""
        self._grace = _LAST_GRACE

    def look(self, signals: set[int]) -> None:
        now = time.monotonic()
        if signals and self._blocks_handlers:
            is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if signal.SIGINT in signals and is_default:
                self.is_ended = True
            elif self._may_cut_short:
                self.signalled = min(self.signalled, now)
        for stop, start in self._flags.copy().values():
            if self.is_ended or now >= min(stop[1], max(start, self.signalled) + self._grace):
                stop[0] = 1


class _Watcher:
    """Sleeps on a socket, to which new work writes a 0, and Python the number of each signal."""

    def __init__(self) -> None:
        self.watches: set[Watch] = set()
        self._ear, self.bell = socket.socketpair()
        self.bell.setblocking(False)
        self._is_asleep = False
        threading.Thread(target=self._run, name="perturbopt-watch", daemon=True).start()

    def add(self, watch: Watch) -> None:
        self.watches.add(watch)
        if self._is_asleep:
            self._is_asleep = False
            with contextlib.suppress(BlockingIOError):
                self.bell.send(b"\0")

    def _run(self) -> None:
        heard = b""
        while True:
            self._is_asleep = True  # Before the test, so that no new work goes unnoticed.
            if heard or self.watches:
                self._is_asleep = False
                self._ear.settimeout(_TICK)
            else:
                self._ear.settimeout(None)
            try:
                heard = self._ear.recv(256)
            except TimeoutError:
                heard = b""
            self._look(_URGENT.intersection(heard))

    def _look(self, signals: set[int]) -> None:
        for watch in self.watches.copy():
            watch.look(signals)


@functools.cache
def _watcher() -> _Watcher:
    return _Watcher()


def end_all() -> None:
    """Stop every batch that is at work."""
    for watch in _watcher().watches.copy() if _watcher.cache_info().currsize else ():
        watch.is_ended = True


def hear_signals() -> None:
    """Have Python tell the watcher of signals, unless it tells someone else, such as `asyncio`."""
    with contextlib.suppress(ValueError):  # Only the main thread may ask.
        _replace_wakeup(-1, _watcher().bell.fileno())


def _replace_wakeup(old: int, new: int) -> None:
    found = signal.set_wakeup_fd(new, warn_on_full_buffer=False)
    if found not in (old, new):
        signal.set_wakeup_fd(found, warn_on_full_buffer=False)


def _forget_the_parent() -> None:
    """A fork keeps no thread, and its signals must not reach the parent's watcher."""
    if _watcher.cache_info().currsize:
        _replace_wakeup(_watcher().bell.fileno(), -1)
        _watcher.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parent)
