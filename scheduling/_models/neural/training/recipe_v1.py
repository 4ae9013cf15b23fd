"""How to train a neural model of version 1. Its checkpoints depend on every number here."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scheduling._base.arrays import Floats
from scheduling._instance import Instance
from scheduling._models.neural.network import Weights
from scheduling._models.neural.network_v1 import outputs, weight_shapes
from scheduling._models.neural.training.examples_v1 import Example, by_width, draw_batch, examples
from scheduling._models.neural.training.loss_v1 import network_loss
from scheduling._models.neural.training.recipe import Recipe, default_steps, random_weights

_WIDTH, _DEPTH = 64, 3
_BATCH_JOBS = 1536
_FRESH_RATE, _TUNING_RATE = 2.5e-3, 3e-4
_FRESH_SIGMAS, _TUNING_SIGMAS = (0.5, 0.35), (0.35, 0.35)  # At the first step and the last.


def recipe_v1(
    instances: Iterable[Instance],
    start: Weights | None,
    steps: int | None,
    seed: int,
    rng: np.random.Generator,
) -> Recipe:
    """Go on from `start`, or from random weights."""
    rows = by_width(examples(instances))
    jobs = sum(int(row.mask.sum()) for group in rows for row in group)
    steps = steps or default_steps(jobs / _BATCH_JOBS, start is None)
    rate, sigmas = (_TUNING_RATE, _TUNING_SIGMAS) if start else (_FRESH_RATE, _FRESH_SIGMAS)
    return Recipe(
        start=start or _standardising_weights(rows, rng),
        loss=_loss,
        batch_at=partial(_batch_at, rows, np.geomspace(*sigmas, steps), seed),
        steps=steps,
        rate=rate,
    )


def _loss(key: Array, weights: Weights, row: tuple[Example, Array]) -> Array:
    example, sigma = row
    return network_loss(key, outputs(weights, example.view, jnp), example, sigma)


def _batch_at(rows: list[list[Example]], sigmas: Floats, seed: int, step: int) -> Any:
    """Examples with their noise."""
    batch = draw_batch(rows, _BATCH_JOBS, np.random.default_rng([seed, step]))
    return batch, np.full(len(jax.tree.leaves(batch)[0]), sigmas[step], np.float32)


def _standardising_weights(rows: list[list[Example]], rng: np.random.Generator) -> Weights:
    """A network that standardises the features of `rows`, and blends its anchors about evenly."""
    sample = [row.view.features[row.mask] for group in rows for row in group[:1000]]
    features = np.concatenate(sample, dtype=np.float64)
    return random_weights(weight_shapes(_WIDTH, _DEPTH), rng) | {
        "centre": features.mean(0).astype(np.float32),
        "spread": (features.std(0) + 0.05).astype(np.float32),
    }
