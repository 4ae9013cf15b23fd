"""SRPT and the 27 features, in memory linear in n. The formulas are those of `_features.paper`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scheduling._features.paper import FORMULAS, Facts
from scheduling._jax.decoders import Jobs, places, positions


def features(jobs: Jobs, portable: bool, ties_by_release: bool) -> Array:
    """The (n, 27) matrix for a `LinearModel` with these two settings. The padding has rows of 0."""
    arrivals = lax.sort((~jobs.mask, jobs.r, jobs.p, places(jobs.p)), num_keys=3)[3]
    p, r, mask, _ = jobs.take(arrivals)
    n, rows = jnp.maximum(mask.sum(), 1), places(p) if ties_by_release else arrivals

    def ranks(x: Array, ties: Array) -> Array:
        return positions(lax.sort((~mask, x, ties, places(p)), num_keys=3)[3]) + 1

    run = _srpt(p, r)
    rank_srpt = ranks(run.ends, places(p))
    by_job = (
        p,
        r - r[0] + p.sum() / n if portable else r,
        ranks(p, rows),
        places(p) + 1 if ties_by_release else ranks(r, rows),
        ranks(p + r, rows),
        rank_srpt,
        run.preemptions,
        run.work_left,
        run.preemptor_p,
        *_count_earlier(jnp.stack([p, -p, r, -r]), rank_srpt),
    )
    facts = Facts(jnp, n, *(jnp.where(mask, x, 0).astype(jnp.float64) for x in by_job))
    matrix = jnp.stack([formula(facts) for formula in FORMULAS.values()], axis=1)
    return jnp.where(mask[:, None], matrix, 0)[positions(arrivals)]


def _count_earlier(values: Array, rank: Array) -> Array:
    """For each row and job, how many jobs of a smaller rank have a smaller value."""

    def add(counts: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        return counts + ((other[0][:, None] < values) & (other[1] < rank)), None

    return lax.scan(add, jnp.zeros(values.shape, jnp.int32), (values.T, rank), unroll=8)[0]


class _Run(NamedTuple):
    """SRPT's plan for the jobs that have arrived. The others have zeros."""

    ends: Array
    left: Array  # The work, at the last arrival.
    preemptions: Array
    work_left: Array  # At the first preemption.
    preemptor_p: Array


def _srpt(p: Array, r: Array) -> _Run:
    """Go from arrival to arrival, for jobs listed by release and then by length."""

    def arrive(run: _Run, job: tuple[Array, Array, Array]) -> tuple[_Run, None]:
        index, length, t = job
        left = jnp.minimum(run.left, run.ends - t)
        waits = left > length
        preempted = waits & (left < run.left)
        is_first = preempted & (run.preemptions == 0)
        start = jnp.maximum(t, jnp.where(waits, 0, run.ends).max())
        is_new = places(p) == index
        return _Run(
            ends=jnp.where(is_new, start + length, run.ends + waits * length),
            left=jnp.where(is_new, length, left),
            preemptions=run.preemptions + preempted,
            work_left=jnp.where(is_first, left, run.work_left),
            preemptor_p=jnp.where(is_first, length, run.preemptor_p),
        ), None

    return lax.scan(arrive, _Run(*[jnp.zeros_like(p)] * 5), (places(p), p, r))[0]
