"""The two networks, and all that only they need. Saved models and checkpoints freeze both.

Version 2 flows from `ballot` to `network`, and the files of version 1 end in `_v1`. The rest of the
package uses only `NeuralModel`, whose pickles name this module, and `training.fit`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scheduling._base.arrays import Floats
from scheduling._errors import InputError
from scheduling._instance import Instance, check_instance
from scheduling._models.base import Model, finite_array
from scheduling._models.neural import network, network_v1
from scheduling._models.report import Report, read_report

_LARGEST_WEIGHT = 1e3  # Far above any that training reaches.


class NeuralModel(Model):
    """A job's score is the place that the network picks for it.

    The names of the weights tell the version: only version 1 standardises its features.
    """

    kind = "neural"

    def __init__(
        self, weights: Mapping[str, ArrayLike], losses: ArrayLike = (), report: Report | None = None
    ) -> None:
        if not isinstance(weights, Mapping):
            raise TypeError("weights must map names to arrays")
        design = _design(weights)
        shapes = design.weight_shapes(np.size(weights["in bias"]), design.depth_of(weights))
        if unknown := weights.keys() - shapes.keys():
            raise ValueError(f"the weight {min(unknown)!r} has no place in the network")
        self._weights = {}
        for name, shape in shapes.items():
            values = finite_array(weights[name], shape, f"the weight {name!r}")
            if np.abs(values).max(initial=0) > _LARGEST_WEIGHT:
                raise ValueError(f"the weight {name!r} is out of range")
            self._weights[name] = values.astype(np.float32)
        if self._version == 1 and (self._weights["spread"] <= 0).any():
            raise ValueError("the weight 'spread' must be positive")
        self.losses = finite_array(losses, (None,), "losses")
        self._report = report

    def __repr__(self) -> str:
        return f"NeuralModel({sum(array.size for array in self._weights.values()):,} weights)"

    @property
    def report(self) -> Report | None:
        return self._report

    @property
    def _version(self) -> int:
        return 1 if _design(self._weights) is network_v1 else 2

    @property
    def _bytes_per_job(self) -> int:
        return _design(self._weights).BYTES_PER_JOB

    def scores(self, instance: Instance) -> Floats:
        if len(check_instance(instance)) == 0:
            return np.zeros(0)
        self._check(instance)
        return _design(self._weights).scores(self._weights, instance._ticks)

    def _check(self, instance: Instance) -> None:
        if self._version == 1 and instance._weights_differ:
            raise InputError(
                "this neural model is of version 1, for jobs that all weigh the same: with "
                'weights, use the shipped model, "neural", or one that is trained from it'
            )

    def _perturbed_scores(self, instance: Instance, rng: np.random.Generator) -> Iterator[Floats]:
        self._check(instance)
        return _design(self._weights).draws(self._weights, instance._ticks, rng)

    def _to_json(self) -> dict[str, Any]:
        return {
            "weights": {name: as_lists(array) for name, array in self._weights.items()},
            "losses": self.losses.tolist(),
            "report": self._report and asdict(self._report),
        }

    @classmethod
    def _from_json(cls, fields: dict[str, Any]) -> "NeuralModel":
        return cls(fields["weights"], fields["losses"], read_report(Report, fields["report"]))


def as_lists(array: Any) -> Any:
    """Single-precision numbers for JSON, in the fewest digits that give them back."""
    return np.asarray(array, np.float32).astype(str).astype(np.float64).tolist()


def _design(weights: Mapping[str, object]) -> ModuleType:
    return network_v1 if "centre" in weights or "spread" in weights else network
