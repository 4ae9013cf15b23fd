"""Solve many instances, on local threads or on any executor."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

from scheduling._base.atomic import PathLike
from scheduling._errors import InputError
from scheduling._instance import Instance, check_instances
from scheduling._models.base import Model
from scheduling._result import Result
from scheduling._solving.solve import Plan, make_plan
from scheduling._solving.workers import results_of


def solve_many(
    instances: Iterable[Instance],
    method: str = "auto",
    model: PathLike | Model | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    width: int | None = None,
    memory_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Result]:
    """What `solve` returns for each instance, in order, from several workers.

    If workers die or the executor closes, what is left is solved in this process, with a warning.
    Ctrl-C cancels the rest and raises `KeyboardInterrupt`.

    Args:
        instances: The instances.
        method, model, seed, width: As for `solve`.
        time_limit, memory_limit: As for `solve`, and for each instance.
        executor: Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. It is
            left running. The default is a thread for each core.
        progress: Show a progress bar.

    Example:
        >>> jobs = [Instance([9, 1], [0, 1]), Instance([2], [3])]
        >>> [result.total_completion_time for result in solve_many(jobs)]
        [13, 5]
    """
    plan = make_plan(method, model, time_limit, seed, width, memory_limit)
    todo = dict(enumerate(check_instances(instances, plan.check)))
    results: dict[int, Result] = {}
    run_all(plan, todo, results.__setitem__, executor, "Solving" if progress else None)
    return [results[index] for index in todo]


def run_all(
    plan: Plan,
    todo: Mapping[int, Instance],
    deliver: Callable[[int, Result], None],
    executor: Executor | None,
    bar_title: str | None,
) -> None:
    """Call `deliver` in this thread with each index and its result, as soon as it is ready."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    from tqdm import tqdm

    with (
        tqdm(desc=bar_title, total=len(todo), unit=" instances", disable=not bar_title) as bar,
        closing(results_of(plan, todo, executor)) as results,
    ):
        for index, result in results:
            if result.stop_reason == "interrupted":  # A worker process saw the Ctrl-C first.
                raise KeyboardInterrupt
            deliver(index, replace(result, instance=todo[index]))
            bar.update()
