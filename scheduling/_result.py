"""A schedule, its cost, and what is known of its quality."""

import math
import operator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from scheduling._base.arrays import Ints, Times
from scheduling._base.atomic import PathLike
from scheduling._instance import Instance
from scheduling._output import files, tables
from scheduling._output.html import to_html
from scheduling._output.summary import summary
from scheduling._output.timetable import Timetable

if TYPE_CHECKING:
    import pandas

StopReason = Literal["optimal", "finished", "time_limit", "memory_limit", "interrupted"]

_STATUS: dict[StopReason, str] = {
    "optimal": "The schedule is proved optimal.",
    "finished": "The method ran to its end, without a proof of optimality.",
    "time_limit": "The search stopped at its time limit, with the best schedule so far.",
    "memory_limit": "The search stopped at its memory limit, with the best schedule so far.",
    "interrupted": "The search was interrupted, with the best schedule so far.",
}
_WITHOUT_PROOF = {
    "exact": (
        "There is no proof, because of rounding: the times or weights span more digits than the "
        "search holds."
    ),
    "given": "The order is not proved optimal.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A schedule, its cost, and what is known of its quality. `solve` and `evaluate` return one.

    Attributes:
        instance: The jobs.
        method: The name of the method that made the schedule, or "given" from `evaluate`.
        order: The jobs' indices, first to last.
        start_times: When each job starts, by job index.
        completion_times: When each job ends, by job index.
        total_completion_time: Σ C over the completion times C, never weighted. Like `cost`, it is
            exact for whole numbers.
        lower_bound: No schedule has a lower `cost`.
        stop_reason: "optimal", "finished", "time_limit", "memory_limit" or "interrupted".
    """

    instance: Instance
    method: str
    order: Ints
    start_times: Times
    completion_times: Times
    total_completion_time: int | float
    lower_bound: int | float
    stop_reason: StopReason

    @cached_property
    def cost(self) -> int | float:
        """Σ w·C, which `lower_bound` and `is_optimal` refer to. Without weights it is Σ C."""
        if self.instance.weights is None:
            return self.total_completion_time
        return _total(self.completion_times, self.instance.weights)

    @property
    def is_optimal(self) -> bool:
        """True only with a proof.

        If all times and weights are whole, no order costs less. With fractions, none costs less by
        more than 10⁻⁹ of the cost, or 10⁻⁶ if the weights differ.
        """
        return self.stop_reason == "optimal"

    @property
    def status(self) -> str:
        """Why the method stopped, in a sentence."""
        if self.stop_reason == "finished":
            return _WITHOUT_PROOF.get(self.method, _STATUS["finished"])
        return _STATUS[self.stop_reason]

    @property
    def total_flow_time(self) -> int | float:
        """Σ(C − r), with no weights: Σ C without the part that no schedule can change."""
        return _total(self.completion_times - self.instance.release_times)

    def summary(self) -> str:
        """A few lines on the schedule and its quality."""
        return summary(self._timetable())

    def render(self, format: str = "table") -> str:
        """The whole schedule as text: `"table"`, `"csv"`, `"tsv"` or `"json"`."""
        return tables.render(self._timetable(), format)

    def save(self, path: PathLike, format: str | None = None) -> None:
        """Write the schedule, whole or not at all.

        The format is one of `render`'s, or `"xlsx"`. By default the path's ending tells it: .csv,
        .tsv, .json, .xlsx, or .txt for a table.
        """
        files.save(self._timetable(), path, format)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas DataFrame with a row for each job, first to last, indexed by job index."""
        return tables.to_frame(self._timetable())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return to_html(self._timetable())

    def _timetable(self) -> Timetable:
        p, r = self.instance.processing_times, self.instance.release_times
        return Timetable(
            instance=self.instance,
            method=self.method,
            order=self.order,
            start_times=self.start_times,
            completion_times=self.completion_times,
            starts_by_arrival=_starts_by_job(p, r, np.argsort(r, kind="stable")),
            total_completion_time=self.total_completion_time,
            total_flow_time=self.total_flow_time,
            cost=self.cost,
            lower_bound=self.lower_bound,
            is_optimal=self.is_optimal,
            stop_reason=self.stop_reason,
            status=self.status,
        )


def make_result(
    instance: Instance, method: str, order: Ints, bound: int, stop_reason: StopReason
) -> Result:
    """Time `order` on the instance's own clock. `bound` is a lower bound in ticks."""
    start_times = _starts_by_job(instance.processing_times, instance.release_times, order)
    completion_times = start_times + instance.processing_times
    total = _total(completion_times)
    cost = total if instance.weights is None else _total(completion_times, instance.weights)
    lower_bound = cost_of_ticks(instance, bound)
    if isinstance(cost, int):
        is_proved = cost == lower_bound
    else:
        # A sum of n fractional times is uncertain by about n roundings, so the proof is in ticks.
        rounding = (len(order) + 8) * math.ulp(cost)
        lower_bound = max(0.0, lower_bound - rounding)
        gap = cost - lower_bound - 3 * rounding
        is_proved = cost == 0 or _is_proved_in_ticks(instance, order, bound, cost, gap)
    if is_proved:
        lower_bound, stop_reason = cost, "optimal"
    return Result(
        instance, method, order, start_times, completion_times, total, lower_bound, stop_reason
    )


def cost_of_ticks(instance: Instance, cost: int) -> int | float:
    """A cost in ticks, on the instance's own clock and in its own weights, never overstated."""
    ticks = instance._ticks
    weight = len(instance) if instance.weights is None else _total(instance.weights)
    cost = max(0, int(cost) - ticks.raised * ticks.horizon) if ticks.raised else int(cost)
    return ticks.origin * weight + ticks.unit * cost * ticks.weight_unit


def _is_proved_in_ticks(
    instance: Instance, order: Ints, bound: int, cost: float, gap: float
) -> bool:
    """Whether only rounding to ticks keeps `order` from `bound`, and the `gap` is tolerable."""
    ticks = instance._ticks
    p, r = ticks.p[order], ticks.r[order]
    ends, cost = _start_times(p, r) + p, cost - cost_of_ticks(instance, 0)
    if ticks.w is None:
        return bool(ends.sum() <= bound) and gap <= 1e-9 * cost
    # Times and weights that have no unit get half of the bits each.
    is_best = int(ends @ ticks.w[order]) <= bound + ticks.rounded * ticks.horizon
    return is_best and gap <= 1e-6 * cost


def _starts_by_job(p: np.ndarray, r: np.ndarray, order: Ints) -> np.ndarray:
    starts = np.empty_like(p)
    starts[order] = _start_times(p[order], r[order])
    return starts


def _start_times(p: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Earliest starts of jobs that are given in their order."""
    if p.dtype.kind == "i":
        work_before = p.cumsum() - p
        return work_before + np.maximum.accumulate(r - work_before)
    # One addition at a time, so that rounding never makes two jobs overlap.
    starts, free_at = [], 0.0
    for duration, release in zip(p.tolist(), r.tolist(), strict=True):
        starts.append(max(free_at, release))
        free_at = starts[-1] + duration
    return np.array(starts)


def _total(values: np.ndarray, weights: np.ndarray | None = None) -> int | float:
    """The sum, exactly if all numbers are whole."""
    terms = values.tolist()
    if weights is not None:
        terms = map(operator.mul, terms, weights.tolist())
    is_whole = values.dtype.kind == "i" and (weights is None or weights.dtype.kind == "i")
    return sum(terms) if is_whole else math.fsum(terms)
