"""Padded batches, and the whole pipeline as one jitted, vmapped function."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from scheduling._base.arrays import Ints
from scheduling._base.atomic import PathLike
from scheduling._base.ticks import LARGEST_TOTAL, to_ticks
from scheduling._errors import InputError
from scheduling._features.paper import FEATURE_NAMES
from scheduling._instance import Instance, check_instances
from scheduling._jax import heuristics
from scheduling._jax.decoders import Jobs, cost
from scheduling._jax.features import features
from scheduling._jax.wide import as_array, call_wide, pack
from scheduling._models.base import PERTURBATIONS, Model
from scheduling._models.linear import LinearModel
from scheduling._models.load import load_model

T = TypeVar("T")
_Noise = tuple[Array, Array] | None  # For itMLH: a key or its draws, and their scale.


class Batch(NamedTuple):
    """B instances, padded to one size n. `pad` returns one.

    Attributes:
        processing_times: Shape (B, n), in whole multiples of `unit`.
        release_times: Shape (B, n), in whole multiples of `unit`.
        mask: Shape (B, n). True at the jobs, and False at the padding.
        unit: Shape (B,). What one step of time stands for: 1, unless the times were fractional.
    """

    processing_times: Array
    release_times: Array
    mask: Array
    unit: Array


class BatchResult(NamedTuple):
    """The schedules of a `Batch`. `solve_batch` returns one.

    Attributes:
        order: Shape (B, n). Each row lists an instance's jobs, first to last, and then its padding.
            It comes from 64-bit arithmetic.
        total_completion_time: Shape (B,), in JAX's default float. It is NaN if the instance's
            times are negative or not whole, or if `theta` is not finite.
        is_exact: Shape (B,). False where a total was rounded, which float32 may do from 2²⁴ on.
    """

    order: Array
    total_completion_time: Array
    is_exact: Array


def pad(instances: Iterable[Instance], size: int | None = None) -> Batch:
    """Stack instances of any sizes into a `Batch`, for `solve_batch` or for `jax.vmap`.

    Args:
        instances: The instances.
        size: The length of each row. By default it is the next of 16, 24, 32, 48, 64, 96…, so that
            a new number of jobs seldom compiles.

    Raises:
        InputError: A time is 2³¹ units or more, and `jax_enable_x64` is off. Or jobs have different
            weights, which a batch does not hold. For those, use `solve_many`, or pad the jobs
            without their weights and `vmap` the decoders with `weights=`.
    """
    instances = check_instances(instances)
    longest = max(map(len, instances), default=0)
    if size is None:
        power = 1 << (max(longest, 16) - 1).bit_length()
        size = power * 3 // 4 if 16 < longest <= power * 3 // 4 else power
    if not isinstance(size, int | np.integer) or size < max(longest, 1):
        raise InputError(f"size must be a whole number, {max(longest, 1)} or more, not {size!r}")
    dtype = jnp.result_type(int)
    times, units = np.zeros((2, len(instances), size), dtype), np.ones(len(instances))
    for row, instance in enumerate(instances):
        if instance._weights_differ:
            raise InputError(
                f"instances[{row}] has weights, and a Batch holds none: use solve_many, or pad "
                "the jobs without them and vmap local_search, rdi and total_completion_time, "
                "which take weights="
            )
        p, r, units[row] = _whole_times(instance)
        latest, work = int(r.max(initial=0)), p.sum(dtype=float)
        if max(p.max(initial=0), latest) > np.iinfo(dtype).max or (
            (latest + work) * len(p) > LARGEST_TOTAL
        ):
            raise InputError(
                f"the times of instances[{row}] are too large or too fine for {dtype}: round them, "
                "use a coarser unit or a later origin"
                + (", or turn on jax_enable_x64" if dtype == np.int32 else "")
            )
        times[:, row, : len(p)] = p, r
    mask = np.arange(size) < np.array([len(instance) for instance in instances])[:, None]
    return Batch(*map(jnp.asarray, (*times, mask, units)))


def _whole_times(instance: Instance) -> tuple[Ints, Ints, float]:
    p, r = instance.processing_times, instance.release_times
    if p.dtype.kind == "i":
        return p.astype(np.int64), r.astype(np.int64), 1.0
    ticks = to_ticks(np.append(p, 0), np.append(r, 0))  # The extra job keeps the origin at 0.
    return ticks.p[:-1], ticks.r[:-1], ticks.unit


def solve_batch(
    batch: Batch,
    method: str = "imlh",
    model: PathLike | Model | None = None,
    *,
    theta: ArrayLike | None = None,
    key: Array | None = None,
) -> BatchResult:
    """The schedules of `solve` for a whole batch, in one jitted function with no host callback.

    It computes the features and the scores, sorts, repairs the order unless the method is "pmlh",
    and adds up the cost. Memory is linear in the batch's size n.

    Args:
        batch: From `pad`.
        method: "imlh", "pmlh" or "itmlh".
        model: A linear model, given as for `solve`.
        theta: Shape (27,). It replaces the model's own, and may be traced, so a training step can
            call this under `jit` and `vmap`.
        key: A JAX random key, which "itmlh" needs for its 150 draws of the model's noise on
            `theta`. All instances get the same draws, which are not those of a `seed` in `solve`.

    Example:
        >>> batch = pad([Instance([9, 1], [0, 1]), Instance([2], [3])], size=2)
        >>> solve_batch(batch).total_completion_time.tolist()
        [13.0, 5.0]
    """
    if not isinstance(batch, Batch):
        raise InputError(f"expected a Batch, not {type(batch).__name__}: make one with pad")
    if method not in ("pmlh", "imlh", "itmlh"):
        raise InputError(f"a batch takes the method pmlh, imlh or itmlh, not {method!r}")
    model = load_model("linear" if model is None else model)
    if not isinstance(model, LinearModel):
        raise InputError(
            "a batch takes a linear model: for other scores, vmap spt, local_search and rdi"
        )
    theta = as_array(model.theta if theta is None else theta)
    if theta.shape != model.theta.shape:
        raise InputError(f"theta must have shape {model.theta.shape}, not {theta.shape}")
    noise = (_checked_key(key), pack(model.noise_scale)) if method == "itmlh" else None
    recipe = _Recipe.of(model, repairs=method != "pmlh")
    return _solve_all(_packed(batch), pack(theta), noise, recipe)


def batch_features(batch: Batch, model: LinearModel) -> Array:
    """The matrices that the model sees. They do not depend on the unit."""
    units = jnp.ones(as_array(batch.mask).shape[:-1])
    return _features_of_all(_packed(batch._replace(unit=units)), _Recipe.of(model))


def _packed(batch: Batch) -> Batch:
    p, r, mask, unit = map(as_array, batch)
    if not p.shape == r.shape == mask.shape or not p.ndim or not p.shape[-1]:
        raise InputError(
            "a Batch's times and mask need one shape, with a last axis of jobs, not "
            f"{p.shape}, {r.shape} and {mask.shape}"
        )
    return Batch(*map(pack, (p, r, mask.astype(bool), unit)))


def _checked_key(key: Array | None) -> Array:
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.ndim:
        raise InputError(f"itmlh needs one random key, such as key=jax.random.key(0), not {key!r}")
    return key


class _Recipe(NamedTuple):
    """The choices that are compiled into the pipeline."""

    portable: bool
    ties_by_release: bool
    repairs: bool
    precision: np.dtype

    @classmethod
    def of(cls, model: LinearModel, repairs: bool = False) -> "_Recipe":
        return cls(model.portable, model.ties_by_release, repairs, jnp.result_type(float))


def _for_each(function: Callable[[Batch], T], batch: Batch) -> T:
    """Under a user's `vmap`, the batch has no axis of instances left."""
    for _ in batch.mask.shape[1:]:
        function = jax.vmap(function)
    return function(batch)


@partial(jax.jit, static_argnums=1)
def _features_of_all(batch: Batch, recipe: _Recipe) -> Array:
    batch = jax.lax.stop_gradient(batch)
    return _for_each(lambda one: call_wide(_features, [one], recipe, loops=True), batch)


@partial(jax.jit, static_argnums=1)
def _features(one: Batch, recipe: _Recipe) -> Array:
    jobs, is_valid = _jobs(one)
    matrix = features(jobs, recipe.portable, recipe.ties_by_release)
    return jnp.where(is_valid, matrix, jnp.nan).astype(recipe.precision)


@partial(jax.jit, static_argnums=3)
def _solve_all(batch: Batch, theta: Array, noise: _Noise, recipe: _Recipe) -> BatchResult:
    theta = jax.lax.stop_gradient(theta)
    if noise is not None:
        key, scale = noise
        noise = jax.random.normal(key, (PERTURBATIONS, len(FEATURE_NAMES)), jnp.float32), scale
    return _for_each(lambda one: call_wide(_solve, (one, theta, noise), recipe, loops=True), batch)


@partial(jax.jit, static_argnums=3)  # So that it is traced once for all modes.
def _solve(one: Batch, theta: Array, noise: _Noise, recipe: _Recipe) -> BatchResult:
    jobs, is_valid = _jobs(one)
    is_valid &= jnp.isfinite(theta).all()
    matrix = features(jobs, recipe.portable, recipe.ties_by_release)
    if noise is not None:
        normal, scale = noise
        thetas = jnp.vstack([theta, theta + normal.astype(jnp.float64) * scale])
        order = heuristics.itmlh(jobs, matrix, thetas)
    else:
        order = (heuristics.imlh if recipe.repairs else heuristics.pmlh)(jobs, matrix, theta)
    steps = cost(jobs, order)
    total = jnp.where(is_valid, steps * one.unit.astype(jnp.float64), jnp.nan)
    total = total.astype(recipe.precision)
    return BatchResult(order, total, is_valid & (one.unit == 1) & (total.astype(int) == steps))


def _jobs(one: Batch) -> tuple[Jobs, Array]:
    """The jobs in int64, and whether their times are valid. If not, they are all 0."""
    given = jnp.where(one.mask, jnp.stack([one.processing_times, one.release_times]), 0)
    p, r = given.astype(jnp.int64)
    horizon = r.max() + p.sum(dtype=jnp.float64)
    is_valid = ((given >= 0) & (given == jnp.stack([p, r]))).all()
    is_valid &= horizon * one.mask.sum() <= float(LARGEST_TOTAL)
    return Jobs(jnp.where(is_valid, p, 0), jnp.where(is_valid, r, 0), one.mask), is_valid
