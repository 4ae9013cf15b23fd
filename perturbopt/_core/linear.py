"""A linear model in front of a solver, seen as a solver whose scores are the weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.checks import as_float, as_float_tree, common_dtype
from perturbopt._core.derivatives import first_order_only
from perturbopt._core.facts import Facts
from perturbopt._core.problem import Problem, Solution
from perturbopt._core.types import PyTree, Solver


class LinearProblem:
    """max_y ⟨features @ theta, y⟩ = max_y ⟨theta, featuresᵀ y⟩.

    Attributes:
        items: The solver's own problem, for the scores `features @ theta`.
        weights: The problem whose scores are `theta`.
    """

    def __init__(
        self, solver: Solver, theta: ArrayLike, features: PyTree, args: tuple, kwargs: dict
    ) -> None:
        theta, features = as_linear_model(theta, features)
        self.items = Problem(solver, linear_scores(features, theta), args, kwargs)
        features = jax.tree.map(
            lambda keep, leaf: jnp.where(keep[..., None], leaf, 0), self.items.mask, features
        )
        self._features = first_order_only("linear_fenchel_young_loss in its features", features)

        def solve(theta: Array) -> Solution:
            return self._totals(self.items.solve(linear_scores(self._features, theta)))

        facts = Facts(
            linear=lambda solution: solution.linear, known=lambda solution: solution.known
        )
        self.weights = Problem(solve, theta, (), {}, facts)

    def as_target(self, target: PyTree) -> Solution:
        return self._totals(self.items.as_target(target))

    def _totals(self, solution: Solution) -> Solution:
        totals = jax.tree.map(
            lambda y, leaf: jnp.tensordot(y, leaf, y.ndim, precision=lax.Precision.HIGHEST),
            solution.linear,
            self._features,
        )
        return Solution(jax.tree.reduce(jnp.add, totals), solution.known)


def as_linear_model(theta: ArrayLike, features: PyTree) -> tuple[Array, Any]:
    """Checked weights and features, in their common floating dtype."""
    theta, features = as_float("theta", theta), as_float_tree("features", features)
    leaves = jax.tree.leaves(features)
    for leaf in leaves:
        if theta.ndim != 1 or leaf.shape[-1:] != theta.shape:
            raise ValueError(
                f"theta must have shape (d,) and features (..., d), not {theta.shape} "
                f"and {leaf.shape}."
            )
    dtype = common_dtype((theta, features))
    return theta.astype(dtype), jax.tree.map(lambda leaf: leaf.astype(dtype), features)


def linear_scores(features: PyTree, theta: Array) -> Any:
    # Accelerators round the inputs of a product by default, which would reorder close scores.
    return jax.tree.map(
        lambda leaf: jnp.inner(theta, leaf, precision=lax.Precision.HIGHEST), features
    )
