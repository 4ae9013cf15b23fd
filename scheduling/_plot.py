"""Pictures of schedules and models, by matplotlib.

Each function returns its figure. With `path` it also writes the picture, whole or not at all, and
leaves pyplot alone, so it needs no screen. With `ax` it draws there.
"""

import io
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from scheduling._base.atomic import PathLike, write_whole
from scheduling._base.extras import require
from scheduling._base.text import counted, shorten
from scheduling._clock import NANOSECONDS, Clock
from scheduling._errors import InputError
from scheduling._output.summary import figures, number, suited_unit, waits
from scheduling._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from scheduling._models.base import Model

_BLUE, _ORANGE, _PALE, _DARK = "#2a6fb0", "#d9730d", "#f6cf9c", "#8a4500"
_SHADES = ("#a9cbea", _BLUE, "#081f3d")  # From the lightest job to the heaviest.
# For ticks that are years, months, days, hours, minutes or seconds apart. A bare 05 could be any.
_TICKS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
_FIRST_TICKS = ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S.%f"]  # Such as at midnight.
_DATE = "%d %b %Y"
_NAMED_ROWS = 50  # Beyond this, names would overlap.
_VECTOR_ROWS = 5000  # Beyond this, SVG and PDF files embed pixels, to stay small.
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")


def plot_schedule(
    result: Result, path: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """A Gantt chart: a row for each job, first to last, with its release, its wait and its run.

    It returns the figure, and writes it to `path` (.png, .svg, .pdf) if one is given. With
    weights, a heavier job has a darker bar.
    """
    if not isinstance(result, Result):
        raise InputError(f"expected the Result of solve, not {type(result).__name__}")
    n, order, clock = len(result.order), result.order, result.instance._clock
    ax = _axes(ax, path, (9, 1.9 + 0.22 * max(n, 3) if n <= _NAMED_ROWS else 8))
    rows = np.arange(1, n + 1)
    release, start, end = (
        _on_axis(times[order], clock)
        for times in (result.instance.release_times, result.start_times, result.completion_times)
    )
    named = n <= _NAMED_ROWS
    height = 0.58 if named else 1.0
    if named:  # Taller than the bars, so that it shows where a job does not wait.
        ax.vlines(release, rows - 0.43, rows + 0.43, color=_DARK, lw=1.4, zorder=3)
    else:
        ax.plot(release, rows, ".", color=_DARK, ms=2.5, mew=0, rasterized=n > _VECTOR_ROWS)
    _bars(ax, release, start, rows, height, facecolor=_PALE, linewidth=0)
    # The edge keeps a job that is shorter than a pixel in sight.
    weights = result.instance.weights
    color = _BLUE if weights is None or n == 0 else _weight_colors(ax, weights[order])
    _bars(ax, start, end, rows, height, color=color, linewidth=0.6 if named else 1.2, zorder=4)
    ax.autoscale_view()
    margin = 0.6 if named else n / 80
    ax.set_ylim(max(n, 1) + margin, 1 - margin)
    if named:
        labels = [shorten(result.instance.names[job], 28) for job in order]
        if weights is not None:
            shown = (number(float(f"{weight:.4g}")) for weight in weights[order].tolist())
            labels = [f"{label} (weight {w})" for label, w in zip(labels, shown, strict=True)]
        ax.set_yticks(rows, labels, parse_math=False, usetex=False)
        ax.tick_params(axis="y", length=0)
    else:
        ax.set_ylabel("position in the schedule")
    _time_axis(ax, clock)
    _legend(ax, "|" if named else ".")
    ax.set_title(_title(result), loc="left", fontsize="medium", pad=22)
    return _finish(ax, path, grid="x")


def plot_training(
    model: "Model | PathLike", path: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """The training curve of a model, given as for `solve`. See `plot_schedule` for the rest."""
    losses = _load(model).losses
    if len(losses) == 0:
        raise InputError("this model has no training curve: it was not trained by `train`")
    ax = _axes(ax, path, (6.4, 3.8))
    steps, window = np.arange(len(losses)), len(losses) // 25
    if window > 1 and np.mean(np.diff(losses) > 0) > 0.2:  # Mini-batches make a noisy curve.
        ax.plot(steps, losses, color=_BLUE, alpha=0.25, lw=0.8, label="each step")
        mean = np.convolve(losses, np.full(window, 1 / window), "valid")
        ax.plot(steps[: len(mean)] + (window - 1) / 2, mean, color=_BLUE, label=f"mean of {window}")
        ax.legend(frameon=False)
    else:
        ax.plot(steps, losses, color=_BLUE, marker="." if len(losses) < 100 else "")
    if 0 < 20 * losses.min() < losses.max():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="loss")
    ax.set_title("Training curve", loc="left", fontsize="medium")
    return _finish(ax, path, grid="y")


def plot_weights(
    model: "Model | PathLike", path: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """A linear model's weights by feature name, largest effect first.

    Features differ in scale by thousands, so each bar is θ·σ: the change in a job's score for one
    standard deviation of the feature. See `plot_schedule` for the rest.
    """
    from scheduling._models.linear import TABLE_1, LinearModel

    linear = _load(model)
    if not isinstance(linear, LinearModel):
        raise InputError(
            f"only a linear model has a weight for each feature, not a {linear.kind} one"
        )
    if linear.portable:  # Its noise is of size 1 on the weights of standardised features.
        effects = linear.theta / np.where(linear.noise_scale > 0, linear.noise_scale, np.inf)
    else:
        effects = linear.theta * np.array(TABLE_1)[:, 1]
    ranked = np.argsort(-np.abs(effects), kind="stable")
    ax = _axes(ax, path, (7.5, 6.6))
    rows = np.arange(len(ranked))
    ax.barh(rows, effects[ranked], 0.7, color=np.where(effects[ranked] > 0, _ORANGE, _BLUE))
    ax.set_yticks(rows, [linear.feature_names[k] for k in ranked], parse_math=False, usetex=False)
    ax.tick_params(axis="y", length=0, labelsize="small")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.set_xlabel("weight × standard deviation (positive runs later)")
    ax.set_title("Weights by feature", loc="left", fontsize="medium")
    return _finish(ax, path, grid="x")


def check_picture(path: PathLike) -> str:
    """The format of the picture at `path`, if it can be drawn."""
    require("matplotlib", "Drawing")
    format = os.path.splitext(path)[1].lower().lstrip(".")
    if format not in _FORMATS:
        raise InputError(f"a picture's name must end in .png, .svg or .pdf: {os.fspath(path)!r}")
    return format


def _load(model: "Model | PathLike") -> "Model":
    from scheduling._models.load import load_model

    return load_model(model)


def _axes(ax: "Axes | None", path: PathLike | None, size: tuple[float, float]) -> "Axes":
    if path is not None:
        check_picture(path)
    if ax is not None:
        return ax
    require("matplotlib", "Drawing")
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot()
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained").add_subplot()


def _title(result: Result) -> str:
    """A total of real times is too large to mean anything, so those get the mean wait alone."""
    timetable = result._timetable()
    shown = dict(list(waits(timetable, with_bound=False).items())[-1:])
    if result.instance.unit is None:
        total = "total completion time" if result.instance.weights is None else "weighted total"
        shown = {total: figures(timetable)[total]} | shown
    parts = [f"{label} {text}" for label, text in shown.items()] + ["optimal"] * result.is_optimal
    return f"{counted(len(result.order), 'job')} by {result.method}: {', '.join(parts)}"


def _weight_colors(ax: "Axes", weights: np.ndarray) -> np.ndarray:
    """A shade for each weight, and a scale beside the chart."""
    from matplotlib import cm, colors

    heaviest = float(weights.max()) or 1.0
    lightest = float(weights[weights > 0].min()) if weights.any() else heaviest
    scale = colors.Normalize(0, heaviest)
    if heaviest > 100 * lightest:
        scale = colors.SymLogNorm(lightest, vmin=0, vmax=heaviest)
    shades = cm.ScalarMappable(scale, colors.LinearSegmentedColormap.from_list("", _SHADES))
    ax.figure.colorbar(shades, ax=ax, label="weight", fraction=0.03, pad=0.02, aspect=30)
    return shades.to_rgba(weights.astype(float))


def _on_axis(times: np.ndarray, clock: Clock) -> np.ndarray:
    if clock.origin is None:
        return times.astype(float)
    from matplotlib.dates import date2num

    return date2num(clock.origin) + times * (clock.span(10**6).total_seconds() / 86400e6)


def _bars(
    ax: "Axes", left: np.ndarray, right: np.ndarray, rows: np.ndarray, height: float, **style: Any
) -> None:
    """One collection, as `barh` makes an object of each bar and takes minutes for many."""
    from matplotlib.collections import PolyCollection

    low, high = rows - height / 2, rows + height / 2
    corners: Any = np.array([[left, low], [right, low], [right, high], [left, high]])
    bars = PolyCollection(corners.transpose(2, 0, 1), rasterized=len(rows) > _VECTOR_ROWS, **style)
    ax.add_collection(bars)


def _time_axis(ax: "Axes", clock: Clock) -> None:
    from matplotlib import dates, ticker

    span = float(np.ptp(ax.get_xlim()))
    if clock.origin is not None:
        zone = clock.origin.tzinfo or "UTC"  # To matplotlib, a timestamp without a zone is UTC.
        first, last = (dates.num2date(end, zone).date() for end in ax.get_xlim())
        # The corner has the date of the last tick, which hours before a midnight do not share.
        corners = ["", "", "%Y", _DATE if first == last else "%Y", _DATE, _DATE]
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone, 3, 9))
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, zone, _TICKS, corners, _FIRST_TICKS)
        )
        ax.set_xlabel(f"time ({clock.origin.tzinfo})" if clock.origin.tzinfo else "time")
    elif clock.unit in NANOSECONDS and _is_too_long(span, clock):
        unit = suited_unit(span / 2, clock.unit)
        size = NANOSECONDS[unit] / NANOSECONDS[clock.unit]
        ticks = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, span / size)
        ax.xaxis.set_major_locator(ticker.MultipleLocator(ticks[1] * size))
        ax.xaxis.set_major_formatter(lambda t, _: number(round(t / size, 6) + 0.0, ","))
        ax.set_xlabel(f"time ({unit})")
    elif clock.sexagesimal:
        second = 10**6 / clock.span(10**6).total_seconds()
        least = span / second / 9
        steps = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 21600, 43200)
        step = next((s for s in steps if s >= least), 86400 * np.ceil(least / 86400))
        ax.xaxis.set_major_locator(ticker.MultipleLocator(step * second))
        ax.xaxis.set_major_formatter(lambda t, _: str(clock.durations([t])[0]) if t >= 0 else "")
        ax.set_xlabel("time (h:mm:ss)")
    else:
        ax.set_xlabel(f"time ({clock.unit})" if clock.unit else "time")


def _is_too_long(span: float, clock: Clock) -> bool:
    """Whether an axis of this length would have numbers that are hard to read."""
    if clock.sexagesimal:
        return clock.span(span).days >= 4
    return span > 5000 and clock.unit != "weeks"


def _legend(ax: "Axes", release_marker: str) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    release = Line2D([], [], ls="", color=_DARK, marker=release_marker, ms=9, mew=1.6)
    handles = [release, Patch(color=_PALE), Patch(color=_BLUE)]
    ax.legend(
        handles,
        ["released", "waiting", "running"],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.2,
    )


def _finish(ax: "Axes", path: PathLike | None, grid: Any) -> "Figure":
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.9", lw=0.6)
    ax.set_axisbelow(True)
    figure: Any = ax.figure.figure  # The whole figure, also from within a subfigure.
    if path is not None:
        picture = io.BytesIO()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figure.savefig(picture, format=check_picture(path), dpi=130)
        write_whole(path, picture.getvalue())
        # matplotlib warns once for each letter that its font lacks.
        lacking = "the font lacks some letters of the names: set font.family in matplotlibrc"
        for text in {lacking if "Glyph" in str(w.message) else str(w.message) for w in caught}:
            warnings.warn(text, stacklevel=3)
    return figure
