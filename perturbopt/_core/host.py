"""The bridge from JAX to code on the host.

A host call is a primitive of its own. Outside `jit` it is a plain call, so nothing is compiled and
exceptions keep their type. Under `jit` it becomes one of the callbacks of `callbacks.py`.
"""

import copy
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from perturbopt._core.callbacks import through_buffers, through_copies
from perturbopt._core.checks import as_real, float_dtype
from perturbopt._core.watch import hear_signals


def call_on_host(function: Callable[..., Sequence[np.ndarray]], output: object, *args: Any) -> Any:
    """`function(count, *args)`, once for all the `count` calls that `vmap` has made of this one.

    Each array among the leaves of `args` arrives as a NumPy array with one more leading axis, of
    length `count`, or 1 if all the calls share it. It must be neither changed nor kept. What is not
    a JAX array never passes through JAX. The derivative is 0.

    Args:
        function: Returns the leaves of the output, each with a leading axis of length `count`.
        output: A pytree of the `jax.ShapeDtypeStruct`s of one call.
    """
    leaves, structure = jax.tree.flatten(args)
    places = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array))
    operands = [lax.stop_gradient(leaves[i]) for i in places]
    fixed = tuple(None if i in places else _snapshot(leaf) for i, leaf in enumerate(leaves))
    results, result_structure = jax.tree.flatten(output)
    call = _Call(function, structure, fixed, places, tuple(results))
    outputs = _host_callback.bind(*operands, call=call, depth=0, life=_life_of(call))
    return jax.tree.unflatten(result_structure, outputs)


def as_host_array(name: str, value: Any) -> Array | np.ndarray:
    """A real array for `call_on_host`. Unless it is JAX's already, it keeps its 64 bits."""
    if isinstance(value, jax.Array):
        return as_real(name, value)
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:  # A list of traced numbers.
        return as_real(name, value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, with rows of equal length.") from error
    if not is_array(array) or array.dtype.kind == "c":
        found = array.dtype if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(f"{name} must be real numbers of at most 64 bits, not {found}.")
    return array


def as_host_scores(value: Any) -> tuple[Array | np.ndarray, np.dtype]:
    """Floating scores for `call_on_host`, and the dtype of a solution for them."""
    scores = as_host_array("scores", value)
    dtype = float_dtype(jax.dtypes.canonicalize_dtype(scores.dtype))
    is_wide = isinstance(scores, np.ndarray) and scores.itemsize >= 8
    return scores.astype(np.float64 if is_wide else dtype), dtype


def is_array(leaf: object) -> bool:
    """Whether a leaf, as the host gets it, has the leading axis."""
    return isinstance(leaf, np.ndarray) and (
        leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)  # Such as bfloat16.
    )


def _snapshot(leaf: Any) -> Any:
    """A compiled call must not see later changes to an array."""
    return np.array(leaf)[None] if is_array(leaf) else leaf


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """All of a call but its JAX arrays, which belong at `places` among the leaves."""

    function: Callable
    structure: Any
    fixed: tuple
    places: tuple[int, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]

    def run(self, depth: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The first `depth` axes of each array are those of `vmap`, of full length or of 1."""
        batch = _batch_shape(depth, arrays)
        count = math.prod(batch)
        if count == 0:
            return [np.empty(batch + like.shape, like.dtype) for like in self.results]
        leaves = list(self.fixed)
        for place, array in zip(self.places, arrays, strict=True):
            rows, shape = math.prod(array.shape[:depth]), array.shape[depth:]
            if rows not in (1, count):
                array, rows = np.broadcast_to(array, batch + shape), count
            leaves[place] = array.reshape(rows, *shape)
        results = self.function(count, *self.structure.unflatten(leaves))
        return [
            result.astype(like.dtype, copy=False).reshape(batch + like.shape)
            for result, like in zip(results, self.results, strict=True)
        ]

    def shapes(self, depth: int, arrays: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        batch = _batch_shape(depth, arrays)
        return [jax.ShapeDtypeStruct(batch + like.shape, like.dtype) for like in self.results]

    # Equal calls share their compiled code, where JAX compiles a lone primitive: in `shard_map`.
    def _identity(self) -> tuple:
        fixed = tuple(
            (leaf.shape, leaf.dtype, leaf.tobytes()) if is_array(leaf) else id(leaf)
            for leaf in self.fixed
        )
        return self.function, self.structure, fixed, self.places, self.results

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Call) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash((self.function, self.places, self.results))

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


_lives: weakref.WeakValueDictionary[_Call, Jaxpr] = weakref.WeakValueDictionary()


def _life_of(call: _Call) -> Jaxpr:
    """An empty program, which lives as long as a trace that has this call.

    JAX's caches keep a primitive's parameters, and so the call's arrays, until a program among
    them dies.
    """
    return _lives.setdefault(call, copy.copy(_empty_program()))


@functools.cache
def _empty_program() -> Jaxpr:
    return jax.make_jaxpr(lambda: ())().jaxpr


def _batch_shape(depth: int, arrays: Sequence[Any]) -> tuple[int, ...]:
    batch = [1] * depth
    for array in arrays:
        for axis, size in enumerate(array.shape[:depth]):
            if size != 1:
                batch[axis] = size
    return tuple(batch)


_host_callback = Primitive("host_callback")
_host_callback.multiple_results = True


@_host_callback.def_impl
def _run_at_once(*operands: Any, call: _Call, depth: int, life: Jaxpr) -> list[Array]:
    results = call.run(depth, [np.asarray(operand) for operand in operands])
    placed = [array for array in operands if isinstance(array, jax.Array) and array.committed]
    if not placed:
        return jax.device_put(results)
    sharding = placed[0].sharding
    if not isinstance(sharding, NamedSharding):
        return jax.device_put(results, placed[0].addressable_shards[0].device)
    spec = _batch_spec(depth, [jax.typeof(operand) for operand in operands])
    return jax.device_put(results, NamedSharding(sharding.mesh, PartitionSpec(*spec)))


@_host_callback.def_abstract_eval
def _result_types(*types: Any, call: _Call, depth: int, life: Jaxpr) -> list:
    model, spec = _common_type(types), _batch_spec(depth, types)
    return [
        model.update(
            shape=like.shape,
            dtype=like.dtype,
            weak_type=False,
            sharding=NamedSharding(model.sharding.mesh, PartitionSpec(*spec)),
        )
        for like in call.shapes(depth, types)
    ]


def _common_type(types: Sequence[Any]) -> Any:
    """A type on the operands' mesh, which varies along each axis of a `shard_map` that one does."""
    model = min(types, key=lambda t: t.sharding.mesh.empty, default=jax.typeof(np.float32(0)))
    if not hasattr(model, "manual_axis_type"):  # Before JAX 0.10.
        return model.update(vma=frozenset().union(*(t.vma for t in types)))
    varying = frozenset().union(*(t.manual_axis_type.varying for t in types))
    return model.update(manual_axis_type=model.manual_axis_type.update(varying=varying))


def _batch_spec(depth: int, types: Sequence[Any]) -> list:
    """The explicit mesh axes over which each axis of the batch is sharded."""
    return [next(filter(None, (t.sharding.spec[i] for t in types)), None) for i in range(depth)]


def _add_batch_axis(operands: Sequence, axes: Sequence, *, depth: int, **others: Any) -> tuple:
    operands = [
        jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    results = _host_callback.bind(*operands, depth=depth + 1, **others)
    return results, [0] * len(results)


batching.primitive_batchers[_host_callback] = _add_batch_axis


def _lower_for_cpu(context: Any, *operands: Any, call: _Call, depth: int, life: Jaxpr) -> Any:
    axes, result = context.module_context.axis_context, context.avals_out[0]
    devices = axes.mesh.size if hasattr(axes, "mesh") else getattr(axes, "num_devices", 1)
    # JAX's caches keep the callback too. So only the compiled program owns what that runs.
    run, local = functools.partial(call.run, depth), max(1, devices // jax.process_count())
    context.module_context.add_host_callback(run)

    def cross(*arrays: Array) -> list[Array]:
        return through_buffers(weakref.proxy(run), call.shapes(depth, arrays), arrays, local)

    return _lower(_by_shards(cross, depth, context.avals_in, result), context, operands)


def _by_shards(cross: Callable, depth: int, types: Sequence[Any], result: Any) -> Callable:
    """Give each device its share of the batch. XLA would have each solve all of it."""
    mesh, spec = result.sharding.mesh, list(result.sharding.spec[:depth])
    if mesh.empty or not depth or AxisType.Manual in mesh.axis_types:
        return cross
    if set(mesh.axis_types) == {AxisType.Auto} and result.shape[0] % mesh.size == 0:
        spec[0] = mesh.axis_names
    if not any(spec):
        return cross
    specs = tuple(
        PartitionSpec(*(None if t.shape[i] == 1 else spec[i] for i in range(depth))) for t in types
    )

    def sharded(*arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(mesh):
            if AxisType.Explicit in mesh.axis_types:
                arrays = jax.sharding.reshard(arrays, specs)
            out = PartitionSpec(*spec)
            return jax.shard_map(cross, in_specs=specs, out_specs=out, check_vma=False)(*arrays)

    return sharded


def _lower_for_accelerator(
    context: Any, *operands: Any, call: _Call, depth: int, life: Jaxpr
) -> Any:
    def cross(*arrays: Array) -> list[Array]:
        return through_copies(
            functools.partial(call.run, depth), call.shapes(depth, arrays), arrays
        )

    return _lower(cross, context, operands)


def _lower(function: Callable, context: Any, operands: Sequence) -> Any:
    hear_signals()
    with jax.enable_x64(True):  # The scope in which the call was traced may have ended.
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


mlir.register_lowering(_host_callback, _lower_for_cpu, platform="cpu")
# A TPU needs a channel of its own for each callback.
mlir.register_lowering(_host_callback, _lower_for_accelerator, cacheable=False)
