"""Functions that compute in 64 bits, whatever the caller's precision and transformations.

A `jax.enable_x64` scope is not enough. `vmap`, `grad` and `checkify` replay a traced function after
the scope has closed, and then cut its numbers to 32 bits. So the function is hidden in a primitive,
and is traced only when that is compiled. It then also sees no mesh and no strict promotion.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from _perturbopt_common.words import to_words

_Flat = Callable[..., list[Array]]


def call_wide(function: Callable[..., Any], arguments: Sequence[Any], *static: Any) -> Any:
    """`function(*arguments, *static)`, jitted. NumPy arrays arrive with all their 64 bits.

    It must return only types that the caller's precision has. Derivatives come from its whole
    Jacobian, which suits a single number.
    """
    return _call(function, jax.tree.map(pack, tuple(arguments)), static)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    """64-bit numbers as pairs of 32-bit words, which `jit` and `vmap` leave whole."""

    words: Any
    dtype: np.dtype = field(metadata={"static": True})


def as_array(x: Any) -> Array | np.ndarray:
    """A NumPy array, which keeps 64 bits, unless `x` is a JAX array or a list with tracers."""
    if isinstance(x, Array):
        return x
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        return jnp.asarray(x)
    return np.asarray(x)


def pack(x: Any) -> Any:
    """An array in a form that keeps its bits on the way to `call_wide`."""
    if isinstance(x, jax.core.Tracer) or jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype:
        return x
    wide = np.array(x, f"{x.dtype.kind}8")
    return _Packed(to_words(wide), wide.dtype)


def _unpack(x: Any) -> Array:
    return lax.bitcast_convert_type(x.words, x.dtype) if isinstance(x, _Packed) else x


@partial(jax.jit, static_argnums=(0, 2))
def _call(function: Callable[..., Any], arguments: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)

    def on_leaves(*leaves: Array) -> Any:
        packed = jax.tree.unflatten(structure, leaves)
        given = jax.tree.map(_unpack, packed, is_leaf=lambda x: isinstance(x, _Packed))
        return function(*given, *static)

    results = _differentiable(lambda *leaves: jax.tree.leaves(on_leaves(*leaves)), *leaves)
    return jax.tree.unflatten(jax.tree.structure(_shapes(on_leaves, leaves)), results)


@contextmanager
def _own_settings() -> Iterator[None]:
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        yield


def _shapes(function: Callable[..., Any], arguments: Sequence[Array]) -> Any:
    with _own_settings():
        return jax.eval_shape(
            function, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments)
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(function: _Flat, *arguments: Array) -> list[Array]:
    # Each blank depends on all the arguments, so JAX gives it the batch axes, the sharding and the
    # varying axes that its result must have. Nothing reads it, and XLA drops it.
    anchor = jnp.array(False)
    for x in arguments:
        anchor |= (x != x).any()
    blanks = [jnp.full(x.shape, anchor).astype(x.dtype) for x in _shapes(function, arguments)]
    return _wide.bind(*arguments, *blanks, function=function, count=len(arguments))


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(function: _Flat, arguments: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
    moved = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))

    def change(index: int, result: Array) -> Any:
        if not jnp.issubdtype(result.dtype, jnp.floating):
            return zero_from_primal(result, symbolic_zeros=True)
        jacobian = jax.jacrev(lambda *given: function(*given)[index], moved)
        slopes = _differentiable(lambda *given: list(jacobian(*given)), *arguments)
        terms = (
            (slope * lax.broadcast(tangents[i], result.shape)).astype(result.dtype)
            for i, slope in zip(moved, slopes, strict=True)
        )
        sums = (term.sum(tuple(range(result.ndim, term.ndim))) for term in terms)
        return sum(sums, jnp.zeros_like(result))

    results = _differentiable(function, *arguments)
    return results, [change(index, result) for index, result in enumerate(results)]


def _run(*operands: Array, function: _Flat, count: int) -> list[Array]:
    with _own_settings():
        return jax.jit(function)(*operands[:count])


def _lower(context: Any, *operands: Any, function: _Flat, count: int) -> Any:
    def plain(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    def integer() -> Any:
        return ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))

    with _own_settings():
        inner = context.replace(
            avals_in=plain(context.avals_in[:count]),
            avals_out=plain(context.avals_out),
            # `jax.export` passes these to every function, as integers of the precision in force.
            dim_var_values=[stablehlo.convert(integer(), x) for x in context.dim_var_values],
        )
        return mlir.lower_fun(function)(inner, *operands[:count])


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, function: _Flat, count: int
) -> tuple[list[Array], Sequence[int | None]]:
    mapped = jax.vmap(function, tuple(axes[:count]), list(axes[count:]))
    return _wide.bind(*operands, function=mapped, count=count), axes[count:]


# Its operands are `count` arguments, and then a blank of each result.
_wide = Primitive("scheduling_wide")
_wide.multiple_results = True
_wide.def_impl(_run)
_wide.def_abstract_eval(lambda *types, function, count: types[count:])
mlir.register_lowering(_wide, _lower)
batching.primitive_batchers[_wide] = _batch
