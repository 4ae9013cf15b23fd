"""Checks and conversions, made once where a value enters the library."""

import math
import numbers
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from perturbopt._core.sharding import gathered
from perturbopt._core.types import PyTree, Tree


def check_count(name: str, value: Any) -> int:
    """Return `value`, which must be an integer of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def check_positive(name: str, value: Any) -> Any:
    """Return the positive scalar `value`. A traced one cannot raise, so it becomes NaN."""
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, not an array of shape {np.shape(value)}.")
    if isinstance(value, jax.core.Tracer):
        value = as_float(name, value)
        return jnp.where(value > 0, value, jnp.nan)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")


def is_set(name: str, flag: object) -> bool:
    """An option that decides what is compiled."""
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(
            f"{name} must be True or False, and not traced: fix it with functools.partial. "
            f"It is {flag!r}."
        )
    return bool(flag)


def check_tuple(name: str, value: Any) -> None:
    if not isinstance(value, tuple):
        raise TypeError(f"{name} must be a tuple, not {type(value).__name__}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    """`choices` is a `Literal` type."""
    if value not in get_args(choices):
        raise ValueError(f"{name} must be one of {get_args(choices)}, not {value!r}.")


def count_instances(name: str, tree: PyTree) -> int:
    """The length of the first axis, which all the arrays must share."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"{name} must share a first axis, of length at least 1, but their shapes are "
            f"{shapes(tree)}."
        )
    return lengths.pop()[0]


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and np.ndim(key) == 1):
        found = type(key).__name__ if dtype is None else f"a {dtype} array of shape {shape}"
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {found}.")


def float_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype to work in. Half precision holds neither fine noise nor ranks above 256."""
    return np.dtype(jnp.float64 if dtype == jnp.float64 else jnp.float32)


def overflows(value: Any) -> bool:
    """Whether this is a NumPy array of integers that JAX, in its present mode, would wrap."""
    if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.size):
        return False
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    limits = np.iinfo(dtype)
    return dtype != value.dtype and bool(value.min() < limits.min or value.max() > limits.max)


def as_real(name: str, value: Any) -> Array:
    """`value` as a JAX array of its own dtype."""
    if overflows(value):
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        raise ValueError(f"{name} would overflow {dtype}. Rescale, or turn on JAX's 64-bit mode.")
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    return gathered(array)


def as_float(name: str, value: Any) -> Array:
    array = as_real(name, value)
    return array.astype(float_dtype(array.dtype))


def as_float_tree(name: str, tree: PyTree) -> Any:
    """`as_float` on each leaf. A plain list of numbers is one array, not a pytree."""
    return jax.tree.map(lambda leaf: as_float(name, leaf), tree, is_leaf=is_list_of_numbers)


def as_real_tree(name: str, tree: object) -> Any:
    return jax.tree.map(lambda leaf: as_real(name, leaf), tree, is_leaf=is_list_of_numbers)


def as_like(name: str, tree: PyTree, scores: Tree) -> Tree:
    """`tree`, which must be shaped like the floating `scores`, in their dtype."""
    tree = as_real_tree(name, tree)
    if not same_shapes(tree, scores):
        raise ValueError(
            f"{name} has shape {shapes(tree)}, but must have the scores' shape, {shapes(scores)}."
        )
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, scores)


def common_dtype(tree: PyTree) -> np.dtype:
    """The widest of the floating leaves' dtypes. JAX's own rule may be set to refuse a mix."""
    return np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(tree)))


def shapes(tree: object) -> Any:
    return jax.tree.map(np.shape, tree)


def count_entries(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def same_shapes(a: object, b: object) -> bool:
    def outline(tree: object) -> tuple:
        return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

    return outline(a) == outline(b)


def is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float | np.generic) or is_list_of_numbers(item) for item in value
    )
