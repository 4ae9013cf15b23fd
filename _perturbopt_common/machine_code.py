"""Compiling with Numba, with a cache on disk whose state never decides whether a call works."""

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize

F = TypeVar("F", bound=Callable[..., Any])

_njit: Any = functools.partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: F) -> F:
    """Compile at first use, release the GIL, and keep the machine code on disk if possible."""
    # Numba names its cache after the function, and would miss a change to a step in another file.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    compiled = _njit(function, nogil=True)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        compiled._cache = _Cache(function)
    return compiled


def routine(function: F) -> F:
    """A part of a kernel that allocates arrays. Python cannot call it, which saves compiling."""
    return _njit(function, no_cpython_wrapper=True)


def step(function: F) -> F:
    """A part of a kernel, called from kernels only. It must not allocate arrays.

    Without reference counts, passing arrays to it costs nothing.
    """
    return _njit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


@functools.cache
def _digest(folder: Path) -> int:
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py")))))


class _Checksummed(caching.CompileResultCacheImpl):
    """Damage within the machine code would still unpickle, and then crash the process."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(cres))
        return zlib.crc32(data), data

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise pickle.UnpicklingError("The cached machine code is damaged.")
        return super().rebuild(target_context, pickle.loads(data))


class _Cache(caching.FunctionCache):
    """What cannot be read is compiled again, and what cannot be written stays in memory."""

    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a torn file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()  # Or a torn index would prevent every later save.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # A full disk, or a torn index that cannot be mended.
            super().save_overload(sig, data)
