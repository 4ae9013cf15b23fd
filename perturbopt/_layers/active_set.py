"""A point as a mixture of affinely independent vertices, and its best move within their hull.

The objective is ⟨scores, x⟩ + ⟨weights, known⟩ − strength·‖x‖²/2, for x = Σ_k weights_k·vertices_k.
Given the gradients of the barycentric coordinates, every step is a few matrix-vector products.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from perturbopt._core.problem import finite
from perturbopt._core.whole_batch import while_anywhere

# Accelerators round the inputs of a product by default.
product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class ActiveSet(NamedTuple):
    """A fixed number of slots, of which some hold a vertex.

    Attributes:
        vertices: (slots, d).
        known: (slots,). The part of each vertex's objective that is not linear in it.
        weights: (slots,). They sum to 1.
        duals: (slots, d). A move m within the vertices' affine hull changes the weights by duals·m.
        active: (slots,). The other slots have weights and duals of 0.
    """

    vertices: Array
    known: Array
    weights: Array
    duals: Array
    active: Array

    @property
    def point(self) -> Array:
        return product(self.weights, self.vertices)

    @property
    def edges(self) -> Array:
        """The vertices as seen from the point. Sums of these keep their precision."""
        return self.vertices - self.point[None]

    def across(self, move: Array) -> tuple[Array, Array]:
        """A move, as a change of the weights and the rest, at right angles to the affine hull."""
        edges, change = self.edges, product(self.duals, move)
        change += product(self.duals, move - product(change, edges))  # Mends rounding.
        return change, move - product(change, edges)


class Goal(NamedTuple):
    scores: Array
    strength: Array

    def gradient(self, mixture: ActiveSet) -> Array:
        return self.scores - self.strength * mixture.point

    def level_gradient(self, mixture: ActiveSet) -> Array:
        """The gradient at the best point of the affine hull, where the vertices in hand all tie.

        The point itself is rounded, and in a large variable that can outweigh all of a small one.
        """
        gradient = self.gradient(mixture)
        within = slopes(mixture, gradient, mixture.vertices, mixture.known)
        return gradient - product(jnp.where(mixture.active, within, 0), mixture.duals)


def slopes(mixture: ActiveSet, gradient: Array, vertices: Array, known: Array) -> Array:
    """The objective's slope towards each of these vertices."""
    # An infinite score has the same total in every vertex that the solver returns.
    gradient, point = finite(gradient), mixture.point[None]
    own = product(mixture.edges, gradient) + mixture.known
    return product(vertices - point, gradient) + known - product(mixture.weights, own)


def only(vertex: Array, known: Array, slots: int) -> ActiveSet:
    """The set of one vertex."""
    first, vertices = jnp.arange(slots) == 0, lax.broadcast(vertex, (slots,))
    return ActiveSet(
        vertices=vertices,
        known=lax.broadcast(known, (slots,)),
        weights=first.astype(vertex.dtype),
        duals=jnp.zeros_like(vertices),
        active=first,
    )


def with_vertex(
    mixture: ActiveSet, vertex: Array, own_known: Array, wanted: Array, may_replace: Array
) -> tuple[ActiveSet, Array]:
    """The set with one more vertex, if `wanted`, and the slot that it took, as a one-hot mask.

    A vertex in the affine hull of the others can only take the place of one, at the same point.
    That is a gain only if its known part is above theirs.
    """
    vertices, known, weights, duals, active = mixture
    change, rest = mixture.across(vertex - mixture.point)
    coordinates, eps = weights + change, jnp.finfo(vertex.dtype).eps
    reach = product(weights, abs(vertices)) + product(abs(change), abs(mixture.edges)) + abs(vertex)
    noise = eps * jnp.linalg.norm(reach)
    is_new = (jnp.linalg.norm(rest) > 32 * noise) & ~active.all()

    falling = active & (coordinates > 1e3 * eps * coordinates.max())
    room = jnp.where(falling, weights / jnp.where(falling, coordinates, 1), jnp.inf)
    gains = product(coordinates, own_known - known) > 0
    replaces = wanted & may_replace & ~is_new & gains & falling.any()
    slot = jnp.arange(len(active)) == jnp.where(is_new, jnp.argmin(active), jnp.argmin(room))
    slot &= (wanted & is_new) | replaces

    share = jnp.where(replaces, room.min(), 0)
    chosen = slot.astype(vertex.dtype)
    dual = jnp.where(is_new, rest, product(chosen, duals))
    size = jnp.where(is_new, product(rest, rest), product(chosen, coordinates))
    dual = jnp.where(slot.any(), dual / jnp.where(slot.any(), size, 1), 0)
    return ActiveSet(
        vertices=jnp.where(slot[:, None], vertex[None], vertices),
        known=jnp.where(slot, own_known, known),
        weights=jnp.where(slot, share, jnp.maximum(weights - share * coordinates, 0)),
        duals=jnp.where(slot[:, None], dual[None], duals - jnp.outer(coordinates, dual)),
        active=active | slot,
    ), slot


def settled(mixture: ActiveSet, goal: Goal, wanted: Array) -> ActiveSet:
    """The best mixture: head for the best point of the affine hull, and drop what gets to 0."""

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weights, duals, active, pending = state
        here = mixture._replace(weights=weights)
        within = jnp.where(active & pending, slopes(here, goal.gradient(here), vertices, known), 0)
        change = product(duals, product(within, duals))  # Newton's step, times the strength.
        falling = change < 0
        room = jnp.where(falling, weights / jnp.where(falling, -change, 1), jnp.inf)
        blocked = room.min() * goal.strength < 1
        weights += change * jnp.where(blocked, room.min(), 1 / goal.strength)
        dropped = blocked & (jnp.arange(len(active)) == jnp.argmin(room))
        active &= ~dropped
        weights = jnp.where(active, jnp.maximum(weights, 0), 0)
        normal = product(dropped.astype(duals.dtype), duals)
        along = product(duals, normal) / jnp.where(blocked, product(normal, normal), 1)
        is_spanning = active[:, None] & (active.sum() > 1)
        duals = jnp.where(is_spanning, duals - jnp.outer(along, normal), 0)
        return jnp.where(pending, weights / weights.sum(), state[0]), duals, active, blocked

    vertices, known, weights, duals, active = mixture
    state = while_anywhere(lambda state: state[3], step, (weights, duals, active, wanted))
    return ActiveSet(vertices, known, *state[:3])


@jax.jit
def fresh_duals(mixture: ActiveSet) -> Array:
    """The duals from a QR factorisation, free of the rounding errors of their updates."""
    base = jnp.arange(len(mixture.active)) == jnp.argmax(mixture.weights)
    others, dtype = mixture.active & ~base, mixture.vertices.dtype
    origin = product(base.astype(dtype), mixture.vertices)
    edges = jnp.where(others[:, None], mixture.vertices - origin[None], 0)
    # A column of the identity stands in for each slot that has no edge.
    filler = jnp.eye(len(base), dtype=dtype) * (~others).astype(dtype)[None]
    # The full factorisation fails under explicit sharding. This one holds Rᵀ in its lower triangle.
    factor = jnp.linalg.qr(jnp.concatenate([edges.T, filler]), "raw")[0][:, : len(base)]
    duals = solve_triangular(factor, edges, lower=True)
    duals = jnp.where(others[:, None], solve_triangular(factor, duals, "T", lower=True), 0)
    return jnp.where(base[:, None], -duals.sum(0, keepdims=True), duals)
