"""The best path across a grid."""

from collections.abc import Sequence
from typing import Any, TypeAlias, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.checks import as_float_tree, is_list_of_numbers, is_set, shapes
from perturbopt._core.facts import declare
from perturbopt._core.host import as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.threads import Spreader
from perturbopt._solvers import right_down
from perturbopt._solvers.batches import closed_where_absent, run_kernel
from perturbopt._solvers.on_device.grid import cross

Grid: TypeAlias = ArrayLike | Sequence[ArrayLike]
_spread = Spreader()


@overload
def shortest_path(
    scores: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    neighbors: int | None = None,
    on_device: bool = False,
) -> Array: ...
@overload
def shortest_path(
    scores: Sequence[ArrayLike], mask: Grid | None = None, *, on_device: bool = False
) -> Sequence[Array]: ...
@declare(on_sphere=True)
def shortest_path(
    scores: Grid, mask: Grid | None = None, *, neighbors: int | None = None, on_device: bool = False
) -> Array | Sequence[Array]:
    """The path of the highest score from a grid's first cell to its last.

    Like every solver it maximises, so give it the negated costs.

    Args:
        scores: On the cells, of shape (h, w). Or, without `neighbors`, on the edges: a pair
            `(right, down)` of shapes (h, w − 1) and (h − 1, w). What is −∞ is closed.
        mask: Shaped like the scores. What is False is closed, and the path ends at the last cell
            that is not, so that a small grid can be padded below and to the right.
        neighbors: None moves right or down, in JAX, and the scores may have any sign. 4 also moves
            left and up, and 8 diagonally too. These run on the host, and count a positive score as
            0, since the longest path in a grid with cycles is a hard problem.
        on_device: Solve it in JAX with `neighbors` too, by relaxing all cells until none changes.

    Returns:
        1 on the path and 0 elsewhere, shaped like the scores. All NaN if a score is NaN, or if
        there is no path.

    Example:
        >>> import jax.numpy as jnp, perturbopt as po
        >>> costs = jnp.array([[1, 1, 9], [9, 2, 1]])
        >>> print(po.shortest_path(-costs))
        [[1. 1. 0.]
         [0. 1. 1.]]
        >>> print(po.shortest_path(-costs, neighbors=8))
        [[1. 1. 0.]
         [0. 0. 1.]]
    """
    on_device = is_set("on_device", on_device)
    on_edges = isinstance(scores, tuple | list) and not is_list_of_numbers(scores)
    if neighbors is not None:
        if isinstance(neighbors, jax.core.Tracer):
            raise TypeError("neighbors must not be traced. Fix it with functools.partial.")
        if neighbors not in (4, 8):
            raise ValueError(f"neighbors must be 4, 8 or None, not {neighbors!r}.")
        if on_edges:
            raise ValueError("neighbors needs scores on the cells. `graph_path` takes any edges.")
        scores, dtype = as_host_scores(scores)
        mask, output = _mask_on_cells(mask, scores), jax.ShapeDtypeStruct(scores.shape, dtype)
        if on_device:
            return cross(scores, mask, int(neighbors))
        return call_on_host(_with_cycles, output, scores, mask, int(neighbors))
    floats = as_float_tree("scores", scores)
    if not on_edges:
        return right_down.on_cells(floats, _mask_on_cells(mask, floats))
    sizes = shapes(tuple(floats))
    if [len(size) for size in sizes] != [2, 2] or sizes[1] != (sizes[0][0] - 1, sizes[0][1] + 1):
        raise ValueError(f"scores on edges must have shapes (h, w − 1), (h − 1, w), not {sizes}.")
    if mask is None:
        return type(floats)(right_down.on_edges(tuple(floats), None))
    if len(parts := list(cast(Sequence, mask))) != 2:
        raise ValueError("mask must be a pair (right, down), like the scores on edges.")
    masks = tuple(
        jnp.ones(size, bool) if part is None else as_mask(part, size)
        for part, size in zip(parts, sizes, strict=True)
    )
    return type(floats)(right_down.on_edges(tuple(floats), masks))


def _mask_on_cells(mask: Any, scores: Any) -> Array | None:
    if np.ndim(scores) != 2 or scores.size == 0:
        raise ValueError(f"scores on cells must have shape (h, w), not {shapes(scores)}.")
    return as_mask(mask, scores.shape)


def _with_cycles(
    count: int, scores: np.ndarray, mask: np.ndarray | None, neighbors: int
) -> list[np.ndarray]:
    from perturbopt._solvers.kernels.paths import cross_grid

    cells = closed_where_absent(count, scores, mask).reshape(count, -1)
    ends = np.array([cells.shape[1] - 1])
    if mask is not None:
        ends = ends - mask.reshape(len(mask), -1)[:, ::-1].argmax(1)
    return run_kernel(_spread, cross_grid, cells, ends, scores.shape[2], neighbors)
