"""Optimal schedules for training, saved as they are found."""

from collections.abc import Iterable
from concurrent.futures import Executor

from scheduling._base.atomic import PathLike
from scheduling._instance import Instance, check_instances
from scheduling._result import Result
from scheduling._solving.label_file import resume
from scheduling._solving.many import run_all
from scheduling._solving.solve import make_plan

# In MB. It bounds the labelling for `train` without a clock, so that a model can be reproduced.
TRAINING_MEMORY = 64


def label(
    instances: Iterable[Instance],
    path: PathLike | None = None,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Result]:
    """An optimal schedule for each instance, by the method "exact". One at a limit has no proof.

    Args:
        instances: The instances.
        path: A file in which each result is saved at once, for `load_labels`. The same call then
            resumes after a kill, and a longer list that starts with the same instances adds to the
            file. It has one writer at a time: a second is refused.
        time_limit, memory_limit, executor, progress: As for `solve_many`.

    Example:
        >>> label([Instance([9, 1], [0, 1])])[0].order.tolist()
        [1, 0]
    """
    plan = make_plan("exact", None, time_limit, 0, None, memory_limit)
    instances = check_instances(instances, plan.check)
    title = "Labelling" if progress else None
    if path is None:
        results: dict[int, Result] = {}
        run_all(plan, dict(enumerate(instances)), results.__setitem__, executor, title)
    else:
        with resume(path, instances) as (results, save):
            todo = {index: jobs for index, jobs in enumerate(instances) if index not in results}
            run_all(plan, todo, save, executor, title)
    return [results[index] for index in range(len(instances))]
