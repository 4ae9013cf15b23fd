"""The paper's three heuristics, from an instance's matrix of features to an order."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scheduling._jax.decoders import Jobs, cost, local_search, spt
from scheduling._jax.rdi import rdi
from scheduling._jax.wide import call_wide


def pmlh(jobs: Jobs, matrix: Array, theta: Array) -> Array:
    return spt((matrix * theta).sum(1), jobs.mask)


def imlh(jobs: Jobs, matrix: Array, theta: Array) -> Array:
    return rdi(jobs, *_start(jobs, matrix, theta))


def itmlh(jobs: Jobs, matrix: Array, thetas: Array) -> Array:
    """The best of IMLH for each row of `thetas`. Ties go to the earliest.

    As in the paper, RDI skips an order that LS has given before.
    """
    starts, by_scores = jax.vmap(lambda x: call_wide(_start, (jobs, matrix, x), loops=True))(thetas)
    digests = (starts * np.random.default_rng(0).integers(2**63, size=len(matrix))).sum(1)
    is_new = ~jnp.tril(digests[:, None] == digests, -1).any(1)
    finish = jax.vmap(lambda *draw: call_wide(_finish, (jobs, *draw), loops=True))
    orders, costs = finish(starts, by_scores, is_new)
    return orders[costs.argmin()]


def _start(jobs: Jobs, matrix: Array, theta: Array) -> tuple[Array, Array]:
    by_score = pmlh(jobs, matrix, theta)
    return local_search(jobs, by_score), by_score


def _finish(jobs: Jobs, start: Array, by_score: Array, is_new: Array) -> tuple[Array, Array]:
    order = rdi(jobs._replace(mask=jobs.mask & is_new), start, by_score)  # With no jobs, no work.
    return order, cost(jobs, order)
