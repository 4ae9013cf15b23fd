import functools
import gc
import os
import subprocess
import sys
import threading
import time
import weakref
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.interpreters import mlir

import perturbopt as po
from perturbopt._core import host
from tests.perturbopt.support import close

above = po.from_numpy(lambda scores, floor: scores > floor)
SCORES = np.random.default_rng(0).normal(size=(3, 4, 5)).astype(np.float32)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_nested_vmaps_pair_each_call_with_its_own_arguments(wrap):
    outer, inner = np.float32([-1, 0, 1]), np.float32([-0.5, 0, 0.5, 1])
    between = po.from_numpy(lambda s, low, high: (low < s) & (s < high))
    nested = jax.vmap(jax.vmap(between, (0, None, 0)), (1, 0, None))
    found = wrap(nested)(SCORES.swapaxes(0, 1), outer, inner)
    close(found, (outer[:, None, None] < SCORES) & (inner[:, None] > SCORES), 0)
    only_floors = wrap(jax.vmap(lambda floor: above(SCORES, floor)))(outer)
    close(only_floors, outer[:, None, None, None] < SCORES, 0)
    assert wrap(jax.vmap(above))(np.zeros((0, 2)), np.zeros(0)).shape == (0, 2)


@pytest.mark.parametrize("batched", [False, True])
def test_untraced_arguments_keep_their_64_bits(batched):
    fits = po.from_numpy(lambda _, sizes, room: sizes <= room, batched=batched)
    for sizes, room in [([3 * 10**9, 10**9], 2 * 10**9), ([1.7e9 + 60, 1.7e9 + 1], 1.7e9 + 30)]:

        def call(scores, sizes=sizes, room=room):
            return fits(scores, np.array(sizes), room=room)

        close(call(np.ones(2)), np.array([0, 1]), 0)
        close(jax.jit(jax.vmap(call))(np.ones((2, 2))), np.array([[0, 1]] * 2), 0)


def test_untraced_scores_keep_their_64_bits():
    close(above(np.array([1.7e9 + 1, 1.7e9 + 3]), 1.7e9 + 2), np.array([0, 1]), 0)
    close(po.assignment(3 * 10**9 + np.array([[0, 1], [1, 0]])), 1 - np.eye(2), 0)


def test_python_objects_arrive_as_themselves():
    given = object(), {2: "b", "a": 1}, {"z": 1, "a": 2}, [1, 2], None, 2**80, np.array(["text"])
    seen = []
    solver = po.from_numpy(lambda scores, *rest: seen.extend(rest) or scores)
    jax.jit(lambda scores: solver(scores, *given))(SCORES).block_until_ready()
    assert all(a is b for a, b in zip(seen, given, strict=True))


def test_the_function_may_overwrite_its_arrays_and_later_changes_do_not_reach_it():
    def destroy(scores, offset):
        scores += offset
        offset[...] = 99
        return scores

    offset = np.array(1.0)
    add = jax.jit(jax.vmap(lambda scores: po.from_numpy(destroy)(scores, offset)))
    scores = jnp.asarray(SCORES)
    close(add(scores), SCORES + 1)
    assert offset == 1 and (scores == SCORES).all()
    offset += 1
    close(add(scores), SCORES + 1)


def test_eager_calls_compile_nothing_and_keep_nothing(compilations):
    class Note:
        pass

    solver = po.from_numpy(lambda scores, floor, _: scores > floor)

    def calls(floor, note):
        def solve(scores):
            return solver(scores, np.full(5, floor), note)

        close(solve(SCORES), floor < SCORES, 0)
        close(jax.vmap(solve)(SCORES), floor < SCORES, 0)
        close(jax.grad(lambda s: (s * solve(s)).sum())(SCORES), floor < SCORES, 0)
        po.assignment(SCORES[0] + floor, SCORES[1] > floor - 9)
        return weakref.ref(note)

    calls(0.0, Note())
    compilations.clear()
    notes = [calls(floor, Note()) for floor in (0.1, 0.2, 0.3)]
    gc.collect()
    assert not compilations and not any(note() for note in notes)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["one", "vmap"])
def test_a_compiled_program_keeps_its_arguments_just_as_long_as_it_lives(wrap):
    class Note:
        floor = 0.5

    solver, note = po.from_numpy(lambda scores, note: scores > note.floor), Note()
    compiled = jax.jit(wrap(functools.partial(solver, note=note))).lower(SCORES).compile()
    note = weakref.ref(note)
    gc.collect()
    close(compiled(SCORES), SCORES > 0.5, 0)
    del compiled
    gc.collect()
    assert note() is None


def test_it_works_in_scan_checkify_and_strict_promotion():
    def scanned(rows):
        return jax.lax.scan(lambda floor, row: (floor + 1, above(row, floor)), -1.0, rows)[1]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        error, found = jax.jit(checkify.checkify(scanned, checkify.all_checks))(SCORES)
    error.throw()
    close(found, np.arange(-1, 2)[:, None, None] < SCORES, 0)


def test_a_scope_of_64_bits_holds_around_and_within_jit():
    tiny = po.from_numpy(lambda scores: scores + 2.0**-40)

    def within(scores):
        with jax.enable_x64():
            return ((tiny(scores.astype(float)) - scores) * 2.0**40).astype(jnp.float32)

    close(jax.jit(within)(np.ones(2)), np.ones(2), 0)
    with jax.enable_x64():
        close(jax.jit(jax.vmap(tiny))(np.ones(2)), np.full(2, 1 + 2.0**-40), 0)


def test_the_way_of_accelerators_gives_the_same_and_carries_64_bits():
    add = jax.vmap(po.from_numpy(np.add), (0, None))
    mlir.register_lowering(host._host_callback, host._lower_for_accelerator, platform="cpu")
    try:
        close(jax.jit(add)(SCORES, True), SCORES + 1)
        with jax.enable_x64():
            lowered = jax.jit(add).lower(np.full(2, 2.0**-10), np.int64(2**40))
            found = lowered.compile()(np.full(2, 2.0**-10), np.int64(2**40))
    finally:
        mlir.register_lowering(host._host_callback, host._lower_for_cpu, platform="cpu")
    assert "buffer" not in lowered.as_text()
    close(found, np.full(2, 2**40 + 2.0**-10), 0)


@pytest.mark.parametrize("workers", [1, 3])
def test_the_first_exception_comes_out_and_the_next_call_works(workers):
    def picky(score):
        if score > 1:
            raise KeyError(f"no way for {score}")
        return score

    solver = jax.vmap(po.from_numpy(picky, workers=workers))
    with pytest.raises(KeyError, match="no way for 2"):
        solver(np.arange(6.0))
    with pytest.raises(Exception, match="KeyError: 'no way for 2"):
        jax.jit(solver)(np.arange(6.0)).block_until_ready()
    close(jax.jit(solver)(np.ones(6)), np.ones(6))


@pytest.mark.parametrize("batched", [False, True])
def test_workers_run_side_by_side_and_spare_the_function_a_nan(batched):
    together = threading.Barrier(3, timeout=30)

    def double(scores):
        together.wait()
        assert not np.isnan(scores).any()
        return 2 * scores

    scores = np.array([0, 1, 2, np.nan, 4, 5, 6])
    found = jax.jit(jax.vmap(po.from_numpy(double, batched=batched, workers=3)))(scores)
    np.testing.assert_array_equal(found, 2 * scores)


def test_one_worker_is_never_called_twice_at_once():
    inside, overlaps = threading.Lock(), []

    def reuses_a_model(scores):
        overlaps.append(inside.locked())
        with inside:
            time.sleep(0.02)
        return scores

    solver = po.from_numpy(reuses_a_model)
    threads = [threading.Thread(target=solver, args=(SCORES,)) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert overlaps == [False] * 3


def test_a_wrapped_function_can_be_sent_to_another_process():
    close(cloudpickle.loads(cloudpickle.dumps(above))(SCORES, 0), SCORES > 0, 0)


@pytest.mark.parametrize("cores", ["one", "all"])
def test_several_devices_neither_hang_nor_repeat_work(cores):
    if cores == "one" and not hasattr(os, "sched_setaffinity"):
        pytest.skip("a process cannot choose its cores here")
    root = Path(__file__).parents[3]
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("host_on_devices.py"), cores],
        env=os.environ | {"PYTHONPATH": str(root)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert ("no way" in done.stderr) == (cores == "all")
