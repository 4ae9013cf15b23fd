"""What the solvers on the device share."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from perturbopt._core.checks import as_float
from perturbopt._core.problem import finite
from perturbopt._core.types import Tree
from perturbopt._core.whole_batch import anywhere

Given: TypeAlias = Array | np.ndarray


def closed_where_absent(scores: Given, mask: Array | None) -> Array:
    scores = as_float("scores", scores)
    return scores if mask is None else jnp.where(mask, scores, -jnp.inf)


def summable(scores: Array) -> Array:
    """The scores, scaled down if a fill near the largest float would make a sum overflow."""
    is_huge = abs(finite(scores)).max(initial=0) > jnp.finfo(scores.dtype).max * 2.0**-24
    return jnp.where(is_huge, scores * 2.0**-24, scores)


def as_solution(chosen: Array, scores: Array, exists: Array | bool = True) -> tuple[Array]:
    """0 and 1, or all NaN if there is no solution, or if a score is NaN or +∞."""
    is_sound = exists & (scores < jnp.inf).all()
    return (jnp.where(is_sound, chosen.astype(scores.dtype), jnp.nan),)


def repeat(step: Callable[[Tree], tuple[Tree, Array]], state: Tree) -> Tree:
    """Take steps until one says that it has changed nothing, in any instance of a batch."""

    def body(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        state, changed = step(carry[0])
        return state, anywhere(changed)

    return lax.while_loop(lambda carry: carry[1], body, (state, jnp.bool_(True)))[0]
