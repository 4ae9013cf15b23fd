"""The best path that moves right or down a grid, in JAX."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from perturbopt._core.checks import common_dtype


@jax.jit
def on_cells(scores: Array, mask: Array | None) -> Array:
    scores = _closed(scores, mask)
    if mask is None and _has_few_paths(*scores.shape):
        return _best_of(scores.ravel(), _all_paths(*scores.shape)[0]).reshape(scores.shape)
    from_left, from_above, found = _best_path(_bordered(scores[:, 1:], 1), scores, mask)
    is_first = np.arange(scores.size).reshape(scores.shape) == 0
    path = (from_left | from_above | is_first).astype(scores.dtype)
    return jnp.where(found & (scores[0, 0] > -np.inf), path, np.nan)


@jax.jit
def on_edges(scores: tuple[Array, Array], masks: tuple[Array, Array] | None) -> tuple:
    right, down = (
        _closed(part, mask).astype(common_dtype(scores))
        for part, mask in zip(scores, masks or (None, None), strict=True)
    )
    shape = len(right), down.shape[1]
    if masks is None and _has_few_paths(*shape):
        path = _best_of(jnp.append(right, down), _all_paths(*shape)[1])
        parts = lax.split(path, (right.size, down.size))
        return tuple(y.reshape(s.shape).astype(s.dtype) for y, s in zip(parts, scores, strict=True))
    is_open = None if masks is None else _bordered(masks[0], 1) | _bordered(masks[1], 0)
    from_left, from_above, found = _best_path(_bordered(right, 1), _bordered(down, 0), is_open)
    return (
        jnp.where(found, from_left[:, 1:].astype(scores[0].dtype), np.nan),
        jnp.where(found, from_above[1:].astype(scores[1].dtype), np.nan),
    )


def _closed(scores: Array, mask: Array | None) -> Array:
    """−∞ where the mask is False. +∞ becomes merely large, since ∞ − ∞ would be NaN."""
    large = jnp.finfo(scores.dtype).max / (sum(scores.shape) + 2)
    scores = jnp.where(scores == np.inf, large.astype(scores.dtype), lax.stop_gradient(scores))
    return scores if mask is None else jnp.where(mask, scores, -np.inf)


def _has_few_paths(height: int, width: int) -> bool:
    """If so, trying them all is as fast as the loops below, and compiles in far less time."""
    return 2 < height + width <= 10


def _all_paths(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each path's cells, and its edges among `(right, down)`, in the order in which ties go."""
    steps = range(height + width - 2)
    downs = sorted(itertools.combinations(steps, height - 1), key=lambda down: down[::-1])
    is_down = np.array([[step in down for step in steps] for down in downs])
    cells = np.pad(np.where(is_down, width, 1).cumsum(1), ((0, 0), (1, 0)))
    left = cells[:, :-1]
    return cells, np.where(is_down, height * (width - 1) + left, left - left // width)


def _best_of(scores: Array, paths: np.ndarray) -> Array:
    """The best of these paths, each of which is a row of indices into the scores."""
    totals = scores[paths.T].sum(0)
    is_best = np.arange(len(paths), dtype=np.int32) == lax.argmax(totals, 0, np.int32)
    weights = jnp.where(is_best, jnp.where(totals > -np.inf, 1, np.nan), 0)
    members = (paths[..., None] == np.arange(len(scores))).any(1)
    return weights.astype(scores.dtype) @ members.astype(scores.dtype)


def _bordered(array: Array, axis: int, before: int = 1, after: int = 0) -> Array:
    """With more places along this axis, which are closed: −∞ or False."""
    padding = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(array.ndim)]
    return lax.pad(array, np.array(array.dtype != bool and -np.inf, array.dtype), padding)


def _best_path(left: Array, above: Array, is_open: Array | None) -> tuple[Array, Array, Array]:
    """The cells that the path enters from the left, those from above, and whether it exists.

    `left` and `above` are the scores for entering each cell in that way. A tie goes to the left.
    """
    cell = np.arange(left.size, dtype=np.int32).reshape(left.shape)
    is_end = cell == (left.size - 1 if is_open is None else jnp.where(is_open, cell, 0).max())
    if left.shape[0] <= left.shape[1]:
        return _by_antidiagonals(left, above, is_end, lax.gt)
    # The memory grows with the square of the height, so a tall grid is laid on its side.
    from_above, from_left, found = _by_antidiagonals(above.T, left.T, is_end.T, lax.ge)
    return from_left.T, from_above.T, found


def _by_antidiagonals(
    left: Array, above: Array, is_end: Array, beats: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """A cell depends only on the antidiagonal before its own, so each step fills a whole one."""
    height, width = left.shape

    def skew(grid: Array) -> Array:
        """A row for each antidiagonal but the first. Longer rows, cut shorter, shift one by one."""
        flat = _bordered(grid, 1, 0, height).reshape(-1)
        return flat[:-height].reshape(height, -1)[:, 1:].T

    def unskew(diagonals: Array) -> Array:
        flat = _bordered(diagonals.T, 1).reshape(-1)
        return _bordered(flat, 0, 0, height).reshape(height, -1)[:, :width]

    def advance(best: Array, scores: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        by_left, by_above = best + scores[0], _bordered(best, 0, 1, -1) + scores[1]
        best = lax.max(by_left, by_above)
        return best, (beats(by_above, by_left), best > -np.inf)

    def retreat(here: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        goes_up, is_end = step
        here |= is_end
        return (here & ~goes_up) | _bordered(here & goes_up, 0, -1, 1), here

    like = (left + above)[:, 0]  # A loop must start with its operands' sharding.
    start = jnp.where(np.arange(height) == 0, jnp.zeros_like(like), -np.inf)
    nowhere = jnp.zeros_like(like, bool)
    goes_up, reached = lax.scan(advance, start, (skew(left), skew(above)))[1]
    is_end = skew(is_end)
    _, on_path = lax.scan(retreat, nowhere, (goes_up, is_end), reverse=True)
    found = (reached | ~is_end).all() & ~(jnp.isnan(left) | jnp.isnan(above)).any()
    return unskew(on_path & ~goes_up), unskew(on_path & goes_up), found
