"""Solving a batch of programmes on several threads, with the same results on any number."""

import numpy as np

from perturbopt._core.threads import spread, thread_count
from perturbopt._solvers.programmes.careful import solve_carefully
from perturbopt._solvers.programmes.highs import SMALL, Failure, borrowed_model
from perturbopt._solvers.programmes.programme import HUGE, TOLERANCE, WIDE, Limits, Matrix, as_costs

# Scores start from the last basis if the cosine of their angle to the last scores is above this.
_NEAR = 0.95
# HiGHS takes a cost of 10²⁰ for infinity.
_CEILING = 2.0**50

Group = tuple[Matrix, np.ndarray]
"""A matrix, and the rows of the batch that have it."""


def solve_batch(
    groups: list[Group], limits: Limits, scores: np.ndarray, time_limit: float
) -> np.ndarray:
    """A solution for each row of scores, which cover all the variables. NaN if in no group."""
    solutions = np.full(scores.shape, np.nan)
    if not groups:
        return solutions
    limits, is_solvable = _within_reach(groups[0][0], limits, scores)
    scores = np.where(np.isfinite(scores), scores, 0)
    costs = as_costs(scores)

    plain: list[Group] = []
    doubtful: list[tuple[Matrix, int]] = []
    for matrix, rows in groups:
        rows = rows[is_solvable[rows]]
        is_delicate = _is_delicate(matrix, limits, rows)
        plain.append((matrix, rows[~is_delicate]))
        doubtful += [(matrix, row) for row in rows[is_delicate]]

    is_final = _solve_plainly(plain, limits, costs.clip(-_CEILING, _CEILING), solutions, time_limit)
    for matrix, rows in plain:
        own = _part(limits, rows)
        x = matrix.rounded(own, solutions[rows])
        x[matrix.broken(own, x).any(1)] = np.nan
        solutions[rows] = x
        is_wrong = np.isnan(x).any(1)
        if (is_huge := abs(costs[rows]) > HUGE).any():
            is_unpaid = (costs[rows] > 0) & (x == 0) & (own.lower >= 0)
            is_wrong |= (is_huge & ~is_unpaid).any(1)
        doubtful += [(matrix, row) for row in rows[is_wrong & ~is_final[rows]]]

    def work(first: int, _: int, stop: np.ndarray) -> None:
        matrix, row = doubtful[first]
        with borrowed_model(stop) as model:
            solutions[row] = solve_carefully(model, matrix, limits.of(row), scores[row], stop)

    if doubtful:
        spread(work, len(doubtful), thread_count(), 1, only_wait=True, time_limit=time_limit)
    return solutions


def _part(limits: Limits, rows: np.ndarray) -> Limits:
    """The limits of these rows. What all share stays one row."""
    return Limits(*(array if len(array) == 1 else array[rows] for array in limits))


def _within_reach(matrix: Matrix, limits: Limits, scores: np.ndarray) -> tuple[Limits, np.ndarray]:
    """Whole bounds for whole variables and 0 for closed ones, and which rows may be solvable."""
    row_lower, row_upper, lower, upper = limits
    if matrix.is_whole.any():
        lower = np.where(matrix.is_whole, np.ceil(lower - TOLERANCE), lower)
        upper = np.where(matrix.is_whole, np.floor(upper + TOLERANCE), upper)
    is_semi, is_closed = matrix.kinds >= 2, scores == -np.inf
    if is_closed.any():
        lower = np.where(is_closed, np.where(is_semi, 0, lower.clip(min=0)), lower)
        upper = np.where(is_closed, np.where(is_semi, 0, upper.clip(max=0)), upper)
    has_room = (lower <= upper + 1e-9 * abs(upper).clip(max=1)) | (is_semi & (lower > upper))
    is_solvable = (has_room & (lower < np.inf) & (upper > -np.inf) & (scores < np.inf)).all(1)
    is_solvable &= ((row_lower < np.inf) & (row_upper > -np.inf)).all(1)
    return Limits(row_lower, row_upper, lower, upper), is_solvable


def _is_delicate(matrix: Matrix, limits: Limits, rows: np.ndarray) -> np.ndarray:
    """Whether HiGHS could miss the best solution, which no check of its answer would show."""
    row_lower, row_upper, lower, upper = _part(limits, rows)
    found = np.full(len(rows), matrix.has_big_m or matrix.kinds.max() >= 2)
    found |= (matrix.is_tiny(row_lower) | matrix.is_tiny(row_upper)).any(1)
    return found | ((lower < upper) & (upper < lower + 1 / WIDE)).any(1)


def _solve_plainly(
    groups: list[Group], limits: Limits, costs: np.ndarray, solutions: np.ndarray, time_limit: float
) -> np.ndarray:
    """Fill in HiGHS's answers. Returns the rows that are not to be tried again in any case."""
    tasks: list[tuple[int, Matrix, Limits]] = []
    for matrix, rows in groups:
        row_lower, row_upper, *bounds = _part(limits, rows)
        arrays = row_lower * matrix.scale, row_upper * matrix.scale, *bounds
        each = [list(array) * (len(rows) if len(array) == 1 else 1) for array in arrays]
        is_shared = all(len(array) == 1 for array in arrays)
        own = [Limits(*(a[0] for a in arrays))] * len(rows) if is_shared else map(Limits, *each)
        tasks += [(row, matrix, one) for row, one in zip(rows.tolist(), own, strict=True)]
    lengths = np.linalg.norm(costs, axis=1)
    is_near = [
        False,
        *((costs[1:] * costs[:-1]).sum(1) > _NEAR * lengths[1:] * lengths[:-1]).tolist(),
    ]
    is_final = np.zeros(len(costs), bool)

    def work(first: int, last: int, stop: np.ndarray) -> None:
        with borrowed_model(stop) as model:
            for row, matrix, own in tasks[first:last]:
                found = model.solve(matrix.scaled, matrix.kinds, own, costs[row], is_near[row])
                solutions[row] = np.nan if isinstance(found, Failure) else found
                is_final[row] = stop[0] or (found is Failure.INFEASIBLE and not matrix.is_wide)
                if stop[0]:
                    return

    # A basis is handed on only within a run of rows. Its last bits depend on the start, so the runs
    # must not depend on the threads.
    matrix = groups[0][0]
    is_worth_a_run = not matrix.kinds.any() and (any(is_near) or matrix.entries.nnz < SMALL)
    run = min(max(len(tasks) // 8, 1), 32) if is_worth_a_run else 1
    spread(work, len(tasks), thread_count(), run, only_wait=True, time_limit=time_limit)
    return is_final
