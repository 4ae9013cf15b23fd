"""Carrying a change between the scores' space and that of a solver's output, where they differ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from perturbopt._core.checks import count_entries
from perturbopt._core.complaints import warn
from perturbopt._core.problem import Problem, total
from perturbopt._core.sharding import varying_like
from perturbopt._core.types import PyTree

_MOST_ITERATIONS = 48


def least_change(problem: Problem, output: PyTree, change: PyTree) -> PyTree:
    """The least change of the floating `output` that moves linear(y) by `change`.

    With A the Jacobian of `linear`, that is Aᵀ(AAᵀ)⁺·change.
    """
    if problem.facts.linear is None:
        return change
    output = lax.stop_gradient(output)
    if problem.facts.least_change is not None:
        return problem.facts.least_change(output, change)
    _, forward = jax.linearize(lambda y: problem.read(y).linear, output)
    backward = jax.linear_transpose(forward, output)

    def normal(weights: PyTree) -> PyTree:
        return forward(*backward(weights))

    def in_range(_: Callable, weights: PyTree) -> PyTree:
        return _conjugate_gradients(normal, weights)

    def anywhere(_: Callable, weights: PyTree) -> PyTree:
        """Squaring keeps the system consistent if A lacks full rank, but costs precision."""
        return _conjugate_gradients(lambda x: normal(normal(x)), normal(weights))

    # A gradient reaches the transposed system through A, and so lies in its range.
    return backward(lax.custom_linear_solve(normal, change, anywhere, in_range))[0]


def in_scores(problem: Problem, output: PyTree, gradient: PyTree) -> PyTree:
    """The h for which ⟨h, linear(y)⟩ is nearest to ⟨gradient, y⟩."""
    if problem.facts.linear is None:
        return gradient
    zeros = jax.tree.map(jnp.zeros_like, lax.stop_gradient(problem.scores))
    return jax.vjp(lambda change: least_change(problem, output, change), zeros)[1](gradient)[0]


def check_passage(name: str, problem: Problem, output: PyTree) -> None:
    """Complain if a gradient in the floating `output` cannot reach the scores whole."""
    if problem.facts.linear is None:
        return
    remedy = (
        f"Use `perturbed`, or if the loss depends on linear(y) alone, give `{name}` a function "
        "that returns linear(y)."
    )
    if not _is_differentiable(problem, output):
        raise TypeError(f"{name} needs linear(y) to be differentiable in y. {remedy}")
    if count_entries(output) > count_entries(problem.scores):
        warn(
            f"The solver's output has more entries than the scores, and {name} passes back only "
            f"the part of a gradient that acts through linear(y), which may be none. {remedy}"
        )


def may_hide_changes(problem: Problem, output: PyTree) -> bool:
    """Whether a mean of outputs may move while the mean of their linear(y) stays as it is."""
    if problem.facts.linear is None:
        return False
    is_larger = count_entries(output) > count_entries(problem.scores)
    return is_larger or not _is_differentiable(problem, problem.as_floats(output))


def _conjugate_gradients(multiply: Callable, wanted: PyTree) -> PyTree:
    """The x for which `multiply(x)` is `wanted`.

    JAX's own has a `while_loop`, which under `vmap` fails in `checkify` and explicit sharding.
    """

    def inner(a: PyTree, b: PyTree) -> Array:
        return total(jax.tree.map(jnp.multiply, a, b))

    def plus(a: PyTree, factor: Array, b: PyTree) -> PyTree:
        return jax.tree.map(lambda x, y: x + factor.astype(x.dtype) * y, a, b)

    def iterate(_: Array, state: tuple) -> tuple:
        x, residual, direction = state
        image, size = multiply(direction), inner(residual, residual)
        done = size <= 1e-13 * inner(wanted, wanted)
        step = jnp.where(done, 0, size / jnp.where(done, 1, inner(direction, image)))
        residual = plus(residual, -step, image)
        turn = jnp.where(done, 0, inner(residual, residual) / jnp.where(done, 1, size))
        return plus(x, step, direction), residual, plus(residual, turn, direction)

    start = varying_like((jax.tree.map(jnp.zeros_like, wanted), wanted, wanted), multiply(wanted))
    return lax.fori_loop(0, min(2 * count_entries(wanted), _MOST_ITERATIONS), iterate, start)[0]


def _is_differentiable(problem: Problem, output: PyTree) -> bool:
    reached = []

    @jax.custom_jvp
    def probe(linear: Array) -> Array:
        return linear

    @probe.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        reached.append(True)  # JAX skips this rule if it knows that the tangent is 0.
        return primals[0], tangents[0]

    try:
        jax.eval_shape(lambda y: jax.jvp(lambda y: probe(problem.read(y).linear), [y], [y]), output)
    except (TypeError, IndexError):  # y holds indices.
        return False
    return bool(reached)
