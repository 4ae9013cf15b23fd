"""The SPT sort, LS, RDI and the cost. Orders list the jobs first, and then the padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Jobs(NamedTuple):
    """One padded instance. Weights are floats, since their products with times can pass int64."""

    p: Array
    r: Array
    mask: Array
    w: Array | None = None

    def is_longer(self, job: Array, other: Array) -> Array:
        """With weights, by length per weight. That is 0 for no length, whatever the weight."""
        if self.w is None:
            return self.p[job] > self.p[other]
        p, w = self.p, self.w
        return (p[job] * w[other] > p[other] * w[job]) | ((p[other] == 0) & (p[job] > 0))


def never(times: Array) -> Array:
    """Later than any time of this type."""
    return jnp.array(jnp.inf if jnp.issubdtype(times.dtype, jnp.floating) else 2**62, times.dtype)


def first(found: Array) -> Array:
    """The first True place, or the length. XLA's CPU `argmax` is several times slower."""
    return jnp.where(found, jnp.arange(len(found), dtype=jnp.int32), len(found)).min()


@jax.jit
def spt(scores: Array, mask: Array) -> Array:
    places = jnp.arange(len(scores), dtype=jnp.int32)
    return lax.sort((~mask, jnp.where(mask, scores, 0), places), num_keys=2)[2]


@jax.jit
def jobs_first(order: Array, mask: Array) -> Array:
    return lax.sort((jnp.where(mask[order], -1, order), order), num_keys=1)[1]


@jax.jit
def cost(jobs: Jobs, order: Array) -> Array:
    """The padding may be anywhere in this order, as its times are 0."""
    p, r, mask, w = jobs

    def run(t: Array, job: tuple[Array, Array]) -> tuple[Array, Array]:
        end = jnp.maximum(t, job[1]) + job[0]
        return end, end

    ends = lax.scan(run, jnp.zeros((), p.dtype), (p[order], r[order]))[1]
    return jnp.where(mask[order], ends if w is None else w[order] * ends, 0).sum()


@jax.jit
def local_search(jobs: Jobs, order: Array) -> Array:
    """The paper's Algorithm 1."""
    p, r, last = jobs.p, jobs.r, jobs.mask.sum() - 1

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, order, free_at = state
        job, successor = order[at], order[at + 1]
        start = jnp.maximum(free_at[at], r[job])
        swaps = jobs.is_longer(job, successor) & (start >= r[successor])
        pair = jnp.where(swaps, jnp.stack([successor, job]), jnp.stack([job, successor]))
        order = order.at[jnp.stack([at, at + 1])].set(pair)
        free_at = free_at.at[at + 1].set(start + p[job])
        return jnp.where(swaps, jnp.maximum(at - 1, 0), at + 1), order, free_at

    if len(p) < 2:
        return order
    start = jnp.int32(0), order, jnp.zeros_like(p)
    return lax.while_loop(lambda state: state[0] < last, visit, start)[1]


class _Search(NamedTuple):
    order: Array
    cost: Array
    held: Array  # The modified releases.
    starts: Array  # Of each job in the dispatch on them; −1 until a move is kept.
    untried: Array  # The positions that the scan has not tried since the last gain.
    position: Array


@jax.jit
def rdi(jobs: Jobs, order: Array, by_priority: Array) -> Array:
    """Hold a job back until its shorter successor is released, dispatch, apply LS; keep any gain.

    Each step jumps to the next position with a move, so that a batch advances move by move.
    """
    p, r, mask = jobs.p, jobs.r, jobs.mask
    if len(p) < 2:
        return order
    positions = jnp.arange(len(p) - 1, dtype=jnp.int32)
    pairs = positions < mask.sum() - 1

    def moves(order: Array, held: Array, starts: Array) -> Array:
        job, successor = order[:-1], order[1:]
        # Holding a job until a time by which it does not start anyway changes nothing.
        delays = held[successor] > jnp.maximum(held[job], starts[job])
        return pairs & jobs.is_longer(job, successor) & delays

    def try_next(now: _Search) -> _Search:
        at = first(now.untried & (positions >= now.position))
        at = jnp.where(at < len(positions), at, first(now.untried))
        held = now.held.at[now.order[at]].set(now.held[now.order[at + 1]])
        order, starts = _dispatch(p, held, by_priority, mask)
        order = local_search(jobs, order)
        total = cost(jobs, order)
        kept = _Search(order, total, held, starts, moves(order, held, starts), at + 1)
        undone = now._replace(untried=now.untried & (positions != at), position=at + 1)
        return jax.tree.map(lambda a, b: jnp.where(total < now.cost, a, b), kept, undone)

    unknown = jnp.full_like(p, -1)
    total = cost(jobs, order)
    start = _Search(order, total, r, unknown, moves(order, r, unknown), jnp.int32(0))
    return lax.while_loop(lambda now: now.untried.any(), try_next, start).order


def _dispatch(p: Array, held: Array, by_priority: Array, mask: Array) -> tuple[Array, Array]:
    """Never idle while a job waits, and take the first by priority. Return order and starts."""
    p, n = p[by_priority], mask.sum()

    def run(state: tuple[Array, Array], position: Array) -> tuple[tuple, tuple[Array, Array]]:
        t, releases = state
        start = jnp.maximum(t, releases.min())
        rank = jnp.where(position < n, first(releases <= start), position)
        return (start + p[rank], releases.at[rank].set(never(p))), (by_priority[rank], start)

    releases = jnp.where(mask, held, never(p))[by_priority]
    order, starts = lax.scan(run, (jnp.zeros((), p.dtype), releases), jnp.arange(len(p)))[1]
    return order, jnp.zeros_like(starts).at[order].set(starts)
