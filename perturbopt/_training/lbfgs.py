"""jaxopt's LBFGS, one iteration at a time, with a status that tells the truth.

The line search runs on the host. jaxopt's own would compile the objective four times over, and
its strong Wolfe condition may have no solution on a sampled loss, which has kinks.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from perturbopt._training.progress import progress_bar

# The loss has stopped falling when this many iterations in a row gain less than this share of it.
_PATIENCE = 3
_LEAST_GAIN = 1e-6
_MAX_TRIALS = 20

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Minimum(NamedTuple):
    point: np.ndarray
    losses: np.ndarray
    converged: bool
    status: str


class Stopping(NamedTuple):
    """When a search ends, and whether it shows its way there. None leaves the choice to it."""

    max_iterations: int | None
    tolerance: float | None
    progress: bool | None


def minimize(
    objective: Objective,
    start: np.ndarray,
    max_iterations: int,
    tolerance: float,
    progress: bool | None,
) -> Minimum:
    """Minimise a convex function whose coordinates have a natural scale of about 1."""

    def finish(converged: bool, reason: str) -> Minimum:
        verdict = "Converged" if converged else "Did not converge"
        status = f"{verdict} after {len(losses) - 1} iterations: {reason}."
        return Minimum(point.astype(np.float64), np.array(losses), converged, status)

    with progress_bar("Fitting", None, progress) as bar:
        point, (value, gradient) = start, objective(start)
        losses, first_norm = [float(value)], _norm(gradient)
        if not math.isfinite(losses[0] + first_norm):
            raise ValueError("The loss is not finite at theta = 0: the solver returned NaN or ∞.")
        state, stuck = _first_state(start, value, gradient), False
        while True:
            ratio = _norm(gradient) / first_norm if first_norm else 0.0
            report = f"the gradient is {ratio:.1e} of its first size"
            if ratio <= tolerance:
                return finish(True, report)
            if stuck:
                # A sampled loss has kinks, and any loss has rounding: no gradient is quite 0.
                if ratio <= math.sqrt(tolerance):
                    return finish(True, f"the loss has stopped falling, and {report}")
                return finish(False, f"the line search stalled while {report}")
            if len(losses) > max_iterations:
                return finish(False, f"max_iterations was reached while {report}")

            # From the origin, a step of 1 lands on the quasi-Newton direction itself.
            direction = np.asarray(_step(np.zeros_like(point), state, 1.0, value, gradient)[0])
            found = _line_search(objective, point, direction, losses[-1], gradient)
            if found is None:
                stuck = True
                continue
            length, value, gradient = found
            point, state = point + length * direction, _step(point, state, length, *found[1:])[1]
            losses.append(float(value))
            gain = losses[-1 - _PATIENCE] - losses[-1] if len(losses) > _PATIENCE else math.inf
            stuck = gain <= _LEAST_GAIN * abs(losses[-1])
            bar.set_postfix(gradient=f"{ratio:.1e}", refresh=False)
            bar.update()


def _line_search(
    objective: Objective, point: np.ndarray, direction: np.ndarray, loss: float, grad: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """A step that meets the weak Wolfe conditions, with the value and gradient there."""
    descent = -float(grad @ direction)
    if not 0 < descent < math.inf:
        return None
    short, long, length = 0.0, math.inf, 1.0
    for _ in range(_MAX_TRIALS):
        value, gradient = objective(point + length * direction)
        gain, slope = loss - float(value), float(gradient @ direction) / descent
        # Near the minimum, rounding hides the gain, but the slope still shows it.
        is_lower = gain >= 1e-4 * length * descent or (
            gain >= -_LEAST_GAIN * abs(loss) and slope <= 0.8
        )
        if not (is_lower and math.isfinite(gain + slope)):
            long = length
        elif slope < -0.9:
            short = length
        else:
            return length, value, gradient
        length = 4 * length if long == math.inf else short + (long - short) / 3
    return None


@jax.jit
@jax.numpy_rank_promotion("allow")  # jaxopt is written for JAX's default rules.
@jax.numpy_dtype_promotion("standard")
def _step(point: Any, state: Any, length: Any, value: Any, gradient: Any) -> tuple[Any, Any]:
    """One update, given the step's length and what the objective returns at its end."""
    return _lbfgs(length).update(point, state, value, gradient)


@jax.jit
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _first_state(point: Any, value: Any, gradient: Any) -> Any:
    state = _lbfgs(1.0).init_state(point, value, gradient)
    # The first step has no curvature to go by. It moves each coordinate by about 1.
    state = state._replace(gamma=math.sqrt(point.size) / jax.numpy.linalg.norm(gradient))
    # A state that changed from weak to strong types would be compiled for twice.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


def _lbfgs(length: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    return jaxopt.LBFGS(
        lambda _, value, gradient: (value, gradient),
        value_and_grad=True,
        stepsize=lambda _: length,
        history_size=40,
        implicit_diff=False,
    )


def _norm(vector: np.ndarray) -> float:
    return float(np.linalg.norm(vector.astype(np.float64)))
