"""The two ways in which a compiled program calls NumPy code."""

import collections
import ctypes
import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.experimental.buffer_callback import buffer_callback

from _perturbopt_common.words import from_words, to_words

Run = Callable[[Sequence[np.ndarray]], list[np.ndarray]]

unraised: collections.deque[Exception] = collections.deque(maxlen=1)
"""The last error that became NaN, for a caller that meets the NaN and can raise it."""

_SECONDS_FOR_ALL_TO_FAIL = 1.0


def through_buffers(
    run: Run, results: list[ShapeDtypeStruct], operands: Sequence[Array], devices: int
) -> list[Array]:
    """For a CPU, in a program that runs on this many devices.

    `buffer_callback` hands over XLA's own memory. `pure_callback` would copy it, with a thread that
    XLA's pool may not have, and hang.
    """
    failures = threading.Barrier(devices)

    def callback(_: object, slots: list, *buffers: Any) -> None:
        try:
            for slot, result in zip(slots, run(list(map(np.asarray, buffers))), strict=True):
                np.asarray(slot)[...] = result
        except BaseException as error:
            for slot in slots:
                np.asarray(slot)[...] = np.nan
            in_main = threading.current_thread() is threading.main_thread()
            if in_main and isinstance(error, KeyboardInterrupt | SystemExit):
                slots.append(_raised_when_dropped(error.with_traceback(None)))
            elif _all_fail(failures):
                raise
            elif isinstance(error, Exception):
                _report(error)

    return buffer_callback(callback, results)(*operands)


def _raised_when_dropped(error: BaseException) -> object:
    """Repeats an interrupt or exit once JAX has left the callback, where it would become an error.

    Python raises it at this thread's next line, so no line may run in `__del__`. It takes a class.
    """
    kind = type(type(error).__name__, (type(error),), {"__new__": lambda *_: error})
    arguments = ctypes.c_ulong(threading.get_ident()), ctypes.py_object(kind)
    repeat = functools.partial(ctypes.pythonapi.PyThreadState_SetAsyncExc, *arguments)
    return type("Repeat", (), {"__del__": staticmethod(repeat)})()


def _all_fail(failures: threading.Barrier) -> bool:
    """If only some devices raise, the rest wait for them at their next sum, until XLA aborts."""
    try:
        failures.wait(_SECONDS_FOR_ALL_TO_FAIL)
    except threading.BrokenBarrierError:
        failures.reset()
        return False
    return True


def _report(error: Exception) -> None:
    logging.getLogger("perturbopt").error(
        "A function on the host failed for only some devices. Their results are NaN.",
        exc_info=error,
    )
    unraised.append(error.with_traceback(None))  # Its frames point into XLA's memory.


def through_copies(run: Run, results: list[ShapeDtypeStruct], operands: Sequence[Array]) -> list:
    """For an accelerator, whose buffers NumPy cannot read.

    Numbers of 64 bits cross as pairs of words. The callback's thread is outside a user's
    `enable_x64` scope, and JAX would round them there.
    """
    dtypes = [operand.dtype for operand in operands]

    def callback(*copies: Any) -> list[np.ndarray]:
        arrays = [
            from_words(copy, dtype) if _is_wide(dtype) else np.asarray(copy)
            for copy, dtype in zip(copies, dtypes, strict=True)
        ]
        return [to_words(result) if _is_wide(result.dtype) else result for result in run(arrays)]

    def as_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array

    sent = [jax.eval_shape(as_words, like) for like in results]
    received = jax.pure_callback(callback, sent, *map(as_words, operands))
    return [lax.bitcast_convert_type(a, b.dtype) for a, b in zip(received, results, strict=True)]


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind != "c"
