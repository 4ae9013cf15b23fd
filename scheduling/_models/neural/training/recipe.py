"""How to train a neural model: rank the rules in each stretch as their costs do."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import perturbopt as po
from scheduling._base.arrays import Floats
from scheduling._instance import Instance
from scheduling._kernels.foresight import RULES
from scheduling._models.neural.network import Weights, votes, weight_shapes
from scheduling._models.neural.training.examples import Stretches, stretches

WIDTH, DEPTH = 48, 2
BATCH = 128
FRESH_RATE, TUNING_RATE = 3e-3, 3e-4

_PAIRS = np.transpose(np.triu_indices(len(RULES), 1))


class Recipe(NamedTuple):
    """What `perturbopt.train` needs."""

    start: Weights
    loss: Callable[[Array, Weights, Any], Array]
    batch_at: Callable[[int], Any]  # It depends on the step alone, so a run can resume anywhere.
    steps: int
    rate: float


def recipe(
    instances: Iterable[Instance],
    start: Weights | None,
    steps: int | None,
    seed: int,
    rng: np.random.Generator,
) -> Recipe:
    """Go on from `start`, or from random weights."""
    examples = stretches(instances, rng)
    return Recipe(
        start=start or random_weights(weight_shapes(WIDTH, DEPTH), rng),
        loss=loss,
        batch_at=partial(batch_at, examples, examples.stake.cumsum(dtype=np.float64), seed),
        steps=steps or default_steps(len(examples.stake) / BATCH, start is None),
        rate=TUNING_RATE if start else FRESH_RATE,
    )


def loss(key: Array, weights: Weights, stretch: Stretches) -> Array:
    totals = votes(weights, stretch.features.astype(jnp.float32), jnp) @ stretch.says
    return ranking_loss(totals, jnp.asarray(stretch.costs))


def ranking_loss(totals: Array, costs: Array) -> Array:
    """The Fenchel-Young loss of each pair of rules' order, times the cost of getting it wrong.

    It is convex, and of two rules it favours the one of lower mean cost, not the one that wins
    more often. So a small chance of a blunder outweighs a likely small gain.
    """
    lead = costs[_PAIRS[:, 1]] - costs[_PAIRS[:, 0]]
    targets = jnp.where(lead[:, None] > 0, jnp.array([2.0, 1.0]), jnp.array([1.0, 2.0]))
    return jnp.abs(lead) @ jax.vmap(po.gaussian_ranks_loss)(totals[_PAIRS], targets)


def batch_at(examples: Stretches, stakes_so_far: Floats, seed: int, step: int) -> Stretches:
    """Stretches drawn in proportion to their stakes."""
    draws = np.random.default_rng([seed, step]).random(BATCH) * stakes_so_far[-1]
    rows = stakes_so_far.searchsorted(draws)
    return Stretches._make(column[rows] for column in examples)


def random_weights(shapes: dict[str, tuple[int, ...]], rng: np.random.Generator) -> Weights:
    """Random matrices, and vectors of 0. With no votes cast, the base rule wins every stretch."""
    gains = {"mix": 1.4, "add": 0.5, "out": 0.01}
    weights = {
        name: rng.normal(0, gains.get(name.split()[0], 1) / shape[0] ** 0.5, shape)
        if len(shape) == 2
        else np.zeros(shape)
        for name, shape in shapes.items()
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def default_steps(batches: float, from_scratch: bool) -> int:
    """A number of passes over the data, so that a few instances are not learned by heart."""
    least, most = (300, 5000) if from_scratch else (20, 2000)
    return int(np.clip(20 * batches, least, most))
