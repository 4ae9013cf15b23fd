"""RDI's dispatcher, which never idles while a job waits, and takes the least job number first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scheduling._jax.decoders import get, places, put


class Dispatch(NamedTuple):
    held: Array  # The modified releases, by job.
    order: Array
    free: Array  # For each place, when the job before it ends.


class _Progress(NamedTuple):
    """A new dispatch, made from an old one by swapping each chosen job into its place."""

    order: Array
    free: Array
    at: Array  # The place to fill, and the time from which it is free.
    t: Array
    furthest: Array  # The last place that a swap has reached.


def redispatch(
    p: Array, count: Array, old: Dispatch, held: Array, first: Array
) -> tuple[Dispatch, Array]:
    """Dispatch from the place `first` until the same jobs are done at the same time as in `old`.

    Return the dispatch and that place. Only the job at `first` may be held longer than in `old`.
    """

    def choose(now: _Progress) -> tuple[_Progress, Array, Array, Array]:
        place = lax.platform_dependent(now, old, held, count, cpu=_look_ahead, default=_look_at_all)
        return now, place, get(now.order, place), get(now.order, now.at)

    def run(state: tuple[_Progress, Array, Array, Array]) -> tuple[_Progress, Array, Array, Array]:
        now, place, job, displaced = state
        then = _Progress(
            order=put(put(now.order, place, displaced), now.at, job),
            free=put(now.free, now.at, now.t),
            at=now.at + 1,
            t=jnp.maximum(now.t, get(held, job)) + get(p, job),
            furthest=jnp.maximum(now.furthest, place),
        )
        return choose(then)

    def differs(state: tuple[_Progress, Array, Array, Array]) -> Array:
        now = state[0]
        return (now.at < count) & ((now.furthest >= now.at) | (now.t != get(old.free, now.at)))

    start = _Progress(old.order, old.free, at=first, t=get(old.free, first), furthest=first)
    done = lax.while_loop(differs, run, choose(start))[0]
    return Dispatch(held, done.order, done.free), done.at


def _look_at_all(now: _Progress, _: Dispatch, held: Array, count: Array) -> Array:
    """The place of the job to run next, by two reductions, which suit an accelerator."""
    index, starts = places(held), jnp.maximum(now.t, held[now.order])
    is_left = (index >= now.at) & (index < count)
    earliest = jnp.where(is_left, starts, starts.max()).min()
    # Times that are NaN tie, so that the place is always one of those that are left.
    return jnp.where(is_left & ~(starts > earliest), now.order, len(held)).argmin().astype("int32")


def _look_ahead(now: _Progress, old: Dispatch, held: Array, count: Array) -> Array:
    """The same place, by a loop that mostly ends after a few places."""

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ahead, earliest, best = state
        job = get(now.order, ahead)
        start = jnp.maximum(now.t, get(held, job))
        wins = (start < earliest) | ((start == earliest) & (job < get(now.order, best)))
        return ahead + 1, jnp.where(wins, start, earliest), jnp.where(wins, ahead, best)

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        ahead, earliest, best = state
        # A job that `old` chose at time t or later beats all after it that are released by t.
        is_bound = (ahead > now.furthest) & (get(old.free, ahead - 1) >= now.t)
        is_best = (earliest == now.t) & (get(now.order, best) <= get(old.order, ahead - 1))
        return (ahead < count) & ~(is_bound & is_best)

    earliest = jnp.maximum(now.t, get(held, get(now.order, now.at)))
    return lax.while_loop(is_open, look, (now.at + 1, earliest, now.at))[2]
