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
    """A new dispatch, which takes its jobs from a linked list of the old one's places."""

    order: Array
    free: Array
    links: Array  # The list starts at `links[first]`, and place k leads to `links[k + 1]`.
    at: Array  # The place to fill, and the time from which it is free.
    t: Array
    furthest: Array  # The last old place whose job has run.


_Chosen = tuple[_Progress, Array, Array, Array]  # With a link, its old place, and the next one.


def redispatch(
    p: Array, count: Array, old: Dispatch, held: Array, first: Array
) -> tuple[Dispatch, Array]:
    """Dispatch from the place `first` until the same jobs are done at the same time as in `old`.

    Return the dispatch and that place. Only the job at `first` may be held longer than in `old`.
    """
    given = old._replace(held=held), first, count

    def choose(now: _Progress) -> _Chosen:
        link = lax.platform_dependent(now, *given, cpu=_look_ahead, default=_look_at_all)
        place = get(now.links, link)
        return now, link, place, get(now.links, place + 1)

    def run(chosen: _Chosen) -> _Chosen:
        now, link, place, following = chosen
        job = get(old.order, place)
        then = _Progress(
            order=put(now.order, now.at, job),
            free=put(now.free, now.at, now.t),
            links=put(put(now.links, link, following), place + 1, count),
            at=now.at + 1,
            t=jnp.maximum(now.t, get(held, job)) + get(p, job),
            furthest=jnp.maximum(now.furthest, place),
        )
        return choose(then)

    def differs(chosen: _Chosen) -> Array:
        now = chosen[0]
        return (now.at < count) & ((now.furthest >= now.at) | (now.t != get(old.free, now.at)))

    links = jnp.arange(len(p) + 1, dtype=jnp.int32)
    start = _Progress(old.order, old.free, links, at=first, t=get(old.free, first), furthest=first)
    done = lax.while_loop(differs, run, choose(start))[0]
    return Dispatch(held, done.order, done.free), done.at


def _look_at_all(now: _Progress, old: Dispatch, first: Array, count: Array) -> Array:
    """The link to the job to run next, by reductions, which suit an accelerator."""
    jobs = old.order.at[now.links].get(mode="clip")
    starts = jnp.maximum(now.t, old.held[jobs])
    is_left = (places(now.links) >= first) & (now.links < count)
    earliest = jnp.where(is_left, starts, starts.max()).min()
    # Times that are NaN tie, so that the job is always one of those that are left.
    return jnp.where(is_left & ~(starts > earliest), jobs, len(jobs)).argmin().astype(jnp.int32)


def _look_ahead(now: _Progress, old: Dispatch, first: Array, count: Array) -> Array:
    """The same link, by a loop that mostly ends after a few places."""

    def job_at(link: Array) -> Array:
        return get(old.order, get(now.links, link))

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        link, earliest, best = state
        start = jnp.maximum(now.t, get(old.held, job_at(link)))
        wins = (start < earliest) | ((start == earliest) & (job_at(link) < job_at(best)))
        following = get(now.links, link) + 1
        return following, jnp.where(wins, start, earliest), jnp.where(wins, link, best)

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        link, earliest, best = state
        # A job that `old` chose at time t or later beats all after it that are released by t.
        is_bound = get(old.free, link - 1) >= now.t
        is_best = (earliest == now.t) & (job_at(best) <= get(old.order, link - 1))
        return (get(now.links, link) < count) & ~(is_bound & is_best)

    earliest = jnp.maximum(now.t, get(old.held, job_at(first)))
    return lax.while_loop(is_open, look, (get(now.links, first) + 1, earliest, first))[2]
