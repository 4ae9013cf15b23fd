"""Running plain JAX code as one step, whatever the caller's modes.

Loops, gathers and scatters need care under `checkify`, `shard_map`, explicit sharding and strict
promotion, and other libraries' code has had none. Inside this primitive, code is traced only when
it is compiled, and sees none of them.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

Function = Callable[..., Sequence[Array]]


@functools.partial(jax.jit, static_argnums=0, static_argnames="static")
def sealed(
    function: Function, scores: Array, *others: ArrayLike, static: tuple[Hashable, ...] = ()
) -> list[Array]:
    """`function(scores, *others, *static)`: arrays shaped like the scores, of derivative 0.

    Only the scores may have 64 bits.
    """
    scores, *arrays = lax.stop_gradient([jnp.asarray(array) for array in (scores, *others)])
    # The results are typed like the scores, which so take on the batch axes and shards of the rest.
    for array in arrays:
        scores = jnp.where((array != array).any(), scores, scores)

    def bound(*operands: Array) -> Sequence[Array]:
        return function(*operands, *static)

    with _plain_settings(scores.dtype):
        likes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in (scores, *arrays)]
        dtypes = tuple(result.dtype for result in jax.eval_shape(bound, *likes))
    return _sealed.bind(scores, *arrays, function=bound, dtypes=dtypes)


@contextlib.contextmanager
def _plain_settings(dtype: np.dtype) -> Iterator[None]:
    with (
        jax.enable_x64(dtype.itemsize == 8),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        yield


def _run(*operands: Array, **params: object) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_sealed.bind, **params))(*operands)


def _over_batch(operands: Sequence, axes: Sequence, *, function: Function, dtypes: tuple) -> tuple:
    results = _sealed.bind(
        jnp.moveaxis(operands[0], axes[0], 0),
        *operands[1:],
        function=jax.vmap(function, (0, *axes[1:])),
        dtypes=dtypes,
    )
    return results, [0] * len(results)


def _lower(context: Any, *operands: Any, function: Function, dtypes: tuple) -> Any:
    with _plain_settings(context.avals_in[0].dtype):
        avals_in, avals_out = (
            [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in avals]
            for avals in (context.avals_in, context.avals_out)
        )
        inner = context.replace(avals_in=avals_in, avals_out=avals_out)
        return mlir.lower_fun(function)(inner, *operands)


_sealed = Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_abstract_eval(
    lambda scores, *_, function, dtypes: [scores.update(dtype=t, weak_type=False) for t in dtypes]
)
batching.primitive_batchers[_sealed] = _over_batch
mlir.register_lowering(_sealed, _lower)
