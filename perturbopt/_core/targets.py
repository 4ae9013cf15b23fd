"""Telling whether a target is a solution, or a mean of solutions, for the solvers on rows.

Against any other target a loss has no lower bound. A row of zeros passes: it has no label.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.checks import float_dtype
from perturbopt._core.complaints import concrete, warn, warn_or_nan
from perturbopt._core.indexing import add_at
from perturbopt._core.masks import as_mask
from perturbopt._core.sharding import zeros_of
from perturbopt._core.whole_batch import anywhere

_CONSEQUENCE = "The loss then has no lower bound, and under `jit` or `vmap` it is NaN."


def as_ranks(target: Array, mask: ArrayLike | None = None) -> Array:
    """A target for `ranks`, as floats. Ranks that start at 0 are moved to start at 1."""
    target, present, size, rounding = _prepare(target, mask)
    slack = 0.01 + rounding * size
    centred = jnp.where(present, target - (size + 1) / 2, 0)
    offset = centred.sum(-1, keepdims=True) / jnp.maximum(size, 1)
    from_zero = abs(offset + 1) < 0.01 + 1e-7 * size
    from_zero &= (present & (target < 0.99)).any(-1, keepdims=True)
    known = concrete(from_zero & (size > 1))
    if known is not None and known.any():
        warn("The target's ranks start at 0, and are read as starting at 1. `po.ranks` gives such.")
    shift = from_zero.astype(target.dtype)
    moved = jnp.where(present, target + shift, 0)
    wrong = (abs(offset + shift) > slack) | _is_no_mean(
        lax.stop_gradient(moved), present, size, slack
    )
    return warn_or_nan(
        moved,
        wrong & (target != 0).any(-1, keepdims=True),
        "The target is not the ranks 1, …, n of the entries that are present, nor a mean of such. "
        f"{_CONSEQUENCE} Use `po.ranks(values)`, or `gaussian_grades_loss` if values tie.",
    )


@jax.jit
def check_ranks_quickly(target: Array, mask: Array | None) -> tuple[Array, Array]:
    """`as_ranks`, compiled, and whether it has changed anything: by a shift, or to NaN."""
    checked = as_ranks(target, mask)
    differs = checked != target.astype(checked.dtype)
    return checked, (differs if mask is None else differs & mask).any()


@jax.jit
def _is_no_mean(ranks: Array, present: Array, size: Array, slack: Array) -> Array:
    """`_are_too_low`, unless a checksum shows that all rows hold 1, …, n, which is far quicker."""

    def checksum(values: Array, counted: Array) -> Array:
        bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
        for _ in range(2):
            bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
        return jnp.where(counted, bits ^ (bits >> 15), 0).sum(-1, dtype=jnp.uint32)

    whole = 1 + lax.broadcasted_iota(ranks.dtype, ranks.shape, ranks.ndim - 1)
    differs = anywhere(checksum(ranks, present) != checksum(whole, whole <= size))
    given = ranks, present, size, slack
    return lax.cond(differs, _are_too_low, partial(zeros_of, _are_too_low), *given)


@jax.jit
def _are_too_low(ranks: Array, present: Array, size: Array, slack: Array) -> Array:
    """Whether the k lowest sum to less than 1 + … + k, for some k. A mean of rankings never does.

    That is so if Σ max(0, c − rank) is more than for a ranking, for some whole c. No sort is
    needed: share each rank between the whole numbers around it, and sum the counts twice.
    """
    index = lax.broadcasted_iota(jnp.int32, ranks.shape, ranks.ndim - 1)
    places = jnp.clip(jnp.nan_to_num(ranks) - 1, 0, max(ranks.shape[-1] - 1, 0))
    below, counted = places.astype(jnp.int32), present.astype(ranks.dtype)
    upper = add_at(counted * (places - jnp.floor(places)), below)
    surplus = add_at(counted, below) - (index.astype(ranks.dtype) < size).astype(ranks.dtype)
    excess = (surplus.cumsum(-1) - upper).cumsum(-1)
    is_outside = present & ((ranks < 1 - slack) | (ranks > size + slack))
    return (is_outside | (excess > slack * (1 + index.astype(ranks.dtype)))).any(-1, keepdims=True)


def read_ranks(target: Array, scores: Array, mask: ArrayLike | None = None) -> Array:
    return as_ranks(target, mask)


def read_choice(target: Array, scores: Array, k: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """A target for `top_k`, or with k = 1 for `argmax`, as floats."""
    target, present, size, rounding = _prepare(target, mask)
    most = jnp.minimum(jnp.asarray(k).astype(target.dtype), size)
    allowed = (present & ~jnp.isneginf(scores)).sum(-1, keepdims=True).astype(target.dtype)
    count = target.sum(-1, keepdims=True)
    wrong = abs(count - jnp.clip(count, jnp.minimum(most, allowed), most)) > 0.01 + rounding * most
    wrong |= (abs(target - 0.5) > 0.51).any(-1, keepdims=True)
    return warn_or_nan(
        target,
        wrong & (target != 0).any(-1, keepdims=True),
        "The target is no solution: its entries that are present must lie from 0 to 1, and sum "
        f"to the number that the solver chooses. {_CONSEQUENCE}",
    )


def _prepare(target: Array, mask: ArrayLike | None) -> tuple[Array, Array, Array, float]:
    """The target without its padding, the mask, each row's size, and the relative rounding."""
    floating = jnp.issubdtype(target.dtype, jnp.floating)
    rounding = max(1e-6, float(jnp.finfo(target.dtype).eps) if floating else 0)
    present = as_mask(mask, target.shape)
    present = jnp.ones(target.shape, bool) if present is None else present
    target = jnp.where(present, target.astype(float_dtype(target.dtype)), 0)
    return target, present, present.sum(-1, keepdims=True).astype(target.dtype), rounding
