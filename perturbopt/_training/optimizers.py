"""One way to call the optax optimisers, which differ in what they must be given."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import optax
from jax import Array

from perturbopt._core.types import PyTree


def initial_state(optimizer: optax.GradientTransformation, params: PyTree) -> PyTree:
    with _standard_promotion():
        state = optimizer.init(params)
    if isinstance(state, optax.LookaheadState) and not isinstance(params, optax.LookaheadParams):
        return {"lookahead": state, "slow": params}
    return state


def wants_each_gradient(state: PyTree) -> bool:
    """Differential privacy clips the gradient of each instance, and takes the mean itself."""

    def is_private(node: Any) -> bool:
        return isinstance(node, optax.contrib.DifferentiallyPrivateAggregateState)

    return any(map(is_private, jax.tree.leaves(state, is_leaf=is_private)))


def descend(
    optimizer: optax.GradientTransformation,
    params: PyTree,
    state: PyTree,
    value: Array,
    gradient: PyTree,
    function: Callable[[PyTree], Array],
) -> tuple[PyTree, PyTree]:
    """The next parameters and state. `function` is the batch's loss, with its noise held fixed."""
    if isinstance(state, dict) and state.keys() == {"lookahead", "slow"}:
        both = optax.LookaheadParams(fast=params, slow=state["slow"])
        gradient = optax.LookaheadParams(fast=gradient, slow=None)
        stepped, inner = descend(
            optimizer, both, state["lookahead"], value, gradient, lambda p: function(_pair(p).fast)
        )
        return _pair(stepped).fast, {"lookahead": inner, "slow": _pair(stepped).slow}
    if isinstance(state, optax.LookaheadState):
        gradient = _pair(gradient).fast
    extras = {
        "value": value,
        "grad": gradient,
        "value_fn": function,  # Line searches.
        "obj_fn": function,  # Sophia's curvature.
        "grad_fn": lambda params, _: jax.grad(function)(params),  # Sharpness-aware minimisation.
    }
    with _standard_promotion():
        updates, state = _update(optimizer, (gradient, state, params), extras)
        return optax.apply_updates(params, updates), state


def _pair(params: PyTree) -> optax.LookaheadParams:
    return cast(optax.LookaheadParams, params)


@contextlib.contextmanager
def _standard_promotion() -> Iterator[None]:
    """optax's own code fails under strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _update(optimizer: optax.GradientTransformation, arguments: tuple, extras: dict) -> tuple:
    """Offer every extra argument, and withdraw each that some part of the optimiser refuses."""
    try:
        return optimizer.update(*arguments, **extras)
    except TypeError as error:
        refused = [name for name in extras if f"'{name}'" in str(error)]
        if not refused or "missing" in str(error):
            raise
    return _update(optimizer, arguments, {k: v for k, v in extras.items() if k not in refused})
