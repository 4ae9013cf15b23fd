"""The paper's learning problem: a linear score whose sort imitates good orders."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import perturbopt as po
from scheduling._base.arrays import Ints
from scheduling._features.paper import FEATURE_NAMES, by_release, portable_features, positions
from scheduling._instance import Instance
from scheduling._kernels.cost import cost
from scheduling._kernels.sorting import order_ticks
from scheduling._models import load
from scheduling._models.held_out import gaps, split
from scheduling._models.linear import LinearModel
from scheduling._models.report import CostReport, LinearReport
from scheduling._solving.label import TRAINING_MEMORY, label
from scheduling._training.cost import fit_cost_model

_WIDEST_ROW = 512


def train_linear_model(
    instances: Sequence[Instance],
    orders: Sequence[Ints] | None,
    *,
    shipped: str,
    seed: int,
    num_samples: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool,
) -> LinearModel:
    """A model like the `shipped` "linear" or "cost", with its cost on held-out instances.

    The rows' order has no say in it.
    """
    held_out, training = map(np.sort, split(len(instances), np.random.default_rng(seed)))
    jobs, listed = zip(*(by_release(instances[index]) for index in training), strict=True)
    if shipped == "cost":
        model = fit_cost_model(listed, seed=seed, devices=devices, progress=progress)
    else:
        if orders is None:
            labels = label(listed, memory_limit=TRAINING_MEMORY, progress=progress)
            targets = [result.order for result in labels]
        else:
            targets = [positions(rows)[orders[i]] for rows, i in zip(jobs, training, strict=True)]
        model = fit_linear_model(
            listed,
            list(map(settle_ties, listed, targets)),
            seed=seed,
            num_samples=num_samples,
            devices=devices,
            progress=progress,
        )
        model.ties_by_release = True
    *costs, _ = gaps([instances[index] for index in held_out], load.shipped(shipped), model)
    report = CostReport if shipped == "cost" else LinearReport
    model._held_out = report(len(training), len(held_out), *costs)
    return model


def settle_ties(listed: Instance, order: Ints) -> Ints:
    """`order` with the jobs of each length by release, for an instance that lists them so.

    A search picks among waiting jobs of one length by chance, which no model can learn. An order
    whose cost this would change has chosen on purpose, and is kept.
    """
    p, r = listed._ticks.p, listed._ticks.r
    settled = np.empty_like(order)
    settled[order_ticks(p[order])] = order_ticks(p)
    return settled if cost(p, r, settled) == cost(p, r, order) else order


def fit_linear_model(
    instances: Sequence[Instance],
    orders: Sequence[Ints],
    *,
    seed: int = 0,
    num_samples: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> LinearModel:
    """The paper's fit, on all the instances as they are listed: the Fenchel-Young loss of the sort,
    with the noise on θ."""
    rng = np.random.default_rng(seed)
    groups = [list(_deal(len(order), rng)) for order in orders]
    rows = [places for group in groups for places in group]
    shape = len(rows), max(map(len, rows))
    features = np.zeros((*shape, len(FEATURE_NAMES)), np.float32)
    targets = np.zeros(shape, np.float32)
    row = 0
    for instance, order, group in zip(instances, orders, groups, strict=True):
        phi = portable_features(instance)
        for places in group:
            features[row, : len(places)] = phi[order[places]]
            targets[row, : len(places)] = np.arange(1, len(places) + 1)
            row += 1
    fit = po.fit_linear(
        po.ranks,
        features,
        targets,
        key=jax.random.key(rng.integers(2**31)),
        mask=targets > 0,
        num_samples=num_samples,
        devices=devices,
        progress=progress,
    )
    return LinearModel(
        fit.theta,
        fit.noise_scale,
        portable=True,
        losses=fit.losses,
        converged=bool(fit.converged),
        status=fit.status,
    )


def _deal(n: int, rng: np.random.Generator) -> Iterator[Ints]:
    """The places 0 to n − 1, dealt at random into rows if they are too many for one.

    The loss is a sum over pairs of jobs, so this samples its terms, and bounds both the quadratic
    work and the padding that one large instance forces on the others.
    """
    places = rng.permutation(n) if n > _WIDEST_ROW else np.arange(n)
    return map(np.sort, np.array_split(places, math.ceil(n / _WIDEST_ROW)))
