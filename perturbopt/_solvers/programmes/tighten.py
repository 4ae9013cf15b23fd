"""The same programme in tamer numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from perturbopt._solvers.programmes.programme import Limits, Matrix, by_row, scale_for

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# HiGHS lowers the upper bound of a variable that may also be 0 to this, and refuses negative ones.
_SEMI_LIMIT = 1e5
_ROUNDS = 4


class Tight(NamedTuple):
    """A programme whose solution, times `units`, is one of the given programme."""

    entries: csc_array
    kinds: np.ndarray
    limits: Limits
    units: np.ndarray
    has_big_m: bool


class _Rows(NamedTuple):
    """Σ a·x[column] ≤ limit for each row, to within its slack."""

    a: np.ndarray
    row: np.ndarray
    column: np.ndarray
    limit: np.ndarray
    slack: np.ndarray

    def total(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, terms, len(self.limit)).astype(float)

    def margin(self, terms: np.ndarray) -> np.ndarray:
        """More than the slack and the rounding of these terms' sum together."""
        return self.slack + 2.0**-48 * (self.total(abs(terms)) + abs(self.limit))


def tightened(matrix: Matrix, limits: Limits, kinds: np.ndarray) -> Tight | None:
    """None if it is plainly infeasible. A variable that may be 0, if HiGHS cannot take its bounds,
    may also be anything between 0 and them.
    """
    from scipy import sparse

    is_whole, is_semi = kinds % 2 == 1, kinds >= 2
    lower = np.where(is_semi, limits.lower.clip(max=0), limits.lower)
    upper = np.where(is_semi, limits.upper.clip(min=0), limits.upper)
    rows = _one_sided(matrix, limits)
    least, most = _implied_bounds(rows, lower, upper, is_whole)
    if (least > most + 1e-9 * abs(most).clip(max=1)).any():
        return None
    lower, upper = np.where(is_whole, least, lower), np.where(is_whole, most, upper)
    rows = _without_big_m(_without_fixed(rows, lower, upper), least, most, is_whole)

    reach = np.maximum(abs(least), abs(most))
    units = np.where(is_whole | (reach == 0), 1, 1 / scale_for(reach.clip(max=1), 0 * kinds))
    is_large = (kinds == 2) & (reach > _SEMI_LIMIT) & (reach < 1e6 * limits.lower)
    units[is_large] = 1 / scale_for(reach[is_large] / 2**15, 0 * kinds[is_large])
    is_native = (
        is_semi & (limits.lower > 0) & (limits.lower <= most) & (most / units <= _SEMI_LIMIT)
    )
    lower = np.where(is_native, limits.lower, lower)
    upper = np.where(is_native, most, upper)

    kinds, count = np.where(is_native, kinds, kinds % 2).astype(np.int32), len(rows.limit)
    entries = sparse.csc_array(
        (rows.a * units[rows.column], (rows.row, rows.column)), (count, len(kinds))
    )
    own, largest = (
        Matrix(entries, kinds),
        by_row(np.maximum, 0, count, entries.indices, abs(entries.data)),
    )
    if ((largest == 0) & (rows.limit < -rows.slack)).any():
        return None
    scale = scale_for(np.where(own.is_tiny(rows.limit), abs(rows.limit), own.unit), largest)
    entries.data *= scale[entries.indices]
    row_upper = np.where(largest > 0, rows.limit * scale, np.inf)
    limits = Limits(np.full(count, -np.inf), row_upper, lower / units, upper / units)
    return Tight(entries, kinds, limits, units, own.has_big_m)


def _one_sided(matrix: Matrix, limits: Limits) -> _Rows:
    from scipy import sparse

    limit = np.r_[limits.row_upper, -limits.row_lower]
    slack = np.r_[matrix.slack(limits.row_upper), matrix.slack(limits.row_lower)]
    kept = np.flatnonzero(limit < np.inf)
    both = sparse.vstack([matrix.entries, -matrix.entries], format="csr")[kept].tocoo()
    limit = limit[kept]
    # Once a big M is taken from it, the rounding of a limit is large beside the rest.
    is_exact = (limit == limit.round()) & (abs(limit) < 2**53)
    limit += np.where(is_exact, 0, 2.0**-50 * abs(limit))
    return _Rows(both.data, both.row, both.col, limit, slack[kept])


def _implied_bounds(
    rows: _Rows, lower: np.ndarray, upper: np.ndarray, is_whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that each row sets a variable when its other terms are at their least."""
    a, row, column, limit, _ = rows
    for _ in range(_ROUNDS):
        terms = a * np.where(a > 0, lower[column], upper[column])
        is_endless = np.isinf(terms)
        terms[is_endless] = 0
        room = (limit + rows.margin(terms) - rows.total(terms))[row] + terms
        room[rows.total(is_endless)[row] > is_endless] = np.inf
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, column[a > 0], (room / a)[a > 0])
        np.maximum.at(lower, column[a < 0], (room / a)[a < 0])
        lower = np.where(is_whole, np.ceil(lower), lower)
        upper = np.where(is_whole, np.floor(upper), upper)
        if (lower > upper).any():
            break
    return lower, upper


def _without_fixed(rows: _Rows, lower: np.ndarray, upper: np.ndarray) -> _Rows:
    a, row, column, limit, _ = rows
    is_free = (lower != upper)[column]
    terms = a * np.where(is_free, 0, lower[column])
    rest = limit - rows.total(terms)
    rest[abs(rest) <= 2.0**-49 * rows.total(abs(terms) * (terms != terms.round()))] = 0
    return _Rows(a[is_free], row[is_free], column[is_free], rest, rows.margin(terms))


def _without_big_m(
    rows: _Rows, lower: np.ndarray, upper: np.ndarray, is_whole: np.ndarray
) -> _Rows:
    """If a row can be broken by at most d, one step of a whole variable need move it by only d."""
    a, row, column, limit, _ = rows
    worst = np.where(a > 0, upper[column], lower[column])
    terms = a * worst
    enough = 2 * ((rows.total(terms) - limit).clip(0) + rows.margin(terms))
    unit = by_row(np.minimum, np.inf, len(limit), row, abs(a))
    enough = np.exp2(np.ceil(np.log2(np.maximum(enough, unit))))[row]
    is_big = is_whole[column] & (abs(a) > 8 * enough)
    worst, small = np.where(is_big, worst, 0), np.where(is_big, np.sign(a) * enough, a)
    return rows._replace(a=small, limit=limit - rows.total(a * worst) + rows.total(small * worst))
