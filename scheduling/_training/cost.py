"""A linear score from costs alone: no order is given, and none is searched for."""

from collections.abc import Sequence

import jax
import numpy as np

import perturbopt as po
from scheduling._base.arrays import Floats, Ints
from scheduling._features.paper import portable_features
from scheduling._instance import Instance
from scheduling._kernels.cost import cost
from scheduling._kernels.local_search import local_search, rdi
from scheduling._models.linear import LinearModel

# All three were chosen on generated instances.
_REPAIR_WEIGHT = 10  # IMLH's gaps are several times smaller than PMLH's.
_MOST_REPAIRED = 150  # Jobs. With more, the repairs would take most of the time.
# Beside itMLH's unit noise on the weights of the standardised features. More noise gains a little
# on small instances, and makes the repairs of large ones far slower.
_SCORE_SPREAD = 20

_GO_ON = np.zeros(1, np.int64)


def fit_cost_model(
    instances: Sequence[Instance],
    *,
    seed: int = 0,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> LinearModel:
    """Minimise the gaps of PMLH and IMLH, on instances that list their jobs by release."""
    features = [portable_features(instance) for instance in instances]
    spreads = np.concatenate(features).std(0)
    for phi in features:
        phi -= phi.mean(0)  # The sort is the same, and single precision goes further.
    fit = po.fit_linear(
        po.from_numpy(_gaps, batched=True, output_shape=(2,)),
        features,
        key=jax.random.key(np.random.default_rng(seed).integers(2**31)),
        cost=lambda gaps: gaps[0] + _REPAIR_WEIGHT * gaps[1],
        solver_args=(
            [instance._ticks.p for instance in instances],
            [instance._ticks.r for instance in instances],
            np.array([[instance._srpt.bound] for instance in instances]),
        ),
        tolerance=0.05,  # Going on would double the time, and gain less than seeds differ.
        devices=devices,
        progress=progress,
    )
    spread = np.mean([(phi @ fit.theta).std() for phi in features])
    return LinearModel(
        fit.theta * (_SCORE_SPREAD / spread if spread else 0),
        1 / np.where(spreads > 1e-12, spreads, np.inf),
        portable=True,
        losses=fit.losses,
        converged=bool(fit.converged),
        status=fit.status,
        ties_by_release=True,
    )


def _gaps(scores: Floats, p: Ints, r: Ints, bound: Ints, mask: np.ndarray | None = None) -> Floats:
    """(rows, 2): the % above the bound of each row's sort, and of its repair if it gets one."""
    mask = np.ones(scores.shape, bool) if mask is None else mask
    order = np.where(mask, scores, np.inf).argsort()
    p, r = (np.take_along_axis(times, order, 1).astype(np.int64) for times in (p, r))
    sizes, places = mask.sum(1), np.arange(scores.shape[1])
    work = p.cumsum(1)
    ends = work + np.maximum.accumulate(r - work + p, axis=1)
    costs = np.column_stack([ends.sum(1, where=places < sizes[:, None]), bound])
    for row in np.flatnonzero(sizes <= _MOST_REPAIRED):
        jobs, by_score = (p[row, : sizes[row]], r[row, : sizes[row]]), places[: sizes[row]]
        repaired = rdi(*jobs, local_search(*jobs, by_score, _GO_ON), by_score, _GO_ON)
        costs[row, 1] = cost(*jobs, repaired)
    return 100 * ((costs - bound) / np.maximum(bound, 1))
