"""Saying that input looks wrong, where a correct program could give the same."""

import inspect
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_INTERNAL = ("perturbopt", "jax", "functools", "contextlib")


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def concrete(value: Any) -> np.ndarray | None:
    """The value, if it is known now: under `grad` it is, and under `jit` or `vmap` it is not."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def nan_where(wrong: Array | np.bool_, array: Array) -> Array:
    """`array`, but NaN where `wrong` holds. Unlike `jnp.where`, that reaches the gradient too."""
    return array * jnp.where(wrong, jnp.nan, 1).astype(array.dtype)


def warn_or_nan(array: Array, wrong: Array | np.bool_, message: str) -> Array:
    """`array`, with a warning if `wrong` holds anywhere. Traced, it cannot warn, and has NaN."""
    known = concrete(wrong)
    if known is None:
        return nan_where(wrong, array)
    if known.any():
        warn(message)
    return array


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def doubt_derivative(array: Array, wrong: Array | None, message: str) -> Array:
    """`array`, with `warn_or_nan` on its derivative, if one is taken. None always just warns."""
    return array


@doubt_derivative.defjvp
def _doubt_derivative_jvp(message: str, primals: tuple, tangents: tuple) -> tuple:
    array, wrong = primals
    return array, warn_or_nan(tangents[0], np.True_ if wrong is None else wrong, message)
