"""A few lines on a schedule, for people."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from scheduling._base.text import counted, shorten
from scheduling._clock import NANOSECONDS, SECOND
from scheduling._output.timetable import Timetable

if TYPE_CHECKING:
    from scheduling._base.arrays import Times
    from scheduling._instance import Instance

_OVERLOAD = 3  # The work over the span of the releases, beyond which the summary mentions it.
_SYMBOLS = dict(zip(NANOSECONDS, ("ns", "us", "ms", "s", "min", "h"), strict=False))


def summary(timetable: Timetable) -> str:
    """The headline and the figures, one a line."""
    names = timetable.instance.names
    first = [shorten(names[job], 30) for job in timetable.order[:10]]
    lines = figures(timetable)
    if first:
        lines["order"] = ", ".join(first + ["..."] * (len(timetable.order) > 10))
    return "\n".join([headline(timetable), *(f"  {key:<23}{text}" for key, text in lines.items())])


def headline(timetable: Timetable) -> str:
    """What was done, and how it ended."""
    jobs = counted(len(timetable.order), "job")
    how = (
        "in the order given" if timetable.method == "given" else f"scheduled by {timetable.method}"
    )
    return f"{jobs} {how}. {timetable.status}"


def figures(timetable: Timetable) -> dict[str, str]:
    """The mean wait, the cost and the bound, as text under their labels."""
    clock, cost, bound = timetable.instance._clock, timetable.cost, timetable.lower_bound
    lines = waits(timetable) | _against_arrival(timetable)
    lines["total completion time"] = _total(timetable.total_completion_time, clock.unit)
    if timetable.instance.weights is not None:
        lines["weighted total"] = _total(cost, clock.unit)
    # A fractional bound ends in an allowance for rounding.
    shown = float(f"{bound:.12g}") if isinstance(bound, float) and bound < cost else bound
    lines["lower bound"] = _total(shown, clock.unit)
    if 0 < bound < cost:
        name = "cost" if timetable.instance.weights is None else "weighted total"
        lines["lower bound"] += f" (the {name} is {above(cost, bound)} above it)"
    if clock.origin is not None:
        lines["counted from"] = str(clock.origin)
        lines["last job ends"] = str(clock.timestamp(timetable.completion_times.max().item()))
    return lines | _load(timetable)


def _against_arrival(timetable: Timetable) -> dict[str, str]:
    """The mean wait that the schedule minimises, if the jobs ran in the order of their releases."""
    if not len(timetable.order) or timetable.method == "fifo":
        return {}
    instance, unit = timetable.instance, timetable.instance.unit
    _, own = _mean_waits(instance, timetable.start_times).popitem()
    label, other = _mean_waits(instance, timetable.starts_by_arrival).popitem()
    change = readable(abs(other - own), unit) + (
        f" ({_share(abs(other - own), other)})" if other else ""
    )
    verdict = f"{'saves' if own < other else 'adds'} {change}"
    if abs(own - other) <= 1e-9 * other:
        verdict = "saves nothing"
    return {"in order of arrival": f"{label} {readable(other, unit)}; this plan {verdict}"}


def _load(timetable: Timetable) -> dict[str, str]:
    """A note if most of the waiting is for work that one machine cannot keep up with."""
    instance, releases = timetable.instance, timetable.instance.release_times
    span = float(releases.max() - releases.min()) if len(releases) else 0
    work = float(instance.processing_times.sum(dtype=float))
    if not 0 < _OVERLOAD * span < work:
        return {}
    lines = {"load": f"the work is {_rounded(work / span)} times the span of the releases"}
    if instance._cluster_flag:
        lines["for a cluster's log"] = f"give {instance._cluster_flag}"
    return lines


def _total(time: float, unit: str | None) -> str:
    """All the digits, and for many short units also a figure that can be grasped."""
    if unit in _SYMBOLS and time >= 10_000:
        return f"{number(time, ',')} {_SYMBOLS[unit]}, or {readable(time, unit)}"
    return f"{number(time, ',')} {unit}" if unit else number(time, ",")


def waits(timetable: Timetable, with_bound: bool = True) -> dict[str, str]:
    """The mean time from release to start, and last the mean that the schedule minimises.

    It differs from the cost by what no schedule can change, so it shows what is at stake.
    """
    instance, n = timetable.instance, len(timetable.order)
    if n == 0:
        return {}
    means = _mean_waits(instance, timetable.start_times)
    weight = n if instance.weights is None else float(instance.weights.sum(dtype=float))
    lines = {label: readable(mean, instance.unit) for label, mean in means.items()}
    if with_bound and timetable.lower_bound < timetable.cost:
        label, mean = means.popitem()
        least = mean - (timetable.cost - timetable.lower_bound) / weight
        if least > 1e-6 * mean:
            text = readable(least, instance.unit, math.floor)
            lines[label] += f" (no schedule has less than {text})" * (text != lines[label])
    return lines


def _mean_waits(instance: "Instance", starts: "Times") -> dict[str, float]:
    wait = (starts - instance.release_times).astype(float)
    means = {"mean wait": float(wait.mean())}
    if instance.weights is not None and (weight := float(instance.weights.sum(dtype=float))):
        means["weighted mean wait"] = float((wait * instance.weights).sum()) / weight
    return means


def _share(part: float, whole: float) -> str:
    return f"{_rounded(100 * part / whole)}%"


def above(cost: float, bound: float) -> str:
    """By how much a cost passes a positive bound."""
    return _share(cost - bound, bound)


def readable(time: float, unit: str | None, rounding: Callable[[float], int] = round) -> str:
    """A length of time to three digits, in the unit that suits it.

    >>> readable(13_960, "seconds"), readable(0.25, "hours"), readable(1234.5678, None)
    ('3.88 hours', '15 minutes', '1,235')
    """
    if unit in NANOSECONDS and time:
        suited = suited_unit(time, unit)
        time, unit = time * NANOSECONDS[unit] / NANOSECONDS[suited], suited
    text = _rounded(time, rounding)
    return f"{text} {unit.removesuffix('s') if text == '1' else unit}" if unit else text


def suited_unit(time: float, unit: str) -> str:
    """The longest unit, up to days, that `time` fills: twice over for minutes, hours and days."""
    fitting = (
        name
        for name, size in reversed(NANOSECONDS.items())
        if (1 + (size > SECOND)) * size <= time * NANOSECONDS[unit] and name != "weeks"
    )
    return next(fitting, "nanoseconds")


def _rounded(value: float, rounding: Callable[[float], int] = round) -> str:
    """Three digits, or all that are whole, without an exponent unless it is extreme."""
    if not 1e-9 < value < 1e15:
        return f"{value:.3g}"
    decimals = max(0, 2 - math.floor(math.log10(value)))
    text = f"{rounding(value * 10**decimals) / 10**decimals:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def number(value: Any, grouping: str = "") -> str:
    """A time for the eye: 0.3 rather than 0.30000000000000004. Text passes through."""
    if isinstance(value, str):
        return value
    return format(value, f"{grouping}.15g" if isinstance(value, float) else grouping)
