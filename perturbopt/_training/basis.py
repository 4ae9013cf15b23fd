"""The coordinates in which `fit_linear` works, found on the host in float64."""

from collections.abc import Callable

import numpy as np

from perturbopt._training.devices import Devices
from perturbopt._training.instances import Instances

Blocks = list[tuple[Instances, slice]]


class Basis:
    """The principal axes of the standardised features, less those along which nothing varies.

    A rotation leaves normal noise as it is, so the loss is that of the standardised features.

    Attributes:
        scale: (d,). Each feature's standard deviation. For a constant one, its size, or 1.
        axes: (d, rank), orthonormal.
        lengths: (rank,). The root mean square of the features along each axis.
    """

    def __init__(self, groups: list[Instances], devices: Devices, centre: bool) -> None:
        """With `centre`, the solver ignores a constant added to a row of scores."""
        self._centre, blocks = centre, [(g, block) for g in groups for block in g.blocks()]
        count, self.scale = _count_and_scale(blocks, devices)
        moments = np.zeros((len(self.scale),) * 2)
        for group, block in blocks:
            rows = self._standardised(group, block).reshape(-1, len(self.scale))
            moments += rows.T @ rows
        variances, axes = np.linalg.eigh(devices.gather(moments).sum(0) / count)
        # Below this, a direction is the rounding error of features that are collinear.
        kept = variances > max(1e-10, 1e-14 * variances[-1])
        self.axes, self.lengths = axes[:, kept], np.sqrt(variances[kept])

    def features(self, group: Instances, block: slice) -> np.ndarray:
        return self._standardised(group, block) @ self.axes

    def theta(self, weights: np.ndarray) -> np.ndarray:
        """The weights of the features as given, from those along the axes."""
        return weights @ self.axes.T / self.scale

    def weights(self, theta: np.ndarray) -> np.ndarray:
        return theta * self.scale @ self.axes

    def _standardised(self, group: Instances, block: slice) -> np.ndarray:
        features, present = group.read(block)
        if self._centre:
            count = np.maximum(present.sum(-1), 1)[..., None, None]
            features -= features.sum(-2, keepdims=True) / count
            features[~present] = 0
        return np.divide(features, self.scale, out=features)


def _count_and_scale(blocks: Blocks, devices: Devices) -> tuple[float, np.ndarray]:
    def total(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        rows = (features[present] for features, present in (g.read(b) for g, b in blocks))
        return devices.gather(sum(function(block).sum(0) for block in rows)).sum(0)

    for group, block in blocks:
        group.refuse(~np.isfinite(group.read(block)[0]), block, "features", "are not all finite")
    count = devices.gather(sum(group.present(block).sum() for group, block in blocks)).sum()
    if count == 0:
        raise ValueError("mask is False everywhere, so there is nothing to learn from.")
    mean = total(lambda rows: rows) / count
    deviation = np.sqrt(total(lambda rows: np.square(rows - mean)) / count)
    constant = deviation <= 1e-12 * np.abs(mean)
    return count, np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), deviation)
