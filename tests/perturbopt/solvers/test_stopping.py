"""Signals and time limits. No test here is timed: a solve that is not stopped would take hours."""

import _thread
import faulthandler
import functools
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import perturbopt as po
from perturbopt._core import threads, watch
from tests.perturbopt.support import close

SIZES = np.random.default_rng(0).integers(10**6, 10**7, (6, 60))
ROOM, TOTAL = SIZES.sum(1) // 2, SIZES.sum(0) * 1.0
POINTS = np.random.default_rng(0).random((300, 2))
FAR = -np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
each_mode = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])


def endless(name, **limit):
    """A solver, and scores that would take it hours. With scores of 0, it finishes at once."""
    if name == "milp":
        return po.linear_program((SIZES, 0, ROOM), (0, 1), 1, **limit), TOTAL
    if name == "big M":
        rows = np.c_[SIZES, -ROOM * 1e6], -np.inf, 0
        return po.linear_program(
            [rows, (np.c_[SIZES, 0 * ROOM], 0, ROOM)], (0, 1), 1, **limit
        ), TOTAL
    if name == "numpy":
        sleep = po.from_numpy(lambda seconds: time.sleep(seconds.item()) or seconds)
        return jax.vmap(sleep), np.full(999, 0.05)
    if name == "tour":
        return functools.partial(po.tour, **limit), FAR
    return functools.partial(po.knapsack, sizes=SIZES, capacity=ROOM, **limit), TOTAL


def warmed(solver, hard):
    """Quick solves, after which the calling thread begins the next one itself."""
    return [solver(0 * hard) for _ in range(3)][-1]


@pytest.fixture
def send():
    """Installs a handler, and sends its signal soon."""
    if threading.current_thread() is not threading.main_thread() or os.name == "nt":
        pytest.skip("signals need the main thread, and a POSIX system")
    before, timers = {}, []

    def soon(number, handler, seconds=0.3):
        before.setdefault(number, signal.signal(number, handler))
        timers.append(threading.Timer(seconds, os.kill, (os.getpid(), number)))
        timers[-1].start()

    yield soon
    for timer in timers:
        timer.cancel()
    for number, handler in before.items():
        signal.signal(number, handler)


@each_mode
@pytest.mark.parametrize("name", ["knapsack", "tour", "milp", "numpy"])
def test_ctrl_c_ends_a_long_solve_and_the_next_one_works(name, wrap, send):
    solver, hard = endless(name)
    before = warmed(solver := wrap(solver), hard)
    with pytest.raises(KeyboardInterrupt):
        send(signal.SIGINT, signal.default_int_handler)
        try:
            solver(hard).block_until_ready()
        except Exception as error:  # From a thread of XLA's, its own error may come first.
            assert "KeyboardInterrupt" in str(error)
            time.sleep(1)
    close(solver(0 * hard), before, 0)


@each_mode
def test_handlers_run_during_a_solve_which_goes_on_until_one_exits(wrap, send):
    solver, hard = endless("knapsack")
    warmed(solver := wrap(solver), hard)
    heard = []
    with pytest.raises(SystemExit) as ending:
        send(signal.SIGINT, lambda number, _: heard.append(number), 0.1)
        send(signal.SIGALRM, lambda number, _: heard.append(number), 0.2)
        send(signal.SIGTERM, lambda *_: sys.exit(7), 0.5)
        solver(hard).block_until_ready()
    assert ending.value.code == 7 and sorted(heard) == [signal.SIGINT, signal.SIGALRM]


def test_the_calling_thread_leaves_a_long_row_to_a_helper():
    visitors = []

    def work(first, last, stop):
        visitors.append(threading.current_thread())
        give_up = time.monotonic() + 30
        while len(visitors) == 1 and not stop[0] and time.monotonic() < give_up:
            time.sleep(0.001)

    threads.spread(work, 1, 1, 1)
    assert len(visitors) == 2 and visitors[0] is threading.current_thread() is not visitors[1]


def on_a_thread_of_xla(function):
    """Like XLA's, this thread is unknown to `threading`."""
    outcome, done = [], threading.Event()

    def run():
        try:
            outcome.append(function())
        except BaseException as error:
            outcome.append(error)
        done.set()

    watch.hear_signals()
    _thread.start_new_thread(run, ())
    assert done.wait(120)
    return outcome[0]


def test_on_a_thread_of_xla_a_search_makes_way_for_a_handler(send, monkeypatch):
    monkeypatch.setattr(watch, "_GRACE", 0.1)
    solver, hard = endless("knapsack")
    warmed(solver, hard)
    send(signal.SIGTERM, lambda *_: None)
    with pytest.warns(UserWarning, match="signal's handler"):
        found = on_a_thread_of_xla(lambda: solver(hard))
    assert (SIZES @ found <= ROOM).all() and found.sum() > 20


def test_on_a_thread_of_xla_other_work_is_finished_despite_a_handler(send, monkeypatch):
    monkeypatch.setattr(watch, "_GRACE", 0.0)
    flags = []
    send(signal.SIGTERM, lambda *_: None, 0.1)
    work = lambda _, __, stop: time.sleep(0.4) or flags.append(stop[0])  # noqa: E731
    on_a_thread_of_xla(lambda: threads.spread(work, 1, 1, 1, only_wait=True))
    assert flags == [0]


def test_ctrl_c_ends_a_solve_within_a_large_program(send):
    solver, hard = endless("knapsack")

    @jax.jit
    def large(scores, ballast):  # XLA runs such steps on its own threads.
        return solver(scores + 0 * jax.numpy.sin(ballast).sum()) + solver(scores + ballast[0])

    ballast = np.zeros(10**6)
    large(0 * hard, ballast).block_until_ready()
    # If the main thread runs both solves, the interrupt meets the second, inside JAX's own code.
    with pytest.raises(BaseException) as ending:
        send(signal.SIGINT, signal.default_int_handler)
        try:
            large(hard, ballast).block_until_ready()
        except Exception:
            time.sleep(1)
            raise
    assert ending.type is KeyboardInterrupt or "KeyboardInterrupt" in str(ending.value)


def test_an_interrupt_that_is_no_signal_ends_a_solve_too(send):
    solver, hard = endless("milp")
    send(signal.SIGINT, signal.default_int_handler, 600)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, _thread.interrupt_main).start()
        solver(hard)


def test_what_a_user_has_registered_stays(send):
    send(signal.SIGINT, signal.default_int_handler, 600)
    faulthandler.register(signal.SIGINT, sys.__stderr__, chain=True)
    ear, bell = socket.socketpair()
    with ear, bell:
        bell.setblocking(False)
        ours = signal.set_wakeup_fd(bell.fileno())
        jax.jit(lambda scores: po.assignment(scores))(np.eye(2)).block_until_ready()
        assert signal.set_wakeup_fd(ours) == bell.fileno()
    assert faulthandler.unregister(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_solver_works_after_the_main_thread_has_ended_and_the_exit_waits_for_its_helpers():
    code = """if True:
        import threading, time, perturbopt as po
        from perturbopt._core.threads import in_background
        solver = po.linear_program(([[1, 1]], 0, 1))
        main = threading.main_thread()
        def late():
            main.join()
            print(solver([1, 2]))
            task = in_background(lambda: time.sleep(1) or print("done"))
            while not (task.running() or task.done()):
                time.sleep(0.01)
        threading.Thread(target=late).start()
    """
    path = {"PYTHONPATH": str(Path(__file__).parents[3])}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | path, capture_output=True, timeout=120
    )
    assert done.stdout.splitlines() == [b"[0. 1.]", b"done"], done.stderr


@each_mode
@pytest.mark.parametrize("name", ["knapsack", "milp", "big M"])
def test_at_the_time_limit_each_instance_has_its_best_choice_so_far(name, wrap):
    solver, hard = endless(name, time_limit=0.3)
    batch = np.array([hard, np.where(np.arange(60) < 3, 1, -1), hard])
    solver = wrap(jax.vmap(solver))
    with pytest.warns(UserWarning, match="time_limit"):
        found = np.asarray(solver(batch))
    assert (found @ SIZES.T <= ROOM).all() and found[1].tolist() == [1] * 3 + [0] * 57
    assert name != "knapsack" or (found[::2] @ hard > 0.9 * ROOM.sum()).all()


def test_a_block_of_rows_is_not_held_to_the_limit_of_one(recwarn):
    done = np.zeros(8)

    def work(first, last, stop):
        for row in range(first, last):
            time.sleep(0.1)
            done[row] = not stop[0]

    threads.spread(work, 8, 1, 8, time_limit=0.7)
    assert done.all() and not recwarn


def test_at_the_time_limit_a_tour_is_a_tour():
    with pytest.warns(UserWarning, match="time_limit"):
        found = np.asarray(po.tour(FAR, time_limit=1e-6))
    assert (found.sum(0) == 1).all() and connected_components(found, connection="strong")[0] == 1


def test_at_the_time_limit_a_programme_with_no_solution_yet_is_nan():
    with pytest.warns(UserWarning, match="time_limit"):
        found = po.linear_program((SIZES, ROOM, ROOM), (0, 1), 1, time_limit=0.1)(TOTAL)
    assert np.isnan(found).all()


def test_a_limit_ends_the_integer_programme_too(monkeypatch):
    monkeypatch.setattr("perturbopt._solvers.knapsack._patience", lambda _: 0)
    with pytest.warns(UserWarning, match="time_limit"):
        found = endless("knapsack", time_limit=0.3)[0](TOTAL)
    assert (SIZES @ found <= ROOM).all()


def test_a_limit_that_is_not_reached_changes_nothing(recwarn):
    scores = np.random.default_rng(0).normal(size=(40, 60))
    found, right = (jax.vmap(endless("knapsack", time_limit=t)[0])(scores) for t in (60, None))
    close(found, right, 0)
    assert not recwarn
