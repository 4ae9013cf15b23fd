"""From the checked arguments of `public`, by name, to the decoders. These run in 64 bits."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from scheduling._jax import decoders
from scheduling._jax.decoders import Jobs
from scheduling._jax.rdi import rdi as rdi_of_jobs

Given = dict[str, Array]


def spt(given: Given) -> Array:
    return decoders.spt(given["scores"], given["mask"])


def local_search(given: Given) -> Array:
    jobs, start, is_order = _search(given)
    return jnp.where(is_order, decoders.local_search(jobs, start), -1)


def rdi(given: Given) -> Array:
    jobs, start, is_order = _search(given)
    by_priority = decoders.spt(given["priorities"], given["mask"])
    return jnp.where(is_order, rdi_of_jobs(jobs, start, by_priority), -1)


def cost(given: Given, precision: np.dtype) -> Array:
    order, is_order = _order(given["order"])
    total = decoders.cost(_jobs(given), order).astype(precision)
    return total * jnp.where(is_order, 1, jnp.nan)  # A factor, so that derivatives are NaN too.


def _order(given: Array) -> tuple[Array, Array]:
    """An order that is safe to follow, and whether it is the given one: `check_order`, traced."""
    places, order = jnp.arange(len(given), dtype=jnp.int32), given.astype(jnp.int32)
    is_listed = jnp.zeros(len(given), bool).at[order].set(True, mode="drop")
    is_order = (is_listed & (order >= 0) & (order == given)).all()
    return jnp.where(is_order, order, places), is_order


def _search(given: Given) -> tuple[Jobs, Array, Array]:
    order, is_order = _order(given["order"])
    return _for_search(_jobs(given)), decoders.jobs_first(order, given["mask"]), is_order


def _jobs(given: Given) -> Jobs:
    mask, times = given["mask"], (given["processing_times"], given["release_times"])
    dtype = jnp.int64 if all(x.dtype.kind in "iu" for x in times) else jnp.float64
    p, r = (jnp.where(mask, x.astype(dtype), 0) for x in times)
    w = jnp.where(mask, given["weights"].astype(jnp.float64), 0) if "weights" in given else None
    return Jobs(p, r, mask, w)


def _for_search(jobs: Jobs) -> Jobs:
    """As in `solve`, equal weights count as none, even zeros; and time starts at the first release.

    A late origin would use up the digits in which two weighted costs differ.
    """
    p, r, mask, w = jobs
    if w is None or len(p) == 0:
        return jobs
    are_equal = ((w == w.max()) | ~mask).all()
    origin = jnp.where(mask, r, r.max()).min()
    return Jobs(p, jnp.where(mask, r - origin, 0), mask, jnp.where(are_equal, 1, w))
