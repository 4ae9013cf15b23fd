"""A programme, its scaling, and what it means for a point to satisfy it."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A row may be broken by this share of its smallest entry, besides the rounding of its sum.
TOLERANCE = 1e-6
# Beside a continuous variable's entry, one that is this much smaller is a rounded 0.
_NOISE = 1e-13
# Numbers that are this far apart in one row come too near HiGHS's tolerances.
WIDE = 1e5
# Beside a larger one of `as_costs`, HiGHS loses the small ones.
HUGE = 2.0**30


class Limits(NamedTuple):
    """row_lower ≤ matrix @ x ≤ row_upper and lower ≤ x ≤ upper, for one instance or in rows."""

    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def of(self, rows: int | np.ndarray) -> Limits:
        return Limits(*(array[rows % len(array)] for array in self))


class Matrix:
    """The entries of the constraints, and the `kinds` of the variables as SciPy's integrality.

    Attributes:
        unit: The smallest entry of each row.
        scale: A power of two for each row, which brings its unit between 2⁻¹⁰ and 2¹⁰.
        is_wide, has_big_m: An entry is `WIDE` units or more; one of a whole variable is.
    """

    def __init__(self, entries: csc_array, kinds: np.ndarray) -> None:
        self.entries, self.kinds, self.is_whole = entries, kinds, kinds % 2 == 1
        count, rows, sizes = entries.shape[0], entries.indices, abs(entries.data)
        of_whole = np.repeat(self.is_whole, np.diff(entries.indptr))
        largest = by_row(np.maximum, 0, count, rows, sizes)
        continuous = by_row(np.maximum, 0, count, rows, np.where(of_whole, 0, sizes))
        counted = np.where(sizes > _NOISE * continuous[rows], sizes, np.inf)
        self.unit = np.where(largest > 0, by_row(np.minimum, np.inf, count, rows, counted), 1)
        self._slack = TOLERANCE * np.where(continuous > 0, self.unit, self.unit.clip(max=1))
        is_large = sizes >= WIDE * self.unit[rows]
        self.is_wide, self.has_big_m = bool(is_large.any()), bool((is_large & of_whole).any())
        self.scale = scale_for(self.unit / self.unit.clip(2.0**-10, 2.0**10), largest)

    @functools.cached_property
    def scaled(self) -> csc_array:
        scaled = self.entries.copy()
        scaled.data *= self.scale[scaled.indices]
        return scaled

    def is_tiny(self, limit: np.ndarray) -> np.ndarray:
        """Whether a row's limit is far below its entries, and yet no rounded 0."""
        return (abs(limit) > _NOISE * self.unit) & (abs(limit) * WIDE < self.unit)

    def slack(self, limit: np.ndarray) -> np.ndarray:
        """By how much each row may pass this limit."""
        return np.minimum(
            self._slack, np.where(self.is_tiny(limit), TOLERANCE * abs(limit), np.inf)
        )

    def rounded(self, limits: Limits, x: np.ndarray) -> np.ndarray:
        """The nearest point that the bounds and kinds allow."""
        near = np.where(self.is_whole, x.round(), x).clip(limits.lower, limits.upper)
        if (is_semi := self.kinds >= 2).any():
            is_0 = (abs(x) <= abs(x - near)) | (limits.lower > limits.upper)
            near[is_semi & is_0] = 0
        return near + 0.0  # Without −0.

    def broken(self, limits: Limits, x: np.ndarray, leniency: float = 1) -> np.ndarray:
        """Which rows a point breaks, or each of several points."""
        sums = (self.entries @ x.T).T
        is_broken = np.zeros(sums.shape, bool)
        for limit, sign in (limits.row_lower, -1), (limits.row_upper, 1):
            excess = sign * (sums - limit)
            if (excess > 1e-7 * self._slack).any():  # Rarely, which saves the rest.
                error = abs(x) * np.where(self.is_whole, 2.0**-49, 1e-9)
                rounding = (abs(self.entries) @ error.T).T
                is_broken |= excess > leniency * (self.slack(limit) + rounding)
        return is_broken


def by_row(
    function: np.ufunc, start: float, count: int, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    result = np.full(count, float(start))
    function.at(result, rows, values)
    return result


def scale_for(unit: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """The power of two that brings `unit` to 1, but keeps `largest` below HiGHS's 10¹⁵."""
    return np.ldexp(1.0, 1 - np.frexp(np.maximum(unit, largest * 2.0**-46))[1])


def as_costs(scores: np.ndarray) -> np.ndarray:
    """Negated and rescaled, so that small ones stay above HiGHS's tolerance beside large ones."""
    sizes = abs(scores)
    highest = np.frexp(sizes.max(-1, initial=0))[1]
    lowest = np.frexp(sizes.min(-1, initial=np.inf, where=scores != 0))[1]
    down = np.minimum(highest - 30, lowest).clip(0)
    up = np.maximum(4 - highest, np.minimum(-10 - lowest, 20 - highest)).clip(0)
    return np.ldexp(-scores, (up - down)[..., None])
