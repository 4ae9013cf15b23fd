"""The neural model's optimiser: Muon for the hidden matrices, and Adam for the rest."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from scheduling._models.neural.network import Weights

_WEIGHT_DECAY = 0.05


def optimizer(rate: float, steps: int) -> optax.GradientTransformation:
    """A short warm-up to `rate`, then a cosine decay over the `steps`."""
    muon = optax.chain(
        optax.trace(0.95, nesterov=True),
        optax.stateless(lambda updates, _: jax.tree.map(_orthogonal, updates)),
    )
    decay = optax.add_decayed_weights(_WEIGHT_DECAY)
    by_kind = {
        "muon": optax.chain(muon, decay),
        "adam": optax.chain(optax.scale_by_adam(), decay),
        "fixed": optax.set_to_zero(),
    }
    schedule = optax.warmup_cosine_decay_schedule(0, rate, min(50, steps // 10), steps, rate / 100)
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.multi_transform(by_kind, _kinds),
        optax.scale_by_learning_rate(schedule),
    )


def _kinds(weights: Weights) -> dict[str, str]:
    kinds = {name: "muon" if array.ndim == 2 else "adam" for name, array in weights.items()}
    in_version_1 = {"out": "adam", "centre": "fixed", "spread": "fixed"}
    return {name: in_version_1.get(name, kind) for name, kind in kinds.items()}


def _orthogonal(update: Array) -> Array:
    """Nearly equal singular values, by Newton-Schulz steps, and entries of the size of Adam's."""
    if update.shape[0] > update.shape[1]:
        return _orthogonal(update.T).T

    def sharpen(_: int, x: Array) -> Array:
        gram = x @ x.T
        return 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x

    unit = update / (jnp.linalg.norm(update) + 1e-12)
    return 0.2 * update.shape[1] ** 0.5 * lax.fori_loop(0, 5, sharpen, unit)
