"""A schedule as plain data, and its columns."""

from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # The command line imports this module for `--help`, which needs no NumPy.
    from scheduling._base.arrays import Ints, Times
    from scheduling._instance import Instance

_DURATIONS = ("processing_time", "waiting_time")


class Timetable(NamedTuple):
    """All that is shown of a schedule. `order` lists job indices; the times are by job index."""

    instance: "Instance"
    method: str
    order: "Ints"
    start_times: "Times"
    completion_times: "Times"
    starts_by_arrival: "Times"  # If the jobs ran in the order of their releases.
    total_completion_time: int | float
    total_flow_time: int | float
    cost: int | float
    lower_bound: int | float
    is_optimal: bool
    stop_reason: str
    status: str


def columns(timetable: Timetable, rows: slice = slice(None)) -> dict[str, list[Any]]:
    """The schedule by column, with times in the form in which they were read."""
    clock = timetable.instance._clock
    times = {
        heading: (clock.durations if heading in _DURATIONS else clock.moments)(times)
        for heading, times in _times(timetable, rows).items()
    }
    return {"job": names_in_order(timetable, rows)} | times | _weights(timetable, rows)


def typed_columns(timetable: Timetable) -> dict[str, list[Any]]:
    """The schedule by column, with timestamps and durations as objects."""
    clock, times = timetable.instance._clock, _times(timetable)
    for heading in times if clock.sexagesimal else ():
        is_span = heading in _DURATIONS or clock.origin is None
        times[heading] = [(clock.span if is_span else clock.timestamp)(t) for t in times[heading]]
    return {"job": names_in_order(timetable)} | times | _weights(timetable)


def names_in_order(timetable: Timetable, rows: slice = slice(None)) -> list[str]:
    names = timetable.instance.names
    return [names[job] for job in timetable.order[rows].tolist()]


def _weights(timetable: Timetable, rows: slice = slice(None)) -> dict[str, list[Any]]:
    weights = timetable.instance.weights
    return {} if weights is None else {"weight": weights[timetable.order[rows]].tolist()}


def _times(timetable: Timetable, rows: slice = slice(None)) -> dict[str, list[Any]]:
    """The schedule's columns of times as numbers, first job to last."""
    jobs, instance = timetable.order[rows], timetable.instance
    release, start = instance.release_times[jobs].tolist(), timetable.start_times[jobs].tolist()
    return {
        "release_time": release,
        "processing_time": instance.processing_times[jobs].tolist(),
        "start_time": start,
        "completion_time": timetable.completion_times[jobs].tolist(),
        "waiting_time": [_difference(s, r) for s, r in zip(start, release, strict=True)],
    }


def _difference(later: float, earlier: float) -> float:
    """Without the digits that subtraction makes up: 1000.3 − 1000.1 is 0.2."""
    if isinstance(later, int):
        return later - earlier
    return round(later - earlier, 14 - int(f"{later:e}".partition("e")[2]))
