"""Finding the instance and the cause behind a value that is not finite."""

import contextlib
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from perturbopt._core.types import PyTree
from perturbopt._training.batches import Batch
from perturbopt._training.instances import take

# Beyond this, a square is near the end of single precision.
_HUGE = 1e15


def diagnose(
    step: int,
    batch: Batch,
    params: PyTree,
    finite_losses: np.ndarray,
    finite_gradients: np.ndarray,
    replay: Callable[[int, PyTree], object],
) -> FloatingPointError:
    """The error for a step from `params`. `replay(index, arrays)` is one instance's loss."""
    start = f"The loss or its gradient is not finite at step {step}"
    if spoilt := not_finite("params", params):
        return FloatingPointError(f"{start}: {spoilt}")
    largest = max(float(abs(leaf).max(initial=0)) for leaf in jax.tree.leaves(params))
    bad = np.flatnonzero(~(finite_losses & finite_gradients)).tolist()
    if largest > _HUGE or not bad:
        return FloatingPointError(
            f"{start}, or the optimiser's update is not. The largest parameter is {largest:.3g}. "
            "Lower the learning rate, or rescale the data."
        )

    def in_data(index: int) -> str:
        return not_finite("data", take(batch.arrays, index))

    # One bad instance spoils all the others if the loss looks across its batch.
    index = next((i for i in bad if in_data(i)), bad[0])
    name = f"{index} of its batch" if batch.rows is None else f"{batch.rows[index]} of the data"
    guess = (
        "Its loss is finite, so look for a root, a norm or a logarithm at 0, even in a branch that "
        "`jnp.where` leaves out."
        if finite_losses[index]
        else "Look for a target that is no solution, an instance that has none, or an overflow."
    )
    cause = f"{complaints(lambda: replay(index, batch.arrays))} {in_data(index)}".strip() or guess
    return FloatingPointError(
        f"{start}, for instance {name} ({len(bad)} of the batch's {batch.size} fail). {cause} "
        "To skip such batches, wrap the optimiser in `optax.apply_if_finite`."
    )


def complaints(function: Callable[[], object]) -> str:
    """What `function` warns of or raises outside `jit`, where the checks can see its values."""
    errors = []
    with warnings.catch_warnings(record=True) as caught, jax.disable_jit():
        warnings.simplefilter("always")
        try:
            # A loss that looks across its batch cannot run alone.
            with contextlib.suppress(NameError):
                function()
        except Exception as error:
            errors.append(f"Outside `jit` it raises {error!r}.")
    said = [str(w.message) for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)]
    return " ".join(dict.fromkeys(said + errors))


def not_finite(name: str, tree: PyTree) -> str:
    """A sentence that names the arrays with NaN or else ±∞, or nothing if there are none."""
    for kind, test in ("NaN", np.isnan), ("an infinity", np.isinf):
        places = [
            name + jax.tree_util.keystr(path)
            for path, leaf in jax.tree.flatten_with_path(tree)[0]
            if jnp.issubdtype(leaf.dtype, jnp.inexact) and test(leaf).any()
        ]
        if places:
            return f"There is {kind} in {', '.join(places)}."
    return ""
