"""The best mixture of a solver's outputs, by the fully corrective Frank-Wolfe method.

It maximises ⟨scores, x⟩ + known − strength·‖x‖²/2, where x is the mixture's linear(y). Each
iteration asks the solver for the best vertex along the gradient, and then finds the best mixture of
the vertices in hand. On a polytope this ends after finitely many iterations, as Wolfe's method for
the nearest point does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from perturbopt._core.complaints import doubt_derivative
from perturbopt._core.derivatives import with_derivatives_of
from perturbopt._core.problem import Problem, finite, flat
from perturbopt._core.types import PyTree, Tree
from perturbopt._core.whole_batch import while_anywhere
from perturbopt._layers.active_set import (
    ActiveSet,
    Goal,
    fresh_duals,
    only,
    product,
    settled,
    slopes,
    with_vertex,
)

# The duals are computed afresh after this many iterations.
_REFRESH = 32
# A gap within this many times its own rounding error may be that error alone.
_NEAR_ROUNDING = 256
# A probe tilts the gradient by this many of its rounding errors. That may leave the face, so each
# probe that fails is followed by a finer one, until this many have failed in a row.
_TILT = 1024
_PROBES = 3
# However few the iterations, the derivatives have room for a face of this many dimensions.
_FACE = 256
# A variable is lost if it moves by less than this many rounding errors of the largest.
_SMALLEST = 640


class Mixture(NamedTuple):
    """The solver's outputs, stacked, and their weights."""

    outputs: PyTree
    weights: Array

    def mean(self, read: Callable[[PyTree], Tree]) -> Tree:
        """The weighted mean of floating arrays. An entry on which all agree keeps its value."""
        weights = self.weights
        heaviest = jnp.arange(len(weights)) == jnp.argmax(weights)

        def mean(leaf: Array) -> Array:
            rows = leaf.reshape(len(leaf), leaf[0].size)
            base = jnp.where(heaviest[:, None], rows, 0).sum(0)
            mixed = base + product(weights.astype(leaf.dtype), rows - base[None])
            return mixed.reshape(leaf.shape[1:])

        return jax.tree.map(mean, jax.vmap(read)(self.outputs))


class Maximum(NamedTuple):
    """The result of a search.

    Attributes:
        mixture: The best mixture.
        face: The same with the outputs that tie with it. Its weights carry the derivatives.
        gap: Bounds how far the objective is below its maximum. It is 0 if rounding hides that.
    """

    mixture: Mixture
    face: Mixture
    gap: Array

    def mean(self, read: Callable[[PyTree], Tree]) -> Tree:
        """Under `jit`, the face is found only if a derivative is taken."""
        return jax.tree.map(with_derivatives_of, self.mixture.mean(read), self.face.mean(read))


class _Vertex(NamedTuple):
    output: PyTree
    linear: Array
    known: Array


class _Search(NamedTuple):
    mixture: ActiveSet
    outputs: PyTree
    spans: Array  # How far each variable has been from its value in the first vertex.
    gap: Array
    slack: Array  # How many times its rounding error the gap may be.
    pending: Array
    iterations: Array
    misses: Array  # The probes for a tied vertex that have failed in a row.


def best_mixture(
    problem: Problem, strength: Array, max_iterations: int, tolerance: float
) -> Maximum:
    """The maximiser, with the derivatives that it has while its vertices stay the same."""

    def read(output: PyTree) -> _Vertex:
        solution = problem.read(output)
        return _Vertex(output, flat(problem.masked(solution.linear)), solution.known)

    def solve(direction: Array) -> _Vertex:
        return lax.stop_gradient(read(problem.raw_output(unflatten(direction))))

    def iterate(search: _Search) -> _Search:
        vertex = solve(_level_gradient(goal, search.mixture))
        search = _advance(search, goal, vertex, jnp.asarray(tolerance, problem.dtype))
        spans = jnp.maximum(search.spans, abs(vertex.linear - first.linear))
        return search._replace(iterations=search.iterations + 1, spans=spans)

    def probe(search: _Search) -> _Search:
        return _widen(search, goal, solve(_tilted_gradient(search, goal)))

    scores = flat(problem.scores)
    _, unflatten = ravel_pytree(jax.tree.map(lambda s: s.astype(problem.dtype), problem.scores))
    first = solve(scores)
    goal = lax.stop_gradient(Goal(scores, strength))
    search = _start(first, min(scores.size, max_iterations) + 1)
    search = while_anywhere(lambda s: s.pending & (s.iterations < max_iterations), iterate, search)
    search = search._replace(gap=_honest_gap(search, goal, first.linear))
    # The derivatives need the whole face. Fewer vertices may give the point, above all at ties.
    room = min(scores.size, max(max_iterations, _FACE)) + 1
    face = _with_slots(search, room)._replace(pending=search.gap == 0)
    face = while_anywhere(lambda s: s.pending, probe, face)
    weights = _weights(face.mixture, finite(scores), strength, jax.vmap(read)(face.outputs))
    if room <= scores.size:
        message = (
            f"The derivative of the Frank-Wolfe search needs {room} or more tied solutions, and "
            "has no room for more. Under `jit` or `vmap` it is NaN. Raise max_iterations."
        )
        weights = doubt_derivative(weights, face.mixture.active.all() & (search.gap == 0), message)
    best = Mixture(search.outputs, search.mixture.weights)
    return Maximum(best, Mixture(face.outputs, weights), search.gap)


def _with_slots(search: _Search, slots: int) -> _Search:
    def pad(mode: str, leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, slots - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode)

    if slots == len(search.mixture.weights):
        return search
    return search._replace(
        mixture=jax.tree.map(partial(pad, "constant"), search.mixture),
        outputs=jax.tree.map(partial(pad, "edge"), search.outputs),
    )


def _start(first: _Vertex, slots: int) -> _Search:
    return _Search(
        mixture=only(first.linear, first.known, slots),
        outputs=jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), first.output),
        spans=jnp.zeros_like(first.linear),
        gap=jnp.zeros_like(first.known),
        slack=jnp.ones_like(first.known),
        pending=jnp.array(True),
        iterations=jnp.zeros((), jnp.int32),
        misses=jnp.zeros((), jnp.int32),
    )


_level_gradient = jax.jit(Goal.level_gradient)


@jax.jit
def _advance(search: _Search, goal: Goal, vertex: _Vertex, tolerance: Array) -> _Search:
    """Stop if the vertex offers no gain. Otherwise, take it in."""
    before = search.mixture
    gap, rounding = _assess(before, goal, vertex)
    gap = jnp.where(gap <= search.slack * rounding, 0, gap)
    pending = search.pending & (gap > tolerance)
    is_due = search.iterations % _REFRESH == _REFRESH - 1
    duals = lax.cond(is_due, fresh_duals, lambda mixture: mixture.duals, before)
    mixture = before._replace(duals=duals)
    mixture, slot = with_vertex(mixture, vertex.linear, vertex.known, pending, pending)
    mixture = settled(mixture, goal, search.pending)
    stalls = (mixture.active.sum() <= before.active.sum()) & (gap <= _NEAR_ROUNDING * rounding)
    return search._replace(
        mixture=mixture,
        outputs=_store(search.outputs, slot, vertex.output),
        gap=jnp.where(search.pending, gap, search.gap),
        slack=search.slack * (1 + stalls.astype(gap.dtype) / 4),
        pending=pending,
    )


@jax.jit
def _honest_gap(search: _Search, goal: Goal, first: Array) -> Array:
    """The gap, which is never 0 if a variable is so small that the others' rounding hides it."""
    eps, mixture = jnp.finfo(first.dtype).eps, search.mixture
    largest = jnp.where(mixture.active[:, None], abs(mixture.edges), 0).max(initial=0)
    # Smaller moves still are the noise of a solver that works to a tolerance.
    moves = search.spans > 16 * eps * abs(first) + 1e-12 * largest
    is_lost = (moves & (search.spans < _SMALLEST * eps * largest)).any()
    return jnp.where(is_lost, jnp.fmax(search.gap, eps * goal.strength * largest**2), search.gap)


@jax.jit
def _tilted_gradient(search: _Search, goal: Goal) -> Array:
    """The gradient, turned a little, so that ties go to vertices outside the affine hull."""
    mixture, dtype = search.mixture, goal.scores.dtype
    # A new direction for each probe, as good as random, and far quicker to compile.
    phases = np.random.default_rng(0).uniform(0, 1000, len(goal.scores)).astype(dtype)
    turn = mixture.active.sum().astype(dtype) + search.misses.astype(dtype) / _PROBES
    _, tilt = mixture.across(jnp.sin(turn * phases))
    # A huge score on a variable that stays put, such as a penalty, must not set the scale.
    varies = (mixture.duals != 0).any(0) | (mixture.active.sum() == 1)
    rounding = jnp.finfo(dtype).eps * _size_of_gradient(mixture, goal).max(initial=0, where=varies)
    angle = _TILT * 0.125 ** search.misses.astype(dtype)
    return goal.level_gradient(mixture) + angle * rounding * tilt


@jax.jit
def _widen(search: _Search, goal: Goal, vertex: _Vertex) -> _Search:
    """Take in the vertex, with a weight of 0, if it is as good as those in hand."""
    gap, rounding = _assess(search.mixture, goal, vertex)
    ties = search.pending & (gap >= -4 * search.slack * rounding)
    mixture, slot = with_vertex(search.mixture, vertex.linear, vertex.known, ties, jnp.array(False))
    misses = (search.misses + 1) * (~slot.any()).astype(jnp.int32)
    return search._replace(
        mixture=mixture,
        outputs=_store(search.outputs, slot, vertex.output),
        pending=search.pending & (misses < _PROBES),
        misses=misses,
    )


def _assess(mixture: ActiveSet, goal: Goal, vertex: _Vertex) -> tuple[Array, Array]:
    """The objective's slope towards a vertex, and the rounding error of that slope."""
    gap = slopes(mixture, goal.level_gradient(mixture), vertex.linear[None], vertex.known[None])[0]
    reach = abs(vertex.linear - mixture.point) + product(mixture.weights, abs(mixture.edges))
    # An error of the gradient counts only across the affine hull, since it is level along that.
    rest = abs(mixture.across(vertex.linear - mixture.point)[1])
    terms = _size_of_gradient(mixture, goal) * rest + abs(finite(goal.gradient(mixture))) * reach
    largest = jnp.maximum(terms.max(initial=0), jnp.finfo(gap.dtype).tiny)
    known = abs(vertex.known) + product(mixture.weights, abs(mixture.known))
    return gap, jnp.finfo(gap.dtype).eps * (largest * jnp.linalg.norm(terms / largest) + known)


def _size_of_gradient(mixture: ActiveSet, goal: Goal) -> Array:
    return abs(finite(goal.scores)) + goal.strength * product(
        mixture.weights, abs(mixture.vertices)
    )


def _store(outputs: PyTree, slot: Array, output: PyTree) -> PyTree:
    return jax.tree.map(
        lambda old, new: jnp.where(jnp.expand_dims(slot, range(1, old.ndim)), new[None], old),
        outputs,
        output,
    )


@jax.jit
def _weights(mixture: ActiveSet, scores: Array, strength: Array, vertices: _Vertex) -> Array:
    """The weights as a function of the objective: one Newton step from the maximum, worth 0."""
    point = product(mixture.weights, vertices.linear)
    edges = vertices.linear - lax.stop_gradient(point)[None]
    rises = product(edges, scores - strength * point) + vertices.known
    duals = fresh_duals(mixture)
    moved = (
        mixture.weights
        + product(duals, product(rises - lax.stop_gradient(rises), duals)) / strength
    )
    return with_derivatives_of(mixture.weights, moved)
