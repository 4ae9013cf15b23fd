"""Functions that compute in 64 bits, whatever the caller's precision and transformations.

A `jax.enable_x64` scope is not enough. `vmap`, `grad` and `checkify` replay a traced function after
the scope has closed, and then cut its numbers to 32 bits. So the function is hidden in a primitive,
and is traced only when that is compiled. It then also sees no mesh and no strict promotion.

By then the platform is known too, and so it can choose how `vmap` runs a function that loops.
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


def call_wide(
    function: Callable[..., Any], arguments: Sequence[Any], *static: Any, loops: bool = False
) -> Any:
    """`function(*arguments, *static)`, jitted. NumPy arrays arrive with all their 64 bits.

    It must return only types that the caller's precision has. Derivatives come from its whole
    Jacobian, which suits a single number.

    If it `loops`, a CPU runs its `vmap` one instance at a time. Other platforms run it in lockstep,
    where each step copies the loop's whole state, and waits for the slowest instance.
    """
    return _call(function, jax.tree.map(pack, tuple(arguments)), static, loops)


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


@partial(jax.jit, static_argnums=(0, 2, 3))
def _call(
    function: Callable[..., Any], arguments: tuple[Any, ...], static: tuple[Any, ...], loops: bool
) -> Any:
    leaves, structure = jax.tree.flatten(arguments)

    def on_leaves(*leaves: Array) -> Any:
        packed = jax.tree.unflatten(structure, leaves)
        given = jax.tree.map(_unpack, packed, is_leaf=lambda x: isinstance(x, _Packed))
        return function(*given, *static)

    results = _differentiable(lambda *leaves: jax.tree.leaves(on_leaves(*leaves)), loops, *leaves)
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


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(function: _Flat, loops: bool, *arguments: Array) -> list[Array]:
    # Each blank depends on all the arguments, so JAX gives it the batch axes, the sharding and the
    # varying axes that its result must have. Nothing reads it, and XLA drops it.
    anchor = jnp.array(False)
    for x in arguments:
        anchor |= (x != x).any()
    blanks = [jnp.full(x.shape, anchor).astype(x.dtype) for x in _shapes(function, arguments)]
    in_turn = function if loops else None
    return _wide.bind(*arguments, *blanks, function=function, in_turn=in_turn, count=len(arguments))


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(
    function: _Flat, loops: bool, arguments: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Any, Any]:
    moved = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))

    def change(index: int, result: Array) -> Any:
        if not jnp.issubdtype(result.dtype, jnp.floating):
            return zero_from_primal(result, symbolic_zeros=True)
        jacobian = jax.jacrev(lambda *given: function(*given)[index], moved)
        slopes = _differentiable(lambda *given: list(jacobian(*given)), loops, *arguments)
        terms = (
            (slope * lax.broadcast(tangents[i], result.shape)).astype(result.dtype)
            for i, slope in zip(moved, slopes, strict=True)
        )
        sums = (term.sum(tuple(range(result.ndim, term.ndim))) for term in terms)
        return sum(sums, jnp.zeros_like(result))

    results = _differentiable(function, loops, *arguments)
    return results, [change(index, result) for index, result in enumerate(results)]


def _run(*operands: Array, **params: object) -> list[Array]:
    with _own_settings():
        return jax.jit(partial(_wide.bind, **params))(*operands)


def _lower(
    context: Any,
    *operands: Any,
    function: _Flat,
    in_turn: _Flat | None,
    count: int,
    on_cpu: bool = False,
) -> Any:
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
        return mlir.lower_fun(in_turn if in_turn and on_cpu else function)(inner, *operands[:count])


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    function: _Flat,
    in_turn: _Flat | None,
    count: int,
) -> tuple[list[Array], Sequence[int | None]]:
    mapped = jax.vmap(function, tuple(axes[:count]), list(axes[count:]))
    in_turn = in_turn and partial(_map_in_turn, in_turn, axes[:count], axes[count:])
    return _wide.bind(*operands, function=mapped, in_turn=in_turn, count=count), axes[count:]


def _map_in_turn(
    function: _Flat,
    in_axes: Sequence[int | None],
    out_axes: Sequence[int | None],
    *arguments: Array,
) -> list[Array]:
    """What `vmap` returns, by a loop."""
    rows = {
        i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(in_axes) if axis is not None
    }
    results = lax.map(lambda row: function(*(row.get(i, x) for i, x in enumerate(arguments))), rows)
    return [jnp.moveaxis(x, 0, axis or 0) for x, axis in zip(results, out_axes, strict=True)]


# Its operands are `count` arguments, and then a blank of each result. `in_turn` is the CPU's form
# of `function`, if that loops.
_wide = Primitive("scheduling_wide")
_wide.multiple_results = True
_wide.def_impl(_run)
_wide.def_abstract_eval(lambda *types, count, **_: types[count:])
mlir.register_lowering(_wide, _lower)
mlir.register_lowering(_wide, partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_wide] = _batch
