"""A tour as a linear programme, and as an integer one.

Among clusters, or when long edges are the good ones, many tours nearly tie, and prices that only
approach the best ones prove too little. A linear programme has the exact prices.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

from perturbopt._solvers.hand_over import INFEASIBLE, OPTIMAL, cheapest_choice, until_stopped
from perturbopt._solvers.kernels.subtours import thin_cuts


class TourProgramme:
    """Improves `y`, which is some tour or NaN. The arrays are flat.

    It keeps the edges that a better tour might take, and the sets of nodes that some solution has
    toured on their own.
    """

    def __init__(
        self, y: np.ndarray, scores: np.ndarray, mask: np.ndarray, n: int, is_directed: bool
    ) -> None:
        i, j = np.divmod(np.arange(n * n), n) if is_directed else np.triu_indices(n, 1)
        nodes = np.union1d(i[mask & (i != j)], j[mask & (i != j)])
        self._y, self._is_directed = y, is_directed
        self._ends = np.searchsorted(nodes, [i, j])
        self._edges = np.flatnonzero((i != j) & (scores > -np.inf))
        self._costs = np.zeros(len(y))
        self._costs[self._edges] = scores[self._edges].max() - scores[self._edges]
        self._least_gain = float(np.array_equal(self._costs, self._costs.round()))
        self._sets = np.zeros((0, len(nodes)), bool)

    def relax(self, stop: np.ndarray) -> float:
        """By how much a tour might still beat y, by the linear programme with all its cuts."""
        gap = np.inf
        while self._drop_dear_edges():
            costs, (degrees, degree), cuts = self._costs[self._edges], self._degrees(), self._cuts()
            scale = 1e6 / (costs.max() or 1)
            sides = cuts.A, cuts.ub, degrees, np.full(degrees.shape[0], degree)
            solve = functools.partial(linprog, scale * costs, *sides, bounds=(0, 1))
            result = until_stopped(stop, solve, {"presolve": False})
            if result is None or result.status != OPTIMAL:
                return 0.0 if result is not None and result.status == INFEASIBLE else gap
            gap = self._length() - result.fun / scale
            spare = gap - self._least_gain * max(1 - 1e-3 / scale, 0)
            if spare <= 1e-12 * self._length() < np.inf:
                break
            is_complete = not self._add_sets(result.x)
            self._edges = self._edges[result.lower.marginals <= scale * spare + 1e-3]
            if is_complete:
                return gap
        return 0.0

    def solve(self, stop: np.ndarray, branches: float) -> bool:
        """Improve y, and say whether so many branches have proved it best."""
        while self._drop_dear_edges():
            costs, (degrees, degree) = self._costs[self._edges], self._degrees()
            constraints = [LinearConstraint(degrees, degree, degree), self._cuts()]
            taken, is_over = cheapest_choice(stop, costs, constraints, self._subtours, branches)
            if not (is_over or stop[0] or branches < np.inf):
                raise RuntimeError("HiGHS found no best tour. The scores may be too far apart.")
            if taken is None or costs @ taken >= self._length():
                return is_over
            self._y[:], self._y[self._edges[taken]] = 0, 1
            if costs @ taken >= 1e-3 * costs.max():  # Or else this tour rules out a penalty.
                return is_over
        return True

    def _length(self) -> float:
        return np.inf if np.isnan(self._y[0]) else self._costs @ self._y

    def _drop_dear_edges(self) -> bool:
        """Penalties that no best tour pays would swamp HiGHS's tolerances. Is any left?"""
        self._edges = self._edges[self._costs[self._edges] <= self._length()]
        return len(self._edges) > 0

    def _degrees(self) -> tuple[sparse.csc_array, int]:
        one_hot = sparse.eye_array(self._sets.shape[1], format="csc")
        out, into = (one_hot[:, end] for end in self._ends[:, self._edges])
        return (sparse.vstack([out, into]), 1) if self._is_directed else (out + into, 2)

    def _cuts(self, first: int = 0) -> LinearConstraint:
        (i, j), sets = self._ends[:, self._edges], self._sets[first:]
        within = sparse.csr_array(sets[:, i] & sets[:, j], dtype=float)
        return LinearConstraint(within, ub=sets.sum(1) - 1)

    def _add_sets(self, x: np.ndarray) -> int:
        n = self._sets.shape[1]
        weights, inside = np.zeros((n, n)), np.empty((n, n), bool)
        weights[*self._ends[:, self._edges]] = x
        inside = inside[: thin_cuts(weights + weights.T, inside)]
        smaller_sides = np.unique(inside ^ (2 * inside.sum(1, keepdims=True) > n), axis=0)
        self._sets = np.concatenate([self._sets, smaller_sides])
        return len(smaller_sides)

    def _subtours(self, taken: np.ndarray) -> LinearConstraint | None:
        count = self._add_sets(taken)
        return self._cuts(-count) if count else None
