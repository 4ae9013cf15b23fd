"""Keeping a hot kernel apart from the code around it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from perturbopt._core.sharding import zeros_of
from perturbopt._core.types import PyTree, Tree


def isolated(kernel: Callable[..., Tree], *args: PyTree) -> Tree:
    """`kernel(*args)`, compiled on its own: its inputs and outputs are computed once, and stored.

    Otherwise XLA recomputes what leads up to an n × n kernel for every pair, and splits the kernel
    among its readers. On the CPU it drops `optimization_barrier` before it fuses, but it never
    fuses across a branch, and the barrier does hide that this branch is always taken.
    """
    kernel = jax.jit(kernel)  # Traced once for both uses.
    always = lax.optimization_barrier(jnp.bool_(True))
    return lax.cond(always, kernel, partial(zeros_of, kernel), *args)
