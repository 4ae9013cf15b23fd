"""A HiGHS model that is used again and again, with results that owe nothing to its past."""

from __future__ import annotations

import contextlib
import enum
import time
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from perturbopt._solvers.programmes.programme import Limits

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# With fewer entries, presolving costs more than it saves, and a simplex solve is soon over.
SMALL = 5000
# A reduced score below this, which is well above HiGHS's tolerance, may hide a tie.
_TIE = 1e-6
_DUAL, _PRIMAL = 1, 4
_BY_COLUMNS = _MINIMIZE = 1
_ALWAYS = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, "mip_abs_gap": 0.0}
# This scaling ignores the costs, so that it may outlast them.
_QUICK = {"presolve": "off", "simplex_scale_strategy": 4}


class Failure(enum.Enum):
    """Why there is no solution."""

    INFEASIBLE, UNBOUNDED, STOPPED, UNKNOWN = range(4)


def import_highspy() -> ModuleType:
    try:
        import highspy
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "linear_program needs highspy. Install it with: python -m pip install highspy "
            '(or, in a clone of perturbopt, pip install ".[highs]")',
            name="highspy",
        ) from error
    return highspy


_idle: list[Model] = []


@contextlib.contextmanager
def borrowed_model(stop: np.ndarray) -> Iterator[Model]:
    """A model for a run of solves. There is one for each thread that has been at work at once.

    HiGHS's own settings for threads stick to the thread that calls it, so never use a user's.
    """
    try:
        model = _idle.pop()
    except IndexError:
        model = Model()
    model.begin(stop)
    yield model
    model.end()
    _idle.append(model)


class Model:
    """It keeps a small linear programme's matrix, and changes only the costs and limits."""

    def __init__(self) -> None:
        self._highspy = highspy = import_highspy()
        self._highs, self._codes = highspy.Highs(), highspy.HighsModelStatus
        self._entries: csc_array | None = None
        self._is_quick = self._is_linear = self._has_basis = self._has_ties = False
        self._stop = stop = [np.zeros(2)]

        def interrupt(_: object, __: str, ___: object, answer: Any, ____: object) -> None:
            answer.user_interrupt = bool(stop[0][0])

        self._highs.setCallback(interrupt, None)

    def begin(self, stop: np.ndarray) -> None:
        self._stop[0], self._has_basis, self._has_ties = stop, False, False

    def end(self) -> None:
        if not self._is_quick:
            self._highs.clearModel()
            self._entries = None

    def solve(
        self,
        entries: csc_array,
        kinds: np.ndarray,
        limits: Limits,
        costs: np.ndarray,
        is_near: bool = False,
        options: dict | None = None,
    ) -> list[float] | Failure:
        """The cheapest solution, or the best so far at a stop. If it `is_near`, try the last basis.

        A matrix or a limit that is the same object as last time must have the same content.
        """
        is_kept = entries is self._entries and options is None
        if is_kept and is_near and self._has_basis and not self._has_ties and self._change(limits):
            if self._run(costs) == self._codes.kOptimal:
                solution = self._highs.getSolution()
                duals = np.abs(solution.col_dual + solution.row_dual)
                # Which of several solutions is found would depend on the start.
                if np.count_nonzero(duals > _TIE) >= len(kinds):
                    return solution.col_value
            self._has_ties = True
        if is_kept and self._is_quick and self._change(limits):
            self._highs.clearSolver()
        elif not self._load(entries, kinds, limits, options):
            return Failure.UNKNOWN
        return self._from_the_start(costs)

    def _load(
        self, entries: csc_array, kinds: np.ndarray, limits: Limits, options: dict | None
    ) -> bool:
        highs, (height, width) = self._highs, entries.shape
        self._is_linear = not kinds.any()
        self._is_quick = self._is_linear and entries.nnz < SMALL and options is None
        highs.resetOptions()
        for name, value in (_ALWAYS | (_QUICK if self._is_quick else options or {})).items():
            highs.setOptionValue(name, value)
        events = self._highspy.cb.HighsCallbackType
        for event in events.kCallbackSimplexInterrupt, events.kCallbackMipInterrupt:
            (highs.stopCallback if self._is_quick else highs.startCallback)(event)
        form = width, height, entries.nnz, _BY_COLUMNS, _MINIMIZE, 0.0, np.zeros(width)
        matrix = entries.indptr, entries.indices, entries.data
        status = highs.passModel(*form, *limits[2:], *limits[:2], *matrix, kinds)
        is_loaded = status != self._highspy.HighsStatus.kError
        self._entries, self._has_basis = entries if is_loaded and options is None else None, False
        self._indices = np.arange(max(height, width), dtype=np.int32)
        self._keep(limits)
        return is_loaded

    def _change(self, limits: Limits) -> bool:
        """Whether the model could be given these limits."""
        highs, old, refused = self._highs, self._limits, self._highspy.HighsStatus.kError
        if limits is old:
            return True
        for name, first in ("changeRowsBounds", 0), ("changeColsBounds", 2):
            lower, upper = limits[first : first + 2]
            if lower is not old[first] or upper is not old[first + 1]:
                if change := getattr(highs, name, None):
                    statuses = [change(len(lower), self._indices, lower, upper)]
                else:  # An older highspy changes one row at a time.
                    statuses = list(map(highs.changeRowBounds, range(len(lower)), lower, upper))
                if refused in statuses:
                    return False
        self._keep(limits)
        return True

    def _keep(self, limits: Limits) -> None:
        # With a feasible start the primal method has no first phase, and is the faster.
        self._limits, self._is_primal = limits, self._is_quick and _holds_at_0(limits)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL if self._is_primal else _DUAL)

    def _from_the_start(self, costs: np.ndarray) -> list[float] | Failure:
        highs, codes = self._highs, self._codes
        status = self._run(costs)
        if status != codes.kOptimal and self._is_primal:  # The dual method is the more robust.
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", _DUAL)
            status = self._run(costs)
            highs.setOptionValue("simplex_strategy", _PRIMAL)
        self._has_basis = status == codes.kOptimal and self._is_linear
        if status == codes.kOptimal:
            return highs.getSolution().col_value
        if status in (codes.kInterrupt, codes.kTimeLimit):
            self._stop[0][0] = 1
            solution = highs.getSolution()
            return solution.col_value if solution.value_valid else Failure.STOPPED
        if status == codes.kUnboundedOrInfeasible:
            status = self._run(0 * costs)
            status = codes.kUnbounded if status == codes.kOptimal else status
        known = {codes.kInfeasible: Failure.INFEASIBLE, codes.kUnbounded: Failure.UNBOUNDED}
        return known.get(status, Failure.UNKNOWN)

    def _run(self, costs: np.ndarray) -> Any:
        highs = self._highs
        if not self._is_linear:  # Its heuristics heed the clock, but no interrupt.
            highs.setOptionValue("time_limit", max(self._stop[0][1] - time.monotonic(), 0.0))
        highs.changeColsCost(len(costs), self._indices, costs)
        highs.run()
        status = highs.getModelStatus()
        if status == self._codes.kNotset:
            # A user's function has run HiGHS in this thread before, with more threads than 1.
            highs.resetGlobalScheduler(True)
            highs.run()
            status = highs.getModelStatus()
        return status


def _holds_at_0(limits: Limits) -> bool:
    outside = limits.row_lower > 0, limits.row_upper < 0, limits.lower
    return not any(map(np.count_nonzero, outside))
