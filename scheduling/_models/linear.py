"""The paper's model: a score that is linear in the 27 features."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scheduling._base.arrays import Floats, Ints
from scheduling._features.paper import (
    FEATURE_NAMES,
    by_release,
    columns,
    matrix,
    positions,
    refuse_weights,
)
from scheduling._instance import Instance, check_instance
from scheduling._models.base import Model, finite_array
from scheduling._models.report import CostReport, LinearReport, read_report

# Each feature's weight θ and standard deviation σ, from Table 1 of Parmentier and T'Kindt.
TABLE_1 = (
    (4.05111, 0.28865),
    (-11.3804, 0.28865),
    (-10.1902, 0.28865),
    (1.89904, 0.029879),
    (-21.2383, 0.04374),
    (5440.67, 0.00839),
    (6467.43, 0.00077),
    (5286.99, 0.00856),
    (47.2059, 0.59882),
    (-345.584, 0.00835),
    (47.149, 0.5989),
    (-6733.09, 0.00802),
    (-3879.31, 0.00066),
    (-6555.45, 0.00814),
    (-38.675, 0.03549),
    (8.72219, 0.04948),
    (40.3139, 0.03392),
    (0.84073, 2.86997),
    (206.656, 0.00482),
    (0.12019, 2.86839),
    (87.9963, 0.00473),
    (-31.2398, 0.03438),
    (125.594, 0.28865),
    (162.317, 0.01218),
    (429.349, 0.00878),
    (34.1751, 0.01473),
    (39.6892, 0.03044),
)


class LinearModel(Model):
    """Scores ⟨θ, φ⟩.

    `noise_scale` is the standard deviation of the noise on each weight. With `portable`, the
    features see releases that start at the mean processing time, whatever the clock's origin.
    `converged` and `status` say why the fit stopped, and are None if that is not known. With
    `ties_by_release`, ranks break ties by release and then by length, and not by row.
    """

    kind = "linear"
    feature_names = FEATURE_NAMES
    # Pickles of version 1 lack these.
    ties_by_release = False
    _held_out: LinearReport | None = None

    def __init__(
        self,
        theta: ArrayLike,
        noise_scale: ArrayLike,
        portable: bool,
        losses: ArrayLike = (),
        converged: bool | None = None,
        status: str | None = None,
        *,
        ties_by_release: bool = False,
        held_out: LinearReport | None = None,
    ) -> None:
        self.theta = finite_array(theta, (len(FEATURE_NAMES),), "theta")
        self.noise_scale = finite_array(noise_scale, self.theta.shape, "noise_scale")
        if (self.noise_scale < 0).any():
            raise ValueError("noise_scale must not be negative")
        for name, flag in ("portable", portable), ("ties_by_release", ties_by_release):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be true or false")
        self.portable, self.ties_by_release = portable, ties_by_release
        self.losses = finite_array(losses, (None,), "losses")
        self.converged = converged
        self.status = status
        self._held_out = held_out

    def __repr__(self) -> str:
        return f"LinearModel({len(self.theta)} features)"

    @property
    def report(self) -> str | None:
        if self.status is None or len(self.losses) == 0:
            return self.status
        fit = f"{self.status} The loss went from {self.losses[0]:.6g} to {self.losses[-1]:.6g}."
        return fit if self._held_out is None else f"{fit}\n{self._held_out}"

    @property
    def _version(self) -> int:
        return 2 if self.ties_by_release else 1

    @property
    def _bytes_per_job(self) -> int:
        return 8 * len(FEATURE_NAMES) + 100

    def scores(self, instance: Instance) -> Floats:
        rows, listed = self._listed(check_instance(instance))
        total = np.zeros(len(listed))
        for weight, column in zip(self.theta, columns(listed, self.portable), strict=True):
            total += weight * column
        return total[rows]

    def _perturbed_scores(self, instance: Instance, rng: np.random.Generator) -> Iterator[Floats]:
        yield self.scores(instance)
        rows, listed = self._listed(instance)
        phi = matrix(listed, self.portable)
        while True:
            # Not BLAS, whose threads would compete with those of the search.
            yield np.einsum("jk,k->j", phi, rng.normal(self.theta, self.noise_scale))[rows]

    def _check(self, instance: Instance) -> None:
        refuse_weights(instance, "a linear model is")

    def _listed(self, instance: Instance) -> tuple[Ints | slice, Instance]:
        """Each job's row in the instance that the features see, and that instance."""
        self._check(instance)
        if not self.ties_by_release:
            return slice(None), instance
        jobs, listed = by_release(instance)
        return positions(jobs), listed

    def _to_json(self) -> dict[str, Any]:
        is_from_costs = isinstance(self._held_out, CostReport)
        return {
            "theta": self.theta.tolist(),
            "noise_scale": self.noise_scale.tolist(),
            "portable": self.portable,
            "losses": self.losses.tolist(),
            "converged": self.converged,
            "status": self.status,
            "ties_by_release": self.ties_by_release,
            "report": self._held_out and asdict(self._held_out),
        } | ({"report_against": "cost"} if is_from_costs else {})

    @classmethod
    def _from_json(cls, fields: dict[str, Any]) -> "LinearModel":
        report = CostReport if fields.get("report_against") == "cost" else LinearReport
        return cls(
            theta=fields["theta"],
            noise_scale=fields["noise_scale"],
            portable=fields["portable"],
            losses=fields["losses"],
            converged=fields.get("converged"),
            status=fields.get("status"),
            ties_by_release=fields.get("ties_by_release", False),
            held_out=read_report(report, fields.get("report")),
        )


def published() -> LinearModel:
    """The paper's θ, which was trained with unit noise on the weights of raw features."""
    return LinearModel([theta for theta, _ in TABLE_1], np.ones(len(TABLE_1)), portable=False)
