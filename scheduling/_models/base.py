"""What every model offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from scheduling._base.arrays import Floats
from scheduling._base.atomic import PathLike, write_whole
from scheduling._base.documents import seal
from scheduling._instance import Instance

FORMAT, VERSION = "scheduling model", 2
PERTURBATIONS = 150  # The draws with noise that itMLH tries.


class Model(ABC):
    """Gives each job a score p̂; jobs run by increasing score. See `train` and `load_model`.

    A linear model also has `theta`, its weight for each of `FEATURE_NAMES`.

    Attributes:
        kind: "linear" or "neural".
        losses: The training curve; empty if it is not known.
    """

    kind: ClassVar[str]
    losses: Floats

    @property
    def report(self) -> object:
        """How the training went, for printing; None if that is not known."""
        return None

    @property
    def _version(self) -> int:
        """The oldest format that holds this model, so that older releases open what they can."""
        return 1

    @property
    def _bytes_per_job(self) -> int:
        """The memory that `_perturbed_scores` holds between its draws."""
        return 0

    @abstractmethod
    def scores(self, instance: Instance) -> Floats:
        """One score for each job. A model that would ignore the jobs' weights refuses them."""

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, whole or not at all."""
        header = {"format": FORMAT, "version": self._version, "kind": self.kind}
        write_whole(path, seal(header | self._to_json()))

    def _check(self, instance: Instance) -> None:  # noqa: B027
        """Refuse an instance with weights that this model would ignore."""

    @abstractmethod
    def _perturbed_scores(self, instance: Instance, rng: np.random.Generator) -> Iterator[Floats]:
        """The plain scores, then endless draws with noise."""

    @abstractmethod
    def _to_json(self) -> dict[str, Any]:
        """The fields of the model's file."""

    @classmethod
    @abstractmethod
    def _from_json(cls, fields: dict[str, Any]) -> "Model":
        """The inverse of `_to_json`. Bad fields raise KeyError, TypeError or ValueError."""


def finite_array(values: ArrayLike, shape: tuple[int | None, ...], label: str) -> Floats:
    """A read-only copy of a model's numbers, if they have `shape`, where None is any length."""
    array = np.array(values, np.float64)
    fits = array.ndim == len(shape) and all(
        length in (None, found) for length, found in zip(shape, array.shape, strict=True)
    )
    if not fits:
        raise ValueError(f"{label} has shape {array.shape}, not {shape}".replace("None", "any"))
    if not np.isfinite(array).all():
        raise ValueError(f"{label} must be finite")
    array.flags.writeable = False
    return array
