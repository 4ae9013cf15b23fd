"""The loss of a model of version 1: the expected cost of its perturbed sort, with no labels."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import perturbopt as po
from scheduling._models.neural.network_v1 import places, shares
from scheduling._models.neural.training.examples_v1 import Example

_SAMPLES = 32
_BLUNDER, _BLUNDER_WEIGHT = 0.3, 0.05  # The first is in units of the loss.
_FREE_LOGIT, _LOGIT_WEIGHT, _SHIFT_WEIGHT = 4.0, 3e-4, 1e-4


def network_loss(key: Array, outputs: Array, example: Example, sigma: Array) -> Array:
    """What training minimises, given the network's outputs for one example."""
    scores = steady_places(outputs, example.view.anchors)
    return (
        expected_sort_cost(key, scores, example, sigma)
        + blunders(outputs, lax.stop_gradient(scores), example)
        + drift(outputs, example.mask)
    )


def expected_sort_cost(key: Array, scores: Array, example: Example, sigma: Array) -> Array:
    """E log(1 + cost above the bound), for noise of `sigma` places on each score."""
    loss = po.expected_cost(po.ranks, cost_and_blame, _SAMPLES, local=True)
    usual = po.ranks(scores, example.mask)
    return loss(key, scores / sigma, example.mask, cost_args=(usual, example))


def steady_places(outputs: Array, anchors: Array) -> Array:
    """`places`, with a gradient in which a far anchor pulls no harder than a near one.

    The true gradient grows with the distance, so that a few long jobs would steer a whole batch.
    """
    scores = places(outputs, anchors, jnp)
    weights = shares(outputs, jnp)
    away = lax.stop_gradient(anchors - (weights * anchors).sum(1, keepdims=True))
    steering = (weights * away / (1 + jnp.abs(away))).sum(1) + outputs[:, -1]
    return lax.stop_gradient(scores - steering) + steering


def blunders(outputs: Array, scores: Array, example: Example) -> Array:
    """Draws a job towards an anchor where it would do much better.

    Noise tries only the nearest places, so it cannot show that a very long job belongs far away.
    """
    usual, index = po.ranks(scores, example.mask), jnp.arange(len(scores))
    others = example.mask & (index != index[:, None])

    def gain_at(anchor: Array) -> Array:
        ranks = 1.0 + (others & (scores < (index + anchor)[:, None])).sum(1)
        return cost_and_blame(usual, ranks, example)[1]

    gains = jax.vmap(gain_at, 1, 1)(example.view.anchors)
    most = gains.max(1, keepdims=True)
    is_best = gains >= most - 1e-6
    # Rounding in XLA may leave a row with none.
    labels = is_best / jnp.maximum(is_best.sum(1, keepdims=True), 1)
    misses = optax.softmax_cross_entropy(outputs[:, :-1], labels)
    return _BLUNDER_WEIGHT * jnp.maximum(most[:, 0] - _BLUNDER, 0) @ misses


def drift(outputs: Array, mask: Array) -> Array:
    """A sort ignores a common shift and a saturated logit, so unchecked they grow without end."""
    excess = jnp.maximum(jnp.abs(outputs[:, :-1]) - _FREE_LOGIT, 0)
    penalties = _LOGIT_WEIGHT * (excess**2).mean(1) + _SHIFT_WEIGHT * outputs[:, -1] ** 2
    return penalties.mean(where=mask)


def cost_and_blame(ranks: Array, usual: Array, example: Example) -> tuple[Array, Array]:
    """An order's loss, and how much of it would go if each job alone went to its `usual` rank.

    That other order does not depend on the job's own noise, so blaming the job for the difference
    keeps the gradient unbiased, and spares it the noise of distant jobs.
    """
    n = len(ranks)
    # Two flat arrays, not one of pairs: XLA then vectorises the loop, which is ten times faster.
    p, r = jnp.zeros((n + 2, 2)).at[ranks.astype(int)].set(jnp.stack([example.p, example.r], 1)).T

    def run_one(state: Any, slot: Any) -> Any:
        t, total, other_t, changes = state
        rank, is_real, near_p, near_r = slot

        def in_other_orders(own: Array, before: Array, here: Array, after: Array) -> Array:
            shifted = jnp.where((ranks <= rank) & (rank < usual), after, here)
            shifted = jnp.where((usual < rank) & (rank <= ranks), before, shifted)
            return jnp.where(rank == usual, own, shifted)

        t = jnp.maximum(t, near_r[1]) + near_p[1]
        other_t = jnp.maximum(other_t, in_other_orders(example.r, *near_r))
        other_t += in_other_orders(example.p, *near_p)
        return (t, total + is_real * t, other_t, changes + is_real * (other_t - t)), None

    near = [(x[:-2], x[1:-1], x[2:]) for x in (p, r)]
    slots = jnp.arange(1.0, n + 1), example.mask.astype(float), *near
    (_, total, _, changes), _ = lax.scan(run_one, (0.0, 0.0, jnp.zeros(n), jnp.zeros(n)), slots)
    loss, others = (jnp.log1p(jnp.maximum(total - example.bound + x, 0)) for x in (0, changes))
    return loss, jnp.where(example.mask, loss - others, 0)
