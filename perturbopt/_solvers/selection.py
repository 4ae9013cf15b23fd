"""Choosing the best entry, or the best k."""

import numbers

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.checks import float_dtype
from perturbopt._core.facts import declare
from perturbopt._core.targets import read_choice
from perturbopt._solvers.ranks import as_rows, ranks


@declare(
    independent_rows=True,
    on_sphere=True,
    closed_form="argmax",
    read_target=lambda target, scores, mask=None: read_choice(target, scores, 1, mask),
)
def argmax(scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """The one-hot vector of the largest score along the last axis. The first wins a tie.

    Entries of −∞, and those where `mask` is False, are never chosen, even if no other remains. A
    row with a NaN score is all NaN.

    Example:
        >>> import perturbopt as po
        >>> po.argmax([0.2, 0.9, 0.9]).tolist()
        [0.0, 1.0, 0.0]
    """
    return _argmax(*as_rows(scores, mask))


@declare(independent_rows=True, on_sphere=True, closed_form="top_k", read_target=read_choice)
def top_k(scores: ArrayLike, k: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """The k-hot vector of the `k` largest scores along the last axis. The first wins a tie.

    `k` may be traced, and so differ between the instances of a batch. Entries of −∞, and those
    where `mask` is False, are never chosen, even if fewer than `k` remain. A row with a NaN score
    is all NaN.

    Example:
        >>> import perturbopt as po
        >>> po.top_k([0.2, 0.9, 0.2, 0.1], 2).tolist()
        [1.0, 1.0, 0.0, 0.0]
    """
    scores, mask = as_rows(scores, mask)
    if jnp.ndim(k) != 0 or not jnp.issubdtype(jnp.result_type(k), jnp.integer):
        raise TypeError(f"k must be an integer, not {k!r}.")
    if isinstance(k, numbers.Integral) and not 0 <= int(k) <= scores.shape[-1]:
        raise ValueError(f"k must be from 0 to the number of scores, {scores.shape[-1]}, not {k}.")
    # Bitwise negation reverses the order of integers, and cannot overflow.
    place = ranks(-scores if jnp.issubdtype(scores.dtype, jnp.floating) else ~scores, mask)
    chosen = (place >= 1) & (place <= jnp.asarray(k).astype(place.dtype)) & ~jnp.isneginf(scores)
    return jnp.where(jnp.isnan(place), place, chosen.astype(place.dtype))


@jax.jit
def _argmax(scores: Array, mask: Array | None) -> Array:
    dtype = float_dtype(scores.dtype)
    if scores.shape[-1] == 0:
        return scores.astype(dtype)
    present = jnp.ones(scores.shape, bool) if mask is None else mask
    # Not `scores == scores.max()`: XLA may compute the scores twice, and round them differently.
    filled = jnp.where(present, scores, jnp.nanmin(scores, -1, keepdims=True))
    index = lax.broadcasted_iota(int, scores.shape, scores.ndim - 1)
    chosen = present & (index == jnp.argmax(filled, -1, keepdims=True))
    # An absent entry wins only if all the present ones tie.
    first_present = present & (index == jnp.argmax(present, -1, keepdims=True))
    chosen = jnp.where(chosen.any(-1, keepdims=True), chosen, first_present) & ~jnp.isneginf(scores)
    has_nan = (jnp.isnan(scores) & present).any(-1, keepdims=True)
    return jnp.where(has_nan, jnp.nan, chosen.astype(dtype))
