"""From an instance to a result, by any method."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module

import numpy as np

from scheduling._base.atomic import PathLike
from scheduling._base.checks import check_amount, check_whole
from scheduling._errors import InputError
from scheduling._instance import Instance, check_instance
from scheduling._methods.limits import Limits
from scheduling._methods.table import METHODS
from scheduling._methods.task import Task
from scheduling._models.base import Model
from scheduling._models.load import load_model
from scheduling._output.progress import on_terminal, showing
from scheduling._result import Result, cost_of_ticks, make_result

# Takes the seconds so far, the best cost and the lower bound. The last two are None until known.
Watch = Callable[[float, float | None, float | None], None]


def solve(
    instance: Instance,
    method: str = "auto",
    model: PathLike | Model | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    width: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Schedule the jobs for the least total completion time, weighted if they have weights.

    Without a time limit, the same call gives the same result. At a limit or at Ctrl-C, the result
    holds the best schedule so far and a valid lower bound, and its `status` says why it stopped.

    Args:
        instance: The jobs.
        method: One of auto, exact, beam, pmlh, imlh, itmlh, foresight, fifo, srpt, wspt, rand;
            or, for jobs that all weigh the same, aprtf, rdia, rbs, math.
        model: For pmlh, imlh and itmlh: "linear" (the default), "cost", "published", "neural", a
            path or a `Model`.
        time_limit: Seconds, compilation aside. Given one, auto improves until then or a proof.
        seed: For itmlh and rand.
        width: The beam's, for beam (64 by default) and for rbs and math (2).
        memory_limit: MB for a search's tables; 2048 by default.
        progress: Show the time, the best cost and the bound on standard error, after 2 seconds.
            By default, only on a terminal and from the main thread.

    Example:
        >>> solve(Instance([9, 1], [0, 1]), "exact").start_times.tolist()
        [2, 1]
    """
    plan = make_plan(method, model, time_limit, seed, width, memory_limit)
    if progress is None:
        progress = on_terminal() and threading.current_thread() is threading.main_thread()
    if not progress:
        return plan.run(check_instance(instance))
    with showing(plan.time_limit) as watch:
        return plan.run(check_instance(instance), watch=watch)


@dataclass(frozen=True)
class Plan:
    """The checked options of `solve`. It can be sent to another process."""

    method: str
    model: Model | None
    time_limit: float | None
    seed: int
    width: int
    memory_limit: float | None

    def check(self, instance: Instance) -> None:
        """Refuse weights that the method or the model would ignore."""
        instead = METHODS[self.method].instead
        if instead and instance._weights_differ:
            raise InputError(
                f"{self.method} is for jobs that all weigh the same: with weights, use {instead}"
            )
        if self.model is not None:
            self.model._check(instance)

    def run(
        self,
        instance: Instance,
        cancelled: threading.Event | None = None,
        watch: Watch | None = None,
    ) -> Result:
        """Solve. Meanwhile `watch` is called in this thread, several times a second."""
        if len(instance) == 0:
            return make_result(instance, self.method, np.empty(0, np.int64), 0, "optimal")
        self.check(instance)
        entry = METHODS[self.method]
        module, name = entry.home.split(".")
        method = getattr(import_module(f"scheduling._methods.{module}"), name)
        limits = Limits(self.time_limit, self.memory_limit, cancelled)
        ticks = instance._ticks
        task = Task(
            instance=instance,
            p=ticks.p,
            r=ticks.r,
            w=ticks.w,
            srpt=instance._srpt,
            limits=limits,
            model=self.model,
            seed=self.seed,
            width=self.width,
        )

        @lru_cache(maxsize=1)
        def on_clock(standing: tuple[int, int]) -> list[int | float]:
            return [cost_of_ticks(instance, cost) for cost in standing]

        def poll() -> None:
            if watch is not None:
                cost, bound = on_clock(limits.standing()) if limits.standing else (None, None)
                watch(limits.seconds_used(), cost, bound)

        if entry.is_search or watch is not None:
            order, bound = limits.enforce(lambda: method(task), poll, entry.is_search)
        else:
            order, bound = method(task)
        return make_result(instance, self.method, order, bound, limits.reason)


def make_plan(
    method: str,
    model: PathLike | Model | None,
    time_limit: float | None,
    seed: int,
    width: int | None,
    memory_limit: float | None,
) -> Plan:
    """Check the options of `solve`, and load the model."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    entry = METHODS[method]
    if width is not None and not entry.width:
        beams = ", ".join(name for name, other in METHODS.items() if other.width)
        raise InputError(f"{method} has no width; these methods do: {beams}")
    loaded = None
    if entry.is_learned:
        loaded = load_model("linear" if model is None else model)
    elif model is not None:
        load_model(model)
        learned = ", ".join(name for name, other in METHODS.items() if other.is_learned)
        warnings.warn(f"{method} uses no model; these methods do: {learned}", stacklevel=3)
    return Plan(
        method=method,
        model=loaded,
        time_limit=check_amount("time_limit", time_limit, "seconds"),
        seed=check_whole("seed", seed, least=0),
        width=entry.width if width is None else check_whole("width", width, least=1),
        memory_limit=check_amount("memory_limit", memory_limit, "MB"),
    )
