"""Small derivative rules, from which the layers and losses are built.

None closes over a traced value, so all compose with `jit`, `vmap` and `scan` in any order.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from perturbopt._core.types import PyTree, Tree


@jax.custom_jvp
def with_derivatives_of(value: Array, surrogate: Array) -> Array:
    """`value`, with every derivative of `surrogate`, whose own value `jit` never computes."""
    # Naming the surrogate makes `vmap` batch the result whenever it batches its tangent.
    return jnp.where(True, value, surrogate)


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(primals: tuple, tangents: tuple) -> tuple:
    return with_derivatives_of(*primals), tangents[1]


@jax.custom_jvp
def with_gradient(value: Array, inputs: PyTree, gradient: PyTree) -> Array:
    """The scalar `value`, with `gradient` as its gradient in `inputs`.

    Second derivatives are those of `gradient`. What `value` itself depends on still counts.
    """
    return value


@partial(with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple:
    value = with_gradient(*primals)
    pairs = zip(jax.tree.leaves((1, primals[2])), jax.tree.leaves(tangents[:2]), strict=True)
    terms = [jnp.sum(g * t) for g, t in pairs if not isinstance(t, SymbolicZero)]
    return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(name: str, tree: Tree) -> Tree:
    """The identity, which refuses to be differentiated twice."""
    return tree


@first_order_only.defjvp
def _first_order_only_jvp(name: str, primals: tuple, tangents: tuple) -> tuple:
    return no_second_derivative(name, primals[0]), tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def no_second_derivative(name: str, tree: Tree) -> Tree:
    """The identity, for use inside a derivative rule: it refuses to be differentiated."""
    return tree


@no_second_derivative.defjvp
def _no_second_derivative_jvp(name: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        f"There is no second derivative of {name}. "
        "`perturbed` and `fenchel_young_loss` have derivatives of every order in their scores."
    )
