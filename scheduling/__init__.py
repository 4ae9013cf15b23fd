"""One machine, release times, least total completion time: 1|r_j|ΣC_j.

>>> import scheduling
>>> instance = scheduling.Instance(processing_times=[9, 1, 2], release_times=[0, 1, 1])
>>> result = scheduling.solve(instance)
>>> result.order.tolist(), result.total_completion_time, result.is_optimal
([1, 2, 0], 19, True)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from _perturbopt_common import __version__ as __version__

if TYPE_CHECKING:
    from scheduling._errors import InputError as InputError
    from scheduling._features.paper import FEATURE_NAMES as FEATURE_NAMES
    from scheduling._generate import generate as generate
    from scheduling._instance import Instance as Instance
    from scheduling._jax.batch import Batch as Batch
    from scheduling._jax.batch import BatchResult as BatchResult
    from scheduling._jax.batch import pad as pad
    from scheduling._jax.batch import solve_batch as solve_batch
    from scheduling._jax.public import features as features
    from scheduling._jax.public import local_search as local_search
    from scheduling._jax.public import rdi as rdi
    from scheduling._jax.public import spt as spt
    from scheduling._jax.public import total_completion_time as total_completion_time
    from scheduling._models.base import Model as Model
    from scheduling._models.load import load_model as load_model
    from scheduling._plot import plot_schedule as plot_schedule
    from scheduling._plot import plot_training as plot_training
    from scheduling._plot import plot_weights as plot_weights
    from scheduling._reading.read import read as read
    from scheduling._result import Result as Result
    from scheduling._solving.evaluate import evaluate as evaluate
    from scheduling._solving.label import label as label
    from scheduling._solving.label_file import load_labels as load_labels
    from scheduling._solving.many import solve_many as solve_many
    from scheduling._solving.solve import solve as solve
    from scheduling._training.train import train as train

# Each name is imported at its first use, so that `--help` waits for neither JAX nor Numba.
_HOMES = {
    "Batch": "_jax.batch",
    "BatchResult": "_jax.batch",
    "FEATURE_NAMES": "_features.paper",
    "InputError": "_errors",
    "Instance": "_instance",
    "Model": "_models.base",
    "Result": "_result",
    "evaluate": "_solving.evaluate",
    "features": "_jax.public",
    "generate": "_generate",
    "label": "_solving.label",
    "load_labels": "_solving.label_file",
    "load_model": "_models.load",
    "local_search": "_jax.public",
    "pad": "_jax.batch",
    "plot_schedule": "_plot",
    "plot_training": "_plot",
    "plot_weights": "_plot",
    "rdi": "_jax.public",
    "read": "_reading.read",
    "solve": "_solving.solve",
    "solve_batch": "_jax.batch",
    "solve_many": "_solving.many",
    "spt": "_jax.public",
    "total_completion_time": "_jax.public",
    "train": "_training.train",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
