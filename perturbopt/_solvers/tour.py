"""The travelling salesperson's problem, symmetric or directed."""

import math

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.facts import declare
from perturbopt._core.host import as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.threads import Spreader
from perturbopt._solvers.batches import as_time_limit, closed_where_absent, run_kernel
from perturbopt._solvers.gaps import despite_gaps, is_better

# A directed tour of this many takes about 300 MB a thread, and as a rule far too long.
MAX_NODES = 1000
_spread = Spreader()


@declare(on_sphere=True)
def tour(
    scores: ArrayLike, mask: ArrayLike | None = None, *, time_limit: float | None = None
) -> Array:
    """The round trip of the highest score that visits each node once. Exact, and on the host.

    Give it the negated lengths. They may have any sign. The search is a branch and bound on the
    1-trees of Held and Karp, which leaves the few instances that it finds hard to SciPy's `milp`.
    Its time grows exponentially with the number of nodes.

    Args:
        scores: For a symmetric tour, shape (n(n − 1)/2,): the edges (0, 1), (0, 2), …, (1, 2), …,
            in the order of SciPy's `pdist`. For a directed one, shape (n, n): the edges from the
            row's node to the column's. The diagonal is ignored. An edge of score −∞ is closed.
        mask: Shaped like the scores. Edges that are False are closed, and a node whose edges are
            all False is padding.
        time_limit: Seconds for each instance. At the limit, it warns and gives the best tour so
            far, or NaN if it has none.

    Returns:
        How often the tour takes each edge: 0 or 1, or 2 for the one edge of a symmetric tour of two
        nodes. All NaN if a score is NaN or +∞, or if there is no tour.

    Example:
        >>> import perturbopt as po
        >>> from scipy.spatial.distance import pdist
        >>> print(po.tour(-pdist([[0, 0], [1, 1], [0, 1], [1, 0]])))
        [0. 1. 1. 1. 1. 0.]
    """
    scores, dtype = as_host_scores(scores)
    n = _count_nodes(scores.shape)
    if n > MAX_NODES:
        raise ValueError(
            f"A tour of {n} nodes would take too much memory. The limit is {MAX_NODES}, and more "
            "than about 100 take long."
        )
    output = jax.ShapeDtypeStruct(scores.shape, dtype)
    limit = np.array(as_time_limit(time_limit))
    return call_on_host(_travel, output, scores, as_mask(mask, scores.shape), limit)


def _count_nodes(shape: tuple[int, ...]) -> int:
    if len(shape) == 2 and shape[0] == shape[1]:
        return shape[0]
    if len(shape) == 1 and math.comb(n := math.isqrt(2 * shape[0]) + 1, 2) == shape[0]:
        return n
    raise ValueError(
        "scores must have shape (n(n − 1)/2,) for a symmetric tour of n nodes, or (n, n) for a "
        f"directed one, not {shape}."
    )


def _travel(
    count: int, scores: np.ndarray, mask: np.ndarray | None, limit: np.ndarray
) -> list[np.ndarray]:
    n, is_directed = _count_nodes(scores.shape[1:]), scores.ndim == 3
    size = math.prod(scores.shape[1:])
    flat = closed_where_absent(count, scores, mask).reshape(count, size)
    present = np.ones((1, size), bool) if mask is None else mask.reshape(len(mask), size).copy()

    def solve(scores: np.ndarray, masks: np.ndarray) -> np.ndarray:
        others = masks, n, is_directed
        return run_kernel(_spread, _search_or_cut, scores, *others, time_limit=limit.item())[0]

    # The search's sums are exact to 10⁻¹² of n times the largest bonus.
    return [despite_gaps(solve, max(1e6 / (n or 1), 100 * n), 4 * n, flat, present)]


def _search_or_cut(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    masks: np.ndarray,
    n: int,
    is_directed: bool,
) -> None:
    from perturbopt._solvers.kernels.tour import travel

    patience = _patience(n, is_directed)
    while True:
        row, gap = travel(first, last, stop, y, scores, masks, n, is_directed, patience)
        if row == last or stop[0]:
            return
        _settle(stop, y[row], scores[row], masks[row % len(masks)], n, is_directed, gap)
        first = row + 1


def _settle(
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    mask: np.ndarray,
    n: int,
    is_directed: bool,
    gap: float,
) -> None:
    """Finish an instance that the search has left with this gap to its bound."""
    from perturbopt._solvers.kernels.tour import travel
    from perturbopt._solvers.tour_cuts import TourProgramme

    programme = TourProgramme(y, scores, mask, n, is_directed)
    least_gap = programme.relax(stop)
    if least_gap == 0 or stop[0]:
        return
    # HiGHS starts afresh with each cut, and a nearly symmetric directed tour needs very many. So if
    # the search's bound is nearly as good, they take turns.
    is_close = is_directed and gap < 2 * least_gap < np.inf
    patience, branches = 32 * _patience(n, is_directed) + 1, 200 if is_close else math.inf
    while not stop[0]:
        if is_close:
            again = np.zeros((1, len(y)))
            row, _ = travel(0, 1, stop, again, scores[None], mask[None], n, is_directed, patience)
            if is_better(scores, again[0], y):
                y[:] = again[0]
            if row == 1:
                return
        if programme.solve(stop, branches):
            return
        patience, branches = 4 * patience, 3 * branches


def _patience(n: int, is_directed: bool) -> int:
    """The branches that take a few times as long as the linear programme."""
    return n * (20 if is_directed else 60)
