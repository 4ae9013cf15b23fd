"""Sums of the normal distribution's tail over all pairs of sorted scores, in near-linear time.

For d ≥ 0, the tail Φ(−d) and its derivatives are each, to rounding error, a sum of a few complex
exponentials c·exp(−λd). The exponential of a distance is the product of those of its parts, so all
the items below a point act on all those above it through one number for each λ. The items are cut
into short blocks: pairs within a block are summed directly, and all others through those numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from scipy.special import erfc

from perturbopt._core.sharding import zeros_of
from perturbopt._core.types import Tree

# Conjugate pairs of exponentials. The tail then errs by 1e-8 in float32, and 2e-14 in float64.
_PAIRS = {4: 4, 8: 8}
# Across this many standard deviations, every term is lost in rounding.
_FAR = 12.0
_BLOCK = 16

_A = TypeVar("_A", Array, np.ndarray)


class _Points(NamedTuple):
    scores: Array
    groups: Array


def standardised(gap: Array, spread: Array) -> Array:
    """gap / spread, cut off where nothing depends on it any more, so that no slope overflows."""
    near = abs(gap) < _FAR * spread
    return jnp.where(near, jnp.where(near, gap, 0) / spread, _FAR * jnp.sign(gap))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def tail_sums(
    orders: tuple[int, ...], scores: Array, spread: Array, weights: Array, groups: Array
) -> tuple[Array, ...]:
    """For each order k and item i, Σ_j weights_j·K_k((scores_i − scores_j) / spread).

    The sum is over the other items of i's group. K_0(d) is Φ(d), less 1 if j comes before i, and
    each K_(k+1) is the derivative of K_k. So K_1 is the density φ, and K_−1 is E max(0, Z − |d|).

    Args:
        scores: Shape (..., n), finite, and ascending within each group.
        spread: A scalar.
        weights: Shape (..., n).
        groups: Shape (..., n), integers. The items of a group are next to each other.
    """
    *batch, n = scores.shape
    count = math.ceil(n / _BLOCK)

    def in_blocks(array: Array, mode: str) -> Array:
        """With axes (..., place in the block, block), since CPU code is vectorised on the last."""
        array = jnp.pad(array, [(0, 0)] * len(batch) + [(0, -n % _BLOCK)], mode)
        return array.reshape(*batch, count, _BLOCK).mT

    points = _Points(in_blocks(scores, "edge"), in_blocks(groups, "edge"))
    weights = in_blocks(weights, "constant")
    near = _within_blocks(orders, points, weights, spread)
    # The later blocks are the earlier ones of the row's mirror image.
    mirrored = points._replace(scores=-points.scores), weights
    points, weights = jax.tree.map(
        lambda a, b: jnp.stack([a, b[..., ::-1, ::-1]]), (points, weights), mirrored
    )
    far = _from_earlier_blocks(orders, points, weights, spread)
    sums = (
        own + below - (-1) ** (order % 2) * above[..., ::-1, ::-1]
        for order, own, (below, above) in zip(orders, near, far, strict=True)
    )
    return tuple(total.mT.reshape(*batch, count * _BLOCK)[..., :n] for total in sums)


@functools.partial(tail_sums.defjvp, symbolic_zeros=True)
def _tail_sums_jvp(orders: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """Derivatives are sums of the next orders: more precise than those of the exponentials."""
    scores, spread, weights, groups = primals
    d_scores, d_spread, d_weights, _ = tangents

    def sums(step: int, weights: Array) -> tuple[Array, ...]:
        return tail_sums(tuple(k + step for k in orders), scores, spread, weights, groups)

    def linear(step: int, change: Array) -> tuple[Array, ...]:
        """`sums(step, change)`. JAX 0.8 transposes a loop only if it has differentiated it."""
        plain = functools.partial(tail_sums.fun, tuple(k + step for k in orders), scores, spread)
        return jax.jvp(lambda w: plain(w, groups), (weights,), (change,))[1]

    values = sums(0, weights)
    terms = [tuple(map(jnp.zeros_like, values))]
    if not isinstance(d_scores, SymbolicZero):
        slopes = zip(sums(1, weights), linear(1, weights * d_scores), strict=True)
        terms.append(tuple((own * d_scores - others) / spread for own, others in slopes))
    if not isinstance(d_spread, SymbolicZero):  # −d·K_(k+1)(d) = K_(k+2)(d) + k·K_k(d)
        parts = zip(orders, values, sums(2, weights), strict=True)
        terms.append(tuple((bend + k * value) / spread * d_spread for k, value, bend in parts))
    if not isinstance(d_weights, SymbolicZero):
        terms.append(linear(0, d_weights))
    return values, tuple(map(sum, zip(*terms, strict=True)))


def _within_blocks(
    orders: tuple[int, ...], points: _Points, weights: Array, spread: Array
) -> list[Array]:
    places = np.arange(_BLOCK, dtype=np.int32).reshape(*(1,) * (weights.ndim - 2), _BLOCK, 1)

    def terms(other: _Points, weight: Array, place: Array) -> list[Array]:
        side = jnp.sign(places - place).astype(weights.dtype)
        distance = _distance(points, other, spread, side)
        side = jnp.where(distance < _FAR, side, 0)
        density = jnp.exp(-distance * distance / 2) / math.sqrt(2 * math.pi)
        tail = (1 - lax.erf(distance * math.sqrt(0.5))) / 2
        return [
            _kernel(order, distance, density, tail) * (abs(side) if order % 2 else side) * weight
            for order in orders
        ]

    return _sum_over_places(terms, points, weights)


def _from_earlier_blocks(
    orders: tuple[int, ...], points: _Points, weights: Array, spread: Array
) -> list[Array]:
    rates, coefficients = _fit(_PAIRS[weights.dtype.itemsize], orders)
    dtype, shape = np.result_type(weights.dtype, np.complex64), (-1,) + (1,) * weights.ndim
    rates, count = rates.astype(dtype).reshape(shape), weights.shape[-1]

    def decay(a: _Points, b: _Points) -> Array:
        distance = _distance(a, b, spread)[None]
        size = jnp.where(distance < _FAR, jnp.exp(-rates.real * distance), 0)
        angle = -rates.imag * distance
        return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))

    def earlier(array: Array, shift: Array | int) -> Array:
        """Each block gets the entry of the block `shift` before it, or 0."""
        padded = jnp.concatenate([jnp.zeros_like(array), array], -1)
        return lax.dynamic_slice_in_dim(padded, count - shift, count, -1)

    def double_reach(totals: Array, shift: Array) -> tuple[Array, None]:
        source = _Points(*(earlier(array, shift) for array in ends))
        return totals + decay(ends, source) * earlier(totals, shift), None

    # As seen from each block's last item: first its own items, and then all that come before.
    ends = _Points(*(array[..., -1:, :] for array in points))
    totals = _sum_over_places(
        lambda item, weight, _: decay(ends, item) * weight.astype(dtype)[None], points, weights
    )
    totals, _ = lax.scan(
        double_reach, totals, 1 << jnp.arange((count - 1).bit_length(), dtype=np.int32)
    )
    waves = decay(points, _Points(*(earlier(array, 1) for array in ends))) * earlier(totals, 1)
    terms = ((row.astype(dtype).reshape(shape) * waves).real for row in coefficients)
    return [functools.reduce(jnp.add, by_rate) for by_rate in terms]


def _sum_over_places(term: Callable[..., Tree], points: _Points, weights: Array) -> Tree:
    """Σ term(point, weight, place) over a block. A loop, since XLA would store a sum's terms."""

    def at(place: Array) -> Tree:
        item = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, place, -2), (points, weights))
        return term(*item, place)

    def add(total: Tree, place: Array) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, total, at(place)), None

    places = jnp.arange(_BLOCK, dtype=np.int32)
    return lax.scan(add, zeros_of(at, places[0]), places)[0]


def _distance(a: _Points, b: _Points, spread: Array, side: Array | int = 1) -> Array:
    """`side` is −1 where a comes before b. At a tie, `abs` would give that the wrong slope."""
    gap = side * standardised(a.scores - b.scores, spread)
    return jnp.where((a.groups == b.groups) & (gap >= 0), gap, _FAR)


@functools.cache
def _fit(pairs: int, orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The rates λ, and for each order the c for which K(d) is the real part of Σ c·exp(−λd).

    The rates are the density's, by the matrix pencil method, and each c is a least-squares fit.
    """

    def kernel(order: int, d: np.ndarray) -> np.ndarray:
        density = np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        return _kernel(order, d, density, erfc(d / math.sqrt(2)) / 2)

    step, index = 0.125, np.arange(81)
    space = np.linalg.svd(kernel(1, step * (index[:, None] + index)))[0][:, : 2 * pairs]
    rates = -np.log(np.linalg.eigvals(np.linalg.lstsq(space[:-1], space[1:])[0])) / step
    rates = rates[rates.imag > 0]
    distances = np.linspace(0, 4, 400) ** 2
    waves = np.exp(-distances[:, None] * rates)
    wanted = np.stack([kernel(order, distances) for order in orders], -1)
    real, imaginary = np.split(np.linalg.lstsq(np.hstack([waves.real, -waves.imag]), wanted)[0], 2)
    return rates, (real + 1j * imaginary).T


def _kernel(order: int, d: _A, density: _A, tail: _A) -> _A:
    """K_order(d) for d ≥ 0, given φ(d) and Φ(−d)."""
    if order == -1:
        return density - d * tail
    lower, kernel = -tail, density
    for k in range(order - 1):
        lower, kernel = kernel, -d * kernel - k * lower
    return kernel if order else lower
