"""A short optax loop, for any model."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.checks import check_callable, check_count, check_key
from perturbopt._core.complaints import warn
from perturbopt._core.types import PyTree, Tree
from perturbopt._training.batches import batches_of
from perturbopt._training.devices import Devices
from perturbopt._training.progress import progress_bar

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation | optax.MultiSteps"

_NO_GRADIENT = (
    "No gradient was ever other than 0, so nothing was learnt. A solver, a threshold or a rounding "
    "has no gradient outside a layer or loss. Inside one, the noise may never change the solution: "
    "raise sigma, or start with smaller scores."
)
_ALL_SKIPPED = (
    "The optimiser skipped batches whose loss was not finite, and no other batch had a gradient "
    "other than 0, so nothing was learnt. Without the skipping, an error names the cause."
)


class _Fields(NamedTuple, Generic[Tree]):
    params: Tree
    optimizer_state: PyTree
    losses: np.ndarray


class TrainState(_Fields[Tree]):
    """Where `train` has got to: a named tuple, from which it can resume.

    It remembers the optimiser that made it. An optimiser does not pickle, so give it to `train`
    again with a state that was saved, or rebuilt from its arrays.

    Attributes:
        params: The model's parameters.
        optimizer_state: The optax state.
        losses: The mean loss of each step's batch, so far. Its length is the number of steps.
    """

    # Users unpack the tuple, so these are no fields.
    _optimizer: "Optimizer | None" = None
    _lost_its_optimizer = False

    def __getstate__(self) -> dict[str, bool]:
        return {"_lost_its_optimizer": self._lost_its_optimizer or self._optimizer is not None}

    def _replace(self, **fields: PyTree) -> Self:  # type: ignore[override]
        state = super()._replace(**fields)  # type: ignore[arg-type]
        vars(state).update(vars(self))
        return state


def train(
    loss: Callable[..., Array | tuple[Array, Tree]],
    params: Tree | TrainState[Tree],
    data: PyTree | Callable[[int], PyTree] | Iterable[PyTree],
    *,
    key: Array,
    num_steps: int,
    optimizer: "Optimizer | None" = None,
    batch_size: int = 32,
    validate: Callable[[Tree], ArrayLike] | None = None,
    callback: Callable[[TrainState[Tree]], object] | None = None,
    callback_every: int = 100,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> TrainState[Tree]:
    """Minimise the mean of `loss(key, params, instance)` over the data, in mini-batches.

    Args:
        loss: The scalar loss of one instance. It runs under a `vmap` whose axis is named "batch".
            To update a model's state, it changes `params` in place, as Flax NNX does, or returns
            the pair `(loss, params)`. Floating state is averaged over the batch.
        params: A pytree, such as an Equinox or Flax NNX model, whose floating arrays are trained.
            So is a plain float, except in an Equinox module, where it is a setting. Each instance
            gets its own version of any random key. Or a `TrainState`, to resume exactly where it
            left off.
        data: A pytree of arrays whose first axis is the instance, reshuffled for each pass. Or a
            source of such pytrees as batches: a function of the step's number, an iterator, or a
            loader, which is iterated again when it ends. If an iterator ends, so does the
            training, with a warning.
        key: Fixes the order of the data and the noise.
        num_steps: The number of steps in all, those before a resumption included.
        optimizer: An optax optimiser; by default that of the `TrainState`, or `optax.adam(1e-2)`.
            If it asks, it gets the batch's loss as a value and as a function, or each instance's
            gradient. So `lbfgs`, `polyak_sgd`, `reduce_on_plateau`, `lookahead`, `sophia`, `sam`
            and `dpsgd` work too.
        batch_size: The most instances in a step, if `data` is arrays.
        validate: `validate(params)` is a number to minimise, such as the regret on other instances.
            It is checked whenever the callback is due, and on a state that is resumed. The state
            of the first best check is returned, in place of the last.
        callback: Gets the state every `callback_every` steps and after the last, for example to
            save it. It stops the training by returning True. Any value but a boolean is ignored.
        callback_every: Steps between checks, and between calls of the callback.
        progress: Show a progress bar. None shows it on a terminal only.
        devices: The devices to shard each batch over; by default all of this process's. A loss
            that looks across the axis "batch" runs on the first alone.

    Raises:
        FloatingPointError: A loss or a gradient is not finite. The message names the step, the
            instance and the cause. An optimiser such as `optax.apply_if_finite` may skip the batch
            instead, whose loss then stays in `losses`.

    Example:
        >>> import jax, jax.numpy as jnp, perturbopt as po
        >>> features = jax.random.normal(jax.random.key(0), (64, 8, 2))
        >>> data = features, po.ranks(features[..., 0])
        >>> def loss(key, theta, instance):
        ...     return po.gaussian_ranks_loss(instance[0] @ theta, instance[1])
        >>> state = po.train(loss, jnp.zeros(2), data, key=jax.random.key(1), num_steps=200)
        >>> bool(state.params[0] > 10 * abs(state.params[1]))
        True
    """
    import optax

    from perturbopt._training.run import Run

    check_callable("loss", loss)
    check_key(key)
    check_count("num_steps", num_steps)
    check_count("callback_every", callback_every)
    check_count("batch_size", batch_size)
    for name, function in ("validate", validate), ("callback", callback):
        if function is not None:
            check_callable(name, function)
    start: TrainState = (
        params if isinstance(params, TrainState) else TrainState(params, None, np.zeros(0))
    )
    given = start._optimizer if optimizer is None else optimizer
    mesh = Devices(jax.local_devices() if devices is None else devices)
    if mesh.spans_processes:
        raise ValueError("train runs on the devices of one process; fit_linear can span several.")
    order_key, noise_key = jax.random.split(key)
    stretch = callback_every if callback or validate else num_steps
    batches = batches_of(data, batch_size, order_key, stretch)
    default = optax.adam(1e-2)
    run = Run(loss, start, default if given is None else given, noise_key, mesh, batches)
    if given is None and start.optimizer_state is not None:
        _check_default_fits(start, jax.eval_shape(default.init, run.trained()))

    def state() -> TrainState:
        state = TrainState(*run.state())
        state._optimizer = given
        return state

    best = _Best(validate, state)
    if run.losses:
        best.check()
    with progress_bar("Training", max(0, num_steps - len(run.losses)), progress) as bar:
        while (done := len(run.losses)) < num_steps:
            pause = min((done // stretch + 1) * stretch, num_steps)
            while len(run.losses) < pause and (taken := run.advance(pause)):
                bar.set_postfix(loss=f"{run.losses[-1]:.4g}", **best.shown, refresh=False)
                bar.update(taken)
            if len(run.losses) > done:
                best.check()
                if callback and _is_true(callback(state())):
                    break
            if len(run.losses) < pause:
                warn(f"The data ran out after {len(run.losses)} of the {num_steps} steps.")
                break
    if run.losses and not len(start.losses) and not run.has_gradient:
        warn(_NO_GRADIENT if np.isfinite(run.losses).all() else _ALL_SKIPPED)
    return best.result()


class _Best:
    """The state of the lowest check so far."""

    def __init__(self, validate: Callable | None, state: Callable[[], TrainState]) -> None:
        self._validate, self._state = validate, state
        self._lowest = math.inf
        self._kept: TrainState | None = None
        self.shown: dict[str, str] = {}

    def check(self) -> None:
        if self._validate is None:
            return
        # The params are its own, so it may switch a model to inference.
        value = self._validate(self._state().params)
        if value is None or jax.tree.map(np.shape, value) != ():
            raise ValueError(f"validate must return one number to minimise, not {value!r}.")
        self.shown = {"validation": f"{float(value):.4g}"}
        if float(value) < self._lowest:
            self._lowest, self._kept = float(value), self._state()

    def result(self) -> TrainState:
        if self.shown and self._kept is None:
            warn("validate returned NaN or ∞ at every check, so the last state is returned.")
        return self._kept or self._state()


def _check_default_fits(state: TrainState, fresh: PyTree) -> None:
    """The default optimiser, whose state is like `fresh`, is about to go on from `state`."""
    advice = "An optimiser is not saved with its state: give it again, as `optimizer=`."
    if len(jax.tree.leaves(state.optimizer_state)) != len(jax.tree.leaves(fresh)):
        raise ValueError(f"This TrainState is not one of the default optimiser. {advice}")
    if state._lost_its_optimizer:
        warn(f"This TrainState had its own optimiser, and goes on with optax.adam(1e-2). {advice}")


def _is_true(value: object) -> bool:
    """A callback that saves the state may well return a count of bytes, or a path."""
    return value is True or (getattr(value, "dtype", None) == np.bool_ and bool(value))
