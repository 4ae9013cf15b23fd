"""An instance's times as whole ticks from its first release, and its weights as whole numbers.

Every algorithm works on ticks. So it compares costs exactly, and gives the same order whatever
the clock's origin and unit.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from scheduling._base.arrays import Floats, Ints, Times

# No total passes this, which leaves room in int64 for sums of a few totals.
LARGEST_TOTAL = 2**59


class Ticks(NamedTuple):
    """Times such that a release is `origin + unit * r`, and a processing time `unit * p`.

    A weight is `weight_unit * w`. Where all jobs weigh the same, `w` is None and stands for ones.
    Numbers that share no unit are rounded down, so a lower bound in ticks holds for them too. But
    a positive weight is at least one tick, and a bound must allow for those that were `raised`.
    """

    p: Ints
    r: Ints
    unit: int | float
    origin: int | float
    w: Ints | None = None
    weight_unit: int | float = 1
    rounded: int = 0  # How many weights are no multiple of their unit.
    raised: int = 0  # How many of those were rounded up.

    @property
    def horizon(self) -> int:
        """No job ends later, unless the machine idles for nothing."""
        return int(self.r.max(initial=0)) + int(self.p.sum())


def to_ticks(p: Times, r: Times, w: Times | None = None) -> Ticks:
    """The coarsest ticks that express the times and weights, or else the finest that fit int64."""
    n = len(p)
    if n == 0:
        return Ticks(p.astype(np.int64), r.astype(np.int64), 1, 0)
    origin = r.min().item()
    times: np.ndarray = np.concatenate([p, r - origin])
    horizon = float(times[n:].max()) + float(p.sum(dtype=np.float64))
    largest = float(max(p.max(), r.max()))
    ticks, unit = _in_units(times, n, largest, horizon * n / LARGEST_TOTAL)
    if w is None or w.min() == w.max():
        return Ticks(ticks[:n], ticks[n:], unit, origin, None, 1 if w is None else w[0].item())

    # The horizon times the total weight must fit. If it does not, each keeps half of the bits,
    # and gets those that the other does not need.
    room = max(LARGEST_TOTAL / max(horizon / unit, 1), math.sqrt(LARGEST_TOTAL))
    weights, weight_unit, rounded = weights_in_ticks(w, room)
    if (finest := horizon * (int(weights.sum()) / LARGEST_TOTAL)) > unit:
        ticks, unit = _in_units(times, n, largest, finest)
    if weights.min() == weights.max():  # They differed by rounding alone.
        return Ticks(ticks[:n], ticks[n:], unit, origin, None, weight_unit * int(weights[0]))
    raised = int(np.count_nonzero((w > 0) & (w < weight_unit))) if rounded else 0
    return Ticks(ticks[:n], ticks[n:], unit, origin, weights, weight_unit, rounded, raised)


def weights_in_ticks(w: Times, room: float) -> tuple[Ints, int | float, int]:
    """Whole weights that sum to at most about `room`, their unit, and how many were rounded."""
    largest, finest = float(w.max()), float(w.sum(dtype=np.float64)) / room
    # A weight that is lost in the rounding of the largest would pass for a multiple of any unit.
    may_share = w[w > 0].min() > 4 * math.ulp(largest)
    ticks, unit = _in_units(w, len(w), largest if may_share else math.inf, finest)
    ticks = np.maximum(ticks, w > 0)
    error = 0 if w.dtype.kind == "i" or not may_share else 8 * math.ulp(largest)
    return ticks, unit, int(np.count_nonzero(abs(w - ticks * unit) > error))


def _in_units(values: Any, n: int, largest: float, finest: float) -> tuple[Ints, int | float]:
    """The values as whole multiples of a unit that is no smaller than `finest`, and that unit."""
    unit: int | float | None
    if values.dtype.kind == "i":
        unit = int(np.gcd.reduce(values)) or 1
        if unit < finest:
            unit = math.ceil(finest)
        multiples = values // unit
    elif (unit := _common_unit(values, n, largest)) and unit >= finest:
        multiples = np.rint(values / unit)
    else:
        unit = math.ldexp(1.0, math.frexp(max(finest, 5e-324))[1])
        multiples = np.floor(values / unit)
    return multiples.astype(np.int64, copy=False), unit


def _common_unit(times: Floats, n: int, largest: float) -> float | None:
    """The largest unit of which all times are multiples but for rounding, as 0.1 or 1/60 is."""
    longest = float(times[:n].max() or times.max() or 1.0)
    # Processing times come first: a late origin has cost the releases some digits.
    parts = _divide(longest, 1, times[:n], 4 * math.ulp(longest)) or 1
    parts = _divide(longest, parts, times, 4 * math.ulp(largest))
    return longest / parts if parts else None


def _divide(length: float, parts: int, times: Floats, rounding: float) -> int:
    """Cut `length` into more parts until every time is a multiple of one part, or return 0."""
    while (unit := length / parts) > 64 * rounding:
        multiples = times / unit
        stray = multiples[np.abs(multiples - np.rint(multiples)) > rounding / unit]
        if len(stray) == 0:
            return parts
        # Beyond this denominator, some fraction is within rounding of any number.
        telling = int(math.sqrt(unit / rounding / 2))
        denominator = Fraction(float(stray.min())).limit_denominator(telling).denominator
        if denominator == 1:
            break
        parts *= denominator
    return 0
