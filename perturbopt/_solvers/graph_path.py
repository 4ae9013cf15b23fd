"""The best path through a directed graph."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.checks import is_set
from perturbopt._core.facts import declare
from perturbopt._core.host import as_host_array, as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.threads import Spreader
from perturbopt._solvers.batches import check_early, closed_where_absent, run_kernel
from perturbopt._solvers.graphs import as_edges, check_edges, numbered
from perturbopt._solvers.on_device.graphs import cross

_spread = Spreader()


@declare(on_sphere=True)
def graph_path(
    scores: ArrayLike,
    edges: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    on_device: bool = False,
) -> Array:
    """The path of the highest score from `start` to `end`, along directed edges.

    Give it the negated costs. If the open edges form no cycle, they may have any sign. If they do,
    a positive score counts as 0, since the longest path is then a hard problem.

    Args:
        scores: Shape (m,). An edge whose score is −∞ is closed.
        edges: Shape (m, 2): the nodes that each edge leads from and to, as integers from 0. An edge
            may be given twice, and one from a node to itself is ignored.
        start: A node.
        end: A node.
        mask: Shape (m,). Edges that are False are closed, whatever their nodes.
        on_device: Solve it in JAX, by the method of Bellman and Ford, and not on the host.

    Returns:
        1 on the path's edges and 0 elsewhere. All NaN if a score is NaN or +∞, or if there is no
        path.

    Example:
        >>> import perturbopt as po
        >>> print(po.graph_path([-1.0, -1.0, -3.0], [[0, 1], [1, 2], [0, 2]], start=0, end=2))
        [1. 1. 0.]
    """
    scores, dtype = as_host_scores(scores)
    edges, mask = as_edges(edges, scores), as_mask(mask, scores.shape)
    start, end = _as_node("start", start), _as_node("end", end)
    check_early(check_edges, edges, mask)
    check_early(_check_terminals, start, end)
    if is_set("on_device", on_device):
        return cross(scores, edges, start, end, mask)
    output = jax.ShapeDtypeStruct(scores.shape, dtype)
    return call_on_host(_cross, output, scores, edges, start, end, mask)


def _as_node(name: str, node: ArrayLike) -> Array | np.ndarray:
    node = as_host_array(name, node)
    if node.ndim or node.dtype.kind not in "iu":
        raise TypeError(f"{name} must be one integer, not {node.dtype} of shape {node.shape}.")
    return node


def _check_terminals(start: np.ndarray, end: np.ndarray) -> None:
    if min(start.min(), end.min()) < 0:
        raise ValueError("start and end must be nodes, which are numbered from 0, not negative.")


def _cross(
    count: int,
    scores: np.ndarray,
    edges: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    mask: np.ndarray | None,
) -> list[np.ndarray]:
    from perturbopt._solvers.kernels.paths import cross_graph

    check_edges(edges, mask)
    _check_terminals(start, end)
    terminals = np.empty((max(len(start), len(end)), 2), np.int64)
    terminals[:, 0], terminals[:, 1] = start, end
    n, nodes = numbered(edges, terminals)
    return run_kernel(_spread, cross_graph, closed_where_absent(count, scores, mask), *nodes, n)
