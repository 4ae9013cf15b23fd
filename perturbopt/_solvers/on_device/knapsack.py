"""The knapsack, by a table of the best value within each whole capacity."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from perturbopt._core.complaints import concrete
from perturbopt._core.sealed import sealed
from perturbopt._solvers.on_device.common import Given, as_solution, closed_where_absent, summable

# Bytes of the table of choices, for one instance.
_MAX_TABLE = 2**27
_REMEDY = "Leave out on_device, and the host solves it."


def pack(scores: Given, sizes: Given, capacity: Given, mask: Array | None) -> Array:
    known, known_sizes, present = concrete(capacity), concrete(sizes), concrete(mask)
    if sizes.size != len(scores):
        raise ValueError(f"On the device, a knapsack has one capacity, not {len(sizes)}. {_REMEDY}")
    if known is None:
        raise TypeError(
            "On the device, capacity sets the size of a table, so it must not be traced. Fix it "
            f"with functools.partial. {_REMEDY}"
        )
    if not float(known.item()).is_integer():
        raise ValueError(f"On the device, capacity must be whole, not {known.item()}. {_REMEDY}")
    room = max(int(known.item()), -1)
    if known_sizes is not None and (mask is None or present is not None):
        sizes, room = _in_common_unit(known_sizes.ravel(), room, present)
    if len(scores) * room > _MAX_TABLE:
        raise ValueError(
            f"On the device, a table of {len(scores)} items by a capacity of {known.item()} would "
            f"take too much memory. Use a coarser unit. {_REMEDY}"
        )
    return sealed(
        _pack, closed_where_absent(scores, mask), _as_steps(sizes, room, mask), static=(room,)
    )[0]


def _in_common_unit(
    sizes: np.ndarray, room: int, present: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """The sizes, and the least capacity that allows the same choices."""
    sizes = sizes if present is None else np.where(present, sizes, 0)
    if (wrong := sizes[sizes != np.rint(sizes)]).size:
        raise ValueError(f"On the device, sizes must be whole, but one is {wrong[0]}. {_REMEDY}")
    sizes = sizes.astype(np.float64)
    fitting = sizes[sizes <= min(room, 2**53)].astype(np.int64)
    unit = max(int(np.gcd.reduce(fitting)), 1)
    if fitting.size == (sizes <= room).sum():
        room = min(room, sum(fitting.tolist()))
    return np.minimum(np.ceil(sizes / unit), room // unit + 1), room // unit


def _as_steps(sizes: Given, room: int, mask: Array | None) -> Array:
    """Sizes in int32: room + 1 for all that cannot fit, and −1 for those that are not whole."""
    sizes = jnp.asarray(sizes.astype(float) if isinstance(sizes, np.ndarray) else sizes).ravel()
    floats = sizes.astype(jnp.float64 if sizes.itemsize == 8 else jnp.float32)
    steps = jnp.where(floats > room, room + 1, sizes.astype(jnp.int32))
    steps = jnp.where((floats >= 0) & (floats < jnp.inf) & (floats == floats.round()), steps, -1)
    return steps if mask is None else jnp.where(mask, steps, 0)


def _pack(scores: Array, sizes: Array, room: int) -> tuple[Array]:
    if room < 0 or not len(scores):
        return as_solution(scores, scores, room >= 0)

    def consider(best: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        score, size = item
        padded = jnp.pad(best, (room + 1, 0), constant_values=-jnp.inf)
        with_item = lax.dynamic_slice_in_dim(padded, room + 1 - size, room + 1) + score
        return jnp.maximum(best, with_item), with_item > best

    def retrace(left: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        gains, size = item
        return left - gains[left] * size, gains[left]

    _, gains = lax.scan(consider, jnp.zeros(room + 1, scores.dtype), (summable(scores), sizes))
    _, chosen = lax.scan(retrace, jnp.int32(room), (gains, sizes), reverse=True)
    return as_solution(chosen, scores, (sizes >= 0).all())
