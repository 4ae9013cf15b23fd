"""Derivatives in what the known part of an objective depends on, such as prices.

A solution is piecewise constant in the prices, as it is in the scores, and a layer smooths it in
the scores alone. But if known(y) is ⟨c, y⟩ plus a constant, a change of c is one of the scores.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from perturbopt._core.checks import as_real
from perturbopt._core.complaints import doubt_derivative
from perturbopt._core.facts import equations
from perturbopt._core.problem import Problem, subtract, total
from perturbopt._core.types import PyTree

_FLAT = {"ceil", "floor", "round", "sign", "stop_gradient"}


def known_in_scores(problem: Problem) -> Problem | None:
    """The same problem, with the derivatives of c in its scores. None if there is no such c."""
    known = problem.facts.known
    if known is None or problem.facts.linear is not None:
        return None
    zeros = jax.tree.map(jnp.zeros_like, lax.stop_gradient(problem.scores))
    slope = _slope(known, zeros)
    if slope is None:
        return None
    held = lax.stop_gradient(slope)

    def held_known(y: PyTree) -> Array:
        change = jax.tree.map(lambda c, y: c * (y - lax.stop_gradient(y)).astype(c.dtype), held, y)
        return lax.stop_gradient(as_real("known(y)", known(y))).astype(problem.dtype) + total(
            change
        )

    moved = problem.at(jax.tree.map(jnp.add, problem.scores, subtract(slope, held)))
    moved.facts = dataclasses.replace(problem.facts, known=held_known)
    return moved


def through_known(problem: Problem, name: str, is_additive: bool = True) -> Problem:
    """`known_in_scores`, for additive noise or none. Failing that, a derivative in c warns."""
    if problem.facts.known is None:
        return problem
    moved = known_in_scores(problem) if is_additive else None
    if moved is not None:
        return moved
    output = jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), problem.output_shape())
    message = (
        f"{name} gives no gradient to what known(y) depends on, unless known(y) is linear in y, y "
        "is shaped like the scores, and any noise is additive. Make what is learned a part of the "
        "scores, which may be a pytree, or hold it fixed with `jax.lax.stop_gradient`."
    )
    doubt_derivative(problem.read(output).known, None, message)
    return problem


def _slope(known: Callable, zeros: PyTree) -> PyTree | None:
    """c, if known(y) is linear. JAX would transpose a step function too, as if it were 0."""
    for step in equations(jax.make_jaxpr(known)(zeros)):
        dtypes = (getattr(result.aval, "dtype", bool) for result in step.outvars)
        are_floats = (jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)
        if step.primitive.name in _FLAT or "callback" in step.primitive.name or not all(are_floats):
            return None
    try:
        return jax.linear_transpose(known, zeros)(jnp.ones_like(known(zeros)))[0]
    except Exception:  # JAX has no one error for a function that is not linear.
        return None
