"""A set of jobs, checked once."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Set, ValuesView
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from scheduling._base.arrays import Ints, Times
from scheduling._base.text import counted
from scheduling._base.ticks import Ticks, to_ticks
from scheduling._clock import Clock
from scheduling._errors import InputError

if TYPE_CHECKING:
    from scheduling._kernels.srpt import Preemptive

_EXACT_IN_FLOAT = 2**53


class Instance:
    """Jobs for one machine, each with a processing time and a release time.

    Times and weights may come as lists or as NumPy, JAX or pandas arrays. They are finite and not
    negative; zeros, ties and fractions are fine. Times are kept as read-only int64 arrays if all
    are whole numbers, and as float64 otherwise.

    Args:
        processing_times: How long each job runs.
        release_times: The earliest start of each job.
        names: Without them, a job is called by its index.
        weights: With them, the cost of a schedule is Σ w·C over the completion times C, so a
            heavier job is more urgent.

    Example:
        >>> Instance([3, 1.5], [0, 2], names=["cut", "drill"])
        Instance(2 jobs)
        >>> Instance([3, 1.5], [0, 2], weights=[1, 10])
        Instance(2 jobs, weighted)
    """

    _clock = Clock()  # `read` sets it, where a file has units or timestamps.
    _cluster_flag: str | None = None  # And this, where a file has processors that it did not use.
    _w: Times | None = None  # Also for pickles that were made before there were weights.

    def __init__(
        self,
        processing_times: ArrayLike,
        release_times: ArrayLike,
        names: Iterable[object] | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        if isinstance(names, str | bytes | set | frozenset) or not isinstance(
            names, Iterable | None
        ):
            raise InputError(f"names must be a list with one name for each job, not {names!r}")
        self._names = None if names is None else tuple(str(name) for name in names)
        p = _column(processing_times, "processing_times")
        r = _column(release_times, "release_times")
        self._check_lengths(len(p), len(r))
        self._p, self._r = self._same_type(
            self._numbers(p, "processing time"), self._numbers(r, "release time")
        )
        if weights is not None:
            self._w = self._checked_weights(_column(weights, "weights"))
        self._freeze()

    @property
    def processing_times(self) -> Times:
        """How long each job runs."""
        return self._p

    @property
    def release_times(self) -> Times:
        """The earliest start of each job."""
        return self._r

    @property
    def weights(self) -> Times | None:
        """What each job's completion time counts for in the cost, or None if none were given."""
        return self._w

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each job's name, as text."""
        return self._names or tuple(str(job) for job in range(len(self)))

    @property
    def unit(self) -> str | None:
        """The unit of the times, such as `"seconds"`, if the file that was read has one."""
        return self._clock.unit

    @property
    def origin(self) -> datetime | None:
        """The timestamp of time 0, the first release, if the file that was read has timestamps."""
        return self._clock.origin

    def __len__(self) -> int:
        return len(self._p)

    def __repr__(self) -> str:
        return f"Instance({counted(len(self), 'job')}{'' if self._w is None else ', weighted'})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Instance):
            return NotImplemented
        return (
            np.array_equal(self._p, other._p)
            and np.array_equal(self._r, other._r)
            and np.array_equal(self._weights_or_ones(), other._weights_or_ones())
            and self.names == other.names
            and self.origin == other.origin
        )

    def __hash__(self) -> int:
        return hash((self._p.tobytes(), self._r.tobytes()))

    def __getstate__(self) -> dict[str, Any]:
        cached = "names", "_ticks", "_srpt"
        return {name: value for name, value in self.__dict__.items() if name not in cached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._freeze()  # A copy of an array is writable again.

    def _freeze(self) -> None:
        """A change to an array would leave `_ticks` behind."""
        for column in self._p, self._r, self._w:
            if column is not None:
                column.flags.writeable = False

    def _weights_or_ones(self) -> Times:
        return np.ones(len(self), np.int64) if self._w is None else self._w

    @property
    def _weights_differ(self) -> bool:
        """Equal weights count as none."""
        return self._w is not None and self._ticks.w is not None

    @cached_property
    def _ticks(self) -> Ticks:
        return to_ticks(self._p, self._r, self._w)

    @cached_property
    def _srpt(self) -> "Preemptive":
        """In ticks. The bound and the features share it, so nothing may change its arrays."""
        from scheduling._kernels.srpt import srpt

        return srpt(self._ticks.p, self._ticks.r, self._ticks.w)

    def _job(self, index: int) -> str:
        if self._names is None or index >= len(self._names):
            return f"job {index}"
        return f"job {self._names[index]!r} (index {index})"

    def _check_lengths(self, processing: int, release: int) -> None:
        if processing != release:
            lacking = "processing time" if processing < release else "release time"
            raise InputError(
                f"{self._job(min(processing, release))} has no {lacking}: the lengths differ, "
                f"with {processing} processing times and {release} release times"
            )
        if self._names is not None and (named := len(self._names)) != processing:
            raise InputError(
                f"{self._job(min(named, processing))} has no "
                f"{'name' if named < processing else 'times'}: the lengths differ, "
                f"with {named} names for {processing} jobs"
            )

    def _checked_weights(self, column: np.ndarray) -> Times:
        """The weights as int64 if they are whole, and otherwise as float64."""
        n = len(self)
        if len(column) != n:
            raise InputError(
                f"{self._job(min(len(column), n))} has no "
                f"{'weight' if len(column) < n else 'times'}: the lengths differ, "
                f"with {len(column)} weights for {n} jobs"
            )
        w = self._numbers(column, "weight")
        if n == 0 or _is_whole(w):
            w = w.astype(np.int64)
        horizon = float(self._r.max(initial=0)) + float(self._p.sum(dtype=np.float64))
        if float(w.max(initial=0)) * n * max(horizon, 1) > 1e300:
            job = int(w.argmax())
            raise InputError(f"the weight of {self._job(job)} is too large ({w[job]})")
        return w

    def _numbers(self, column: np.ndarray, what: str) -> Times:
        """The column as int64 or float64, with every value finite and not negative."""
        if column.dtype.kind not in "if":
            exact = [self._number(x, job, what) for job, x in enumerate(column.tolist())]
            column = np.array(exact)
            if column.dtype.kind == "f":
                for job, value in enumerate(exact):
                    if isinstance(value, int) and float(value) != value:
                        raise self._too_large(job, what)
        values: Any = column.astype(np.int64 if column.dtype.kind == "i" else np.float64)
        if len(values) and not (values.min() >= 0 and values.max() < math.inf):
            job = int(np.argmin((values >= 0) & np.isfinite(values)))
            value = values[job]
            fault = "missing" if np.isnan(value) else "infinite" if np.isinf(value) else "negative"
            raise InputError(f"the {what} of {self._job(job)} is {fault} ({value})")
        return values + 0  # Adding zero turns −0.0 into 0.0.

    def _number(self, value: object, job: int, what: str) -> int | float:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            if abs(int(value)) >= 2**63:
                raise InputError(f"the {what} of {self._job(job)} is too large ({value})")
            return int(value)
        if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
            try:
                number = float(value)
            except (OverflowError, ValueError):
                raise InputError(f"the {what} of {self._job(job)} is not a finite number") from None
            # Whole numbers stay exact, and do not turn their neighbours into floats.
            is_whole = abs(number) <= _EXACT_IN_FLOAT and number.is_integer()
            return int(value) if is_whole else number  # type: ignore[arg-type]
        missing = value is None or type(value).__name__ in ("NAType", "NaTType")
        fault = "missing" if missing else f"not a number ({value!r})"
        raise InputError(f"the {what} of {self._job(job)} is {fault}")

    def _same_type(self, p: Any, r: Any) -> tuple[Times, Times]:
        """Both columns as int64 if they are whole, and otherwise as float64."""
        if len(p) == 0:
            return p.astype(np.int64), r.astype(np.int64)
        whole = _is_whole(p) and _is_whole(r)
        with np.errstate(over="ignore"):
            horizon = float(r.max()) + float(p.sum(dtype=np.float64))
        rounded = not whole and any(
            x.dtype.kind == "i" and x.max() > _EXACT_IN_FLOAT for x in (p, r)
        )
        if rounded or horizon > (9e18 if whole else 1e300 / len(p)):
            raise self._too_large(int(np.argmax(np.maximum(p, r))))
        kind = np.int64 if whole else np.float64
        return p.astype(kind, copy=False), r.astype(kind, copy=False)

    def _too_large(self, job: int, what: str = "time") -> InputError:
        if what == "weight":
            return InputError(
                f"the weight of {self._job(job)} is too large to keep exactly beside fractions"
            )
        return InputError(
            f"the times of {self._job(job)} are too large to add up exactly: "
            "use a coarser unit or a later origin"
        )


def _is_whole(x: Times) -> bool:
    return x.dtype.kind == "i" or bool(x.max() <= _EXACT_IN_FLOAT and (x == np.rint(x)).all())


def _column(values: Any, label: str) -> np.ndarray:
    """One value for each job, not yet checked."""
    if isinstance(values, Iterator | ValuesView):
        values = list(values)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    try:
        column = np.asarray(values)
    except ValueError:
        column = np.array(values, dtype=object)
    if isinstance(values, Mapping | Set) or column.ndim != 1:
        found = f"shape {column.shape}" if column.ndim else type(values).__name__
        raise InputError(f"{label} must be a flat list with one number for each job, not {found}")
    if column.dtype.kind in "mM":
        advice = "" if label == "weights" else ": pass the table to scheduling.read"
        raise InputError(f"{label} holds dates or durations, not numbers{advice}")
    # NumPy turns every number of a list into text if one is text, and into a float if one is.
    rounded = column.dtype.kind == "f" and len(column) and float(column.max()) >= _EXACT_IN_FLOAT
    return np.array(values, dtype=object) if rounded or column.dtype.kind in "USc" else column


def check_instance(instance: object) -> Instance:
    """Refuse anything but an `Instance`."""
    if not isinstance(instance, Instance):
        raise InputError(
            f"expected an Instance, not {type(instance).__name__}: make one with "
            "scheduling.Instance(processing_times, release_times) or scheduling.read(source)"
        )
    return instance


def check_instances(
    instances: Iterable[Instance], check: Callable[[Instance], None] = lambda _: None
) -> list[Instance]:
    """The instances as a list, or an error that names the first that is none or fails `check`."""
    if isinstance(instances, Instance):
        raise InputError("expected a list of instances: write [instance] for a single one")
    if isinstance(instances, str | bytes) or not isinstance(instances, Iterable):
        raise InputError(f"expected a list of instances, not {type(instances).__name__}")
    checked = list(instances)
    for index, instance in enumerate(checked):
        try:
            check(check_instance(instance))
        except InputError as error:
            raise InputError(f"instances[{index}]: {error}") from None
    return checked


def check_order(order: ArrayLike, n: int, label: str = "order") -> Ints:
    """`order` as int64, if it lists each of `n` jobs once."""
    try:
        jobs = np.asarray(order)
        valid = jobs.shape == (n,) and np.array_equal(np.sort(jobs), np.arange(n))
    except (TypeError, ValueError):  # Ragged, or of things that cannot be sorted.
        valid = False
    if not valid:
        raise InputError(f"{label} must list each job index from 0 to {n - 1} exactly once")
    return jobs.astype(np.int64)
