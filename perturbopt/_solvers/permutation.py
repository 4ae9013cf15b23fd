"""The sort as a permutation matrix."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.facts import declare
from perturbopt._core.targets import read_ranks
from perturbopt._solvers.assignment import assignment
from perturbopt._solvers.ranks import ranks


def _as_ranks(matrix: Array, mask: ArrayLike | None = None) -> Array:
    return (matrix * _places(matrix)).sum(-1)


def _least_change(matrix: Array, change: Array, mask: ArrayLike | None = None) -> Array:
    """The least change of the matrix that keeps its rows' sums and moves the ranks by `change`."""
    places, size = _places(matrix), matrix.sum((-2, -1), keepdims=True).round()
    centred = jnp.where(places <= size, places - (size + 1) / 2, 0)
    direction = centred / jnp.maximum(jnp.square(centred).sum(-1, keepdims=True), 0.5)
    return change[..., None] * direction


def _with_bonus(scores: Array, bonus: Array, mask: ArrayLike | None = None) -> Array:
    """With a bonus for each item in each place, the best order is an assignment."""
    return _reassign(scores, bonus, permutation_matrix(scores, mask))


@partial(jnp.vectorize, signature="(n),(n,n),(n,n)->(n,n)")
def _reassign(scores: Array, bonus: Array, matrix: Array) -> Array:
    usable = (matrix.sum(1) > 0) & jnp.isfinite(scores)  # An infinite score keeps its place.
    allowed = usable[:, None] & (matrix * usable[:, None].astype(matrix.dtype)).any(0)[None]
    # Gains over the present order are small where it matters, and so keep their precision.
    centred = jnp.where(usable, scores - jnp.nan_to_num(scores.mean(where=usable)), 0)
    gains = centred[:, None] * (_places(matrix) - _as_ranks(matrix)[:, None]) + bonus
    moved = jnp.where(usable[:, None], assignment(gains, allowed), matrix)
    return jnp.where(((moved - matrix) * gains).sum() <= 0, matrix, moved)


def _places(matrix: Array) -> Array:
    """1, …, n along the last axis."""
    return 1 + lax.broadcasted_iota(matrix.dtype, matrix.shape, matrix.ndim - 1)


@declare(
    linear=_as_ranks,
    augmented=_with_bonus,
    least_change=_least_change,
    independent_rows=True,
    on_sphere=True,
    closed_form="ranks",
    read_target=read_ranks,
)
def permutation_matrix(scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """The sort as a 0/1 matrix P of shape (n, n): `P[i, k]` is 1 if item i has rank k + 1.

    So `values @ P` is `values` in the order of the scores. Rows are 0 where `mask` is False.

    It maximises ⟨scores, P @ (1, …, n)⟩, and declares so, as `with_objective` does: layers return
    matrices, a cost gets one, and a target may be a matrix or ranks. The backward pass of
    `blackbox` and `imle` solves an assignment on the host. `assignment` itself gives each entry of
    P a score of its own.

    Example:
        >>> import jax.numpy as jnp, perturbopt as po
        >>> scores = jnp.array([7.0, 2.0, 5.0])
        >>> print(scores @ po.permutation_matrix(scores))
        [2. 5. 7.]
    """
    place = ranks(scores, mask)[..., None]
    place = jnp.broadcast_to(place, (*place.shape[:-1], place.shape[-2]))
    return jnp.where(jnp.isnan(place), place, (place == _places(place)).astype(place.dtype))
