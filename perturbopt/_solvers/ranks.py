"""The sort, as ranks."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.checks import as_real, float_dtype
from perturbopt._core.facts import declare
from perturbopt._core.fusion import isolated
from perturbopt._core.indexing import add_at
from perturbopt._core.masks import as_mask
from perturbopt._core.sharding import varying_like
from perturbopt._core.targets import read_ranks

# XLA's CPU sort is slow: up to this many items, counting the smaller ones is faster.
_MAX_COUNTED = 1024
# XLA fuses a comparison with a sum of at most 32 terms, and so never stores the n × n table.
_BLOCK = 32
_LANES = 8


@declare(independent_rows=True, on_sphere=True, closed_form="ranks", read_target=read_ranks)
def ranks(scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Ranks along the last axis: 1 for the smallest score, up to n. Ties go by index.

    Among the permutations y of 1, …, n, the ranks maximise ⟨scores, y⟩.

    Args:
        scores: Shape (..., n), of any real dtype.
        mask: Shape (..., n). Entries where it is False are left out, and get rank 0.

    Returns:
        The ranks, in float32, or float64 for such scores. A row with a NaN score is all NaN.

    Example:
        >>> import perturbopt as po
        >>> po.ranks([0.3, -1.0, 0.3, 7.0], mask=[True, True, True, False]).tolist()
        [2.0, 1.0, 3.0, 0.0]
    """
    return _ranks(*as_rows(scores, mask))


def as_rows(scores: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array | None]:
    """Checked scores and mask, for a solver that works along the last axis."""
    scores = as_real("scores", scores)
    if scores.ndim == 0:
        raise ValueError("scores must have at least one axis, but are a scalar.")
    return scores, as_mask(mask, scores.shape)


@jax.jit
def _ranks(scores: Array, mask: Array | None) -> Array:
    dtype, n = float_dtype(scores.dtype), scores.shape[-1]
    if n == 0:
        return scores.astype(dtype)
    scores = lax.stop_gradient(scores)
    present = jnp.ones(scores.shape, bool) if mask is None else mask
    before = places(scores, present)
    has_nan = (jnp.isnan(scores) & present).any(-1, keepdims=True)
    return jnp.where(has_nan, jnp.nan, jnp.where(present, before + 1, 0).astype(dtype))


@jax.jit
def places(scores: Array, present: Array) -> Array:
    """How many present entries come before each. Absent floating entries come last, in turn."""
    if scores.shape[-1] > _MAX_COUNTED:
        return _by_sorting(scores, present)
    return lax.platform_dependent(scores, present, cpu=_by_counting, default=_by_sorting)


def _by_counting(scores: Array, present: Array) -> Array:
    n, floating = scores.shape[-1], jnp.issubdtype(scores.dtype, jnp.floating)
    keys = _integer_keys(scores, present) if floating else scores
    # A row of whole vectors leaves no entries for a slow scalar loop.
    keys = jnp.pad(keys, [(0, 0)] * (keys.ndim - 1) + [(0, -n % _LANES)])
    index = jnp.arange(keys.shape[-1])
    rows = range(keys.ndim - 1)

    def count(keys: Array, block: slice) -> Array:
        other, own = keys[..., block, None], keys[..., None, :]
        earlier = jnp.expand_dims(index[block, None] < index[None], rows)
        if floating:
            # That is, ≤ for an earlier entry and < for the rest.
            before = other - earlier.astype(keys.dtype) < own
        else:  # Integer scores may fill their range, which leaves no room for either trick.
            before = present[..., block, None] & jnp.where(earlier, other <= own, other < own)
        return before.sum(-2, dtype=jnp.int32)

    width = math.ceil(n / math.ceil(n / _BLOCK))
    blocks = [slice(start, min(start + width, n)) for start in range(0, n, width)]
    return isolated(lambda keys: reduce(jnp.add, (count(keys, block) for block in blocks)), keys)[
        ..., :n
    ]


def _by_sorting(scores: Array, present: Array) -> Array:
    if jnp.issubdtype(scores.dtype, jnp.floating):
        order = jnp.argsort(_integer_keys(scores, present), stable=True)
    else:
        order = jnp.lexsort((scores, ~present))
    places = jnp.broadcast_to(jnp.arange(scores.shape[-1], dtype=jnp.int32), scores.shape)
    # JAX types the result of `argsort` as the same on all shards, which it is not.
    return add_at(*varying_like((places, order.astype(jnp.int32)), scores, present))


def _integer_keys(scores: Array, present: Array) -> Array:
    """Integers in the order of the floating scores, with −0 = 0 and absent entries last."""
    scores = scores.astype(float_dtype(scores.dtype))
    bits = lax.bitcast_convert_type(scores, jnp.int64 if scores.itemsize == 8 else jnp.int32)
    largest = jnp.iinfo(bits.dtype).max
    return jnp.where(present, jnp.where(bits < 0, -(bits & largest), bits), largest)
