"""The 0/1 knapsack problem, with one capacity or several."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.checks import is_set
from perturbopt._core.facts import declare
from perturbopt._core.host import as_host_array, as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.threads import Spreader
from perturbopt._solvers.batches import check_early, closed_where_absent, run_kernel
from perturbopt._solvers.on_device.knapsack import pack

# The entries of the linear relaxation's table. A thread needs about five arrays of that size.
_MAX_TABLE = 2**23
_spread = Spreader()


@declare(on_sphere=True)
def knapsack(
    scores: ArrayLike,
    sizes: ArrayLike,
    capacity: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    on_device: bool = False,
) -> Array:
    """The items of the highest total score whose sizes fit: `sizes @ y <= capacity`.

    The search is exact, and runs on the host. An item whose score is not positive is never chosen.

    Args:
        scores: Shape (n,).
        sizes: Shape (n,), or (m, n) for m capacities. At least 0, and whole or not. A total of
            sizes that are not whole may pass the capacity by their rounding error, so that 0.1
            and 0.2 fit in 0.3.
        capacity: A scalar, or shape (m,).
        mask: Shape (n,). Items that are False are left out, whatever their sizes.

    Returns:
        1 for the chosen items and 0 for the others. All NaN if a score is NaN or +∞, or if a
        capacity is negative.

    Example:
        >>> import perturbopt as po
        >>> print(po.knapsack([4.0, 3.0, 2.0], sizes=[3, 2, 2], capacity=4))
        [0. 1. 1.]
    """
    scores, dtype = as_host_scores(scores)
    sizes, capacity = as_host_array("sizes", sizes), as_host_array("capacity", capacity)
    if scores.ndim != 1:
        raise ValueError(f"scores must have shape (n,), not {scores.shape}. `jax.vmap` batches.")
    n, m = len(scores), len(sizes) if sizes.ndim == 2 else 1
    if sizes.shape not in ((n,), (m, n)) or m == 0:
        raise ValueError(f"sizes must have shape ({n},) or (m, {n}), not {sizes.shape}.")
    if capacity.shape not in ((), (m,)):
        raise ValueError(
            f"capacity must be a scalar or have shape ({m},), one for each row of sizes, "
            f"not {capacity.shape}."
        )
    if m * (n + m) > _MAX_TABLE:
        raise ValueError(
            f"A knapsack of {n} items and {m} capacities would take too much memory. "
            "`linear_program` takes sparse constraints."
        )
    mask = as_mask(mask, scores.shape)
    check_early(_read, sizes, capacity, mask)
    if is_set("on_device", on_device):
        return pack(scores, sizes, capacity, mask)
    return call_on_host(_pack, jax.ShapeDtypeStruct((n,), dtype), scores, sizes, capacity, mask)


def _pack(
    count: int, scores: np.ndarray, sizes: np.ndarray, capacity: np.ndarray, mask: np.ndarray | None
) -> list[np.ndarray]:
    from perturbopt._solvers.kernels import knapsack_search

    sizes, capacity = _read(sizes, capacity, mask)
    kernel = _with_one_capacity if sizes.shape[1] == 1 else knapsack_search.pack
    return run_kernel(_spread, kernel, closed_where_absent(count, scores, mask), sizes, capacity)


def _with_one_capacity(first: int, last: int, *arrays: np.ndarray) -> None:
    from perturbopt._solvers.kernels import knapsack_search, knapsack_states

    while (too_large := knapsack_states.pack(first, last, *arrays)) < last:
        knapsack_search.pack(too_large, too_large + 1, *arrays)
        first = too_large + 1


def _read(
    sizes: np.ndarray, capacity: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Checked sizes (rows, m, n) and capacities (rows, m), which allow for rounding."""
    sizes = sizes if sizes.ndim == 3 else sizes[:, None]
    capacity = capacity if capacity.ndim == 2 else capacity[:, None]
    rounding = max(_rounding(sizes), _rounding(capacity)) + sizes.shape[2] * 2.0**-52
    are_integers = sizes.dtype.kind in "iu"
    sizes, capacity = sizes.astype(np.float64, order="C"), capacity.astype(np.float64, order="C")
    if mask is not None:
        sizes = np.ascontiguousarray(np.where(mask[:, None], sizes, 0))
    if not 0 <= sizes.min(initial=0) <= sizes.max(initial=0) < np.inf:
        wrong = sizes[~(np.isfinite(sizes) & (sizes >= 0))][0]
        raise ValueError(f"sizes must be finite and not negative, but one is {wrong}.")
    if np.isnan(capacity).any():
        raise ValueError("capacity must be a number, not NaN.")
    if are_integers and (np.minimum(sizes.sum(2), capacity) >= 2**53).any():
        raise ValueError("sizes and capacity of 2**53 or more cannot be summed exactly. Rescale.")
    is_whole = (sizes == np.rint(sizes)).all(2)
    return sizes, np.ascontiguousarray(capacity * np.where(is_whole, 1, 1 + rounding))


def _rounding(array: np.ndarray) -> float:
    """The relative error of numbers in this dtype. Half precision is taken at its word."""
    return 2.0**-23 if array.dtype == jnp.float32 else 0.0
