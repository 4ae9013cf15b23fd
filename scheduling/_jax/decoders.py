"""The SPT sort, LS and the cost. Orders list the jobs first, and then the padding.

XLA's CPU compiler makes a loop one kernel only if a step, with the loops inside it, touches under
1,024 bytes. Otherwise each operation is a call, and a step takes many times as long. So the steps
here and in `dispatch` touch single entries. Each writes to its arrays first, and then reads what
the next step needs: if it read an array before a write, XLA would copy the whole of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


def get(x: Array, at: Array) -> Array:
    """`x[at]`, clipped, without the operations that would wrap a negative index."""
    return lax.dynamic_index_in_dim(x, at, keepdims=False, allow_negative_indices=False)


def put(x: Array, at: Array, value: Array) -> Array:
    """`x.at[at].set(value)`, which would be a scatter, and no kernel of a loop can hold one."""
    return lax.dynamic_update_index_in_dim(x, value, at, 0, allow_negative_indices=False)


class Jobs(NamedTuple):
    """One padded instance. Weights are floats, since their products with times can pass int64."""

    p: Array
    r: Array
    mask: Array
    w: Array | None = None

    def take(self, jobs: Array) -> "Jobs":
        return jax.tree.map(lambda x: x[jobs], self)

    def is_longer(self, job: Array, other: Array) -> Array:
        """With weights, by length per weight. That is 0 for no length, whatever the weight."""
        p, other_p = get(self.p, job), get(self.p, other)
        if self.w is None:
            return p > other_p
        by_ratio = p * get(self.w, other) > other_p * get(self.w, job)
        return jnp.where((p == 0) | (other_p == 0), p > other_p, by_ratio)

    def total(self, ends: Array) -> Array:
        """The cost, if the jobs end at these times."""
        return jnp.where(self.mask, ends if self.w is None else self.w * ends, 0).sum()


def places(x: Array) -> Array:
    return jnp.arange(len(x), dtype=jnp.int32)


def positions(order: Array) -> Array:
    """Each job's place in `order`, from 0."""
    return jnp.zeros_like(order).at[order].set(places(order), unique_indices=True)


@jax.jit
def spt(scores: Array, mask: Array) -> Array:
    return lax.sort((~mask, jnp.where(mask, scores, 0), places(scores)), num_keys=2)[2]


@jax.jit
def jobs_first(order: Array, mask: Array) -> Array:
    return lax.sort((jnp.where(mask[order], -1, order), order), num_keys=1)[1]


@jax.jit
def cost(jobs: Jobs, order: Array) -> Array:
    """The padding may be anywhere in this order, as its times are 0."""

    def run(t: Array, job: tuple[Array, Array]) -> tuple[Array, Array]:
        end = jnp.maximum(t, job[1]) + job[0]
        return end, end

    jobs = jobs.take(order)
    return jobs.total(lax.scan(run, jnp.zeros((), jobs.p.dtype), (jobs.p, jobs.r))[1])


class Repair(NamedTuple):
    """LS under way. The places before `at` are settled, and `job` is on its way to that one."""

    order: Array
    starts: Array
    at: Array
    job: Array
    before: Array  # The job in the place before, and its start.
    its_start: Array
    low: Array  # The places `low:high` are those visited so far.
    high: Array


@jax.jit
def local_search(jobs: Jobs, order: Array) -> Array:
    if len(order) < 2:
        return order
    count, starts = jobs.mask.sum(dtype=jnp.int32), jnp.zeros_like(jobs.p)
    return repair(jobs, order, starts, jnp.int32(0), lambda now: now.at < count).order


def repair(
    jobs: Jobs, order: Array, starts: Array, low: Array, goes_on: Callable[[Repair], Array]
) -> Repair:
    """The paper's Algorithm 1 from the place `low` on, given the `starts` before it."""

    def visit(now: Repair) -> Repair:
        at, job, before, release = now.at, now.job, now.before, get(jobs.r, now.job)
        passes = (at > 0) & jobs.is_longer(before, job) & (now.its_start >= release)
        free = jnp.where(at > 0, now.its_start + get(jobs.p, before), 0)
        order = put(now.order, at, jnp.where(passes, before, job))
        starts = put(now.starts, at, jnp.maximum(free, release))
        at = jnp.where(passes, at - 1, at + 1)
        job = jnp.where(passes, job, get(order, at))
        reach = jnp.minimum(now.low, at), jnp.maximum(now.high, now.at + 1)
        return Repair(order, starts, at, job, get(order, at - 1), get(starts, at - 1), *reach)

    seen = get(order, low), get(order, low - 1), get(starts, low - 1)
    return lax.while_loop(goes_on, visit, Repair(order, starts, low, *seen, low, low))
