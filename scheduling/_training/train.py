"""Fit a model to a user's instances."""

import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import jax
from numpy.typing import ArrayLike

from scheduling._base.arrays import Ints
from scheduling._base.atomic import PathLike
from scheduling._base.checks import check_whole
from scheduling._base.lock import sole_writer
from scheduling._errors import InputError
from scheduling._features.paper import refuse_weights
from scheduling._instance import Instance, check_instances, check_order
from scheduling._models.base import Model
from scheduling._models.load import load_model
from scheduling._models.neural import NeuralModel
from scheduling._models.neural.training.fit import fit_neural_model
from scheduling._training.linear import train_linear_model


def train(
    instances: Iterable[Instance],
    orders: Iterable[ArrayLike] | None = None,
    *,
    model: PathLike | Model = "linear",
    seed: int = 0,
    progress: bool = False,
    num_samples: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    from_scratch: bool = False,
    steps: int | None = None,
    checkpoint: PathLike | None = None,
) -> Model:
    """Learn a model for `solve` from instances of any sizes. Print `model.report` for a summary.

    The linear model is the paper's: its sort imitates one good order for each instance. The cost
    model has the same features and needs no orders: it minimises the cost of `pmlh` and `imlh`. A
    neural model needs none either, and its jobs may have weights. A fifth of the instances, up to
    1,000, is held out for the report.

    Args:
        instances: Those with fewer than two jobs are left out.
        orders: For the linear model, an order of each instance's jobs. By default they are those
            that `label` finds within 64 MB.
        model: "linear" or "cost" fits a new model of that kind. "neural", a neural `Model` or its
            path tunes that model.
        seed: Fixes which instances are held out, and all other chance.
        progress: Show progress bars.
        num_samples: For the linear model, sample the loss in place of its closed form.
        devices: JAX devices that share the work.
        from_scratch: With `model="neural"`, start from a random network.
        steps: For a neural model. The default grows with the amount of data.
        checkpoint: For a neural model, a file where progress is saved. The same call resumes.

    Warns:
        UserWarning: A linear or cost model is worse than the shipped one of its name on the
            held-out instances, or there are fewer than ten instances, which is too few to tell.

    Raises:
        InputError: An option is not for this model, or the model would ignore the jobs' weights.
    """
    instances = check_instances(instances)
    seed = check_whole("seed", seed, least=0)
    num_samples = None if num_samples is None else check_whole("num_samples", num_samples, least=1)
    steps = None if steps is None else check_whole("steps", steps, least=1)
    # An instance with fewer than two jobs has one order, and teaches nothing.
    useful = [index for index, instance in enumerate(instances) if len(instance) > 1]
    if not useful:
        raise InputError("there is nothing to learn from: no instance has two or more jobs")
    training = [instances[index] for index in useful]

    if model != "linear":
        _refuse("linear", orders=orders, num_samples=num_samples)
    if model in ("linear", "cost"):
        _refuse("neural", steps=steps, checkpoint=checkpoint, from_scratch=from_scratch or None)
        for instance in training:
            refuse_weights(instance, "a linear model is")
        checked = None if orders is None else _check_orders(orders, instances)
        linear = train_linear_model(
            training,
            checked and [checked[index] for index in useful],
            shipped=str(model),
            seed=seed,
            num_samples=num_samples,
            devices=devices,
            progress=progress,
        )
        if linear._held_out and (doubt := linear._held_out.doubt):
            warnings.warn(doubt, stacklevel=2)
        return linear

    start = _starting_model(model, from_scratch)
    if len(training) < 2:
        raise InputError(
            "the neural model needs at least two instances of two or more jobs, as it holds some "
            "out: cut a long history into days or weeks"
        )
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be a path, not {type(checkpoint).__name__}")
    with nullcontext() if checkpoint is None else sole_writer(checkpoint):
        return fit_neural_model(
            training,
            start,
            seed=seed,
            steps=steps,
            checkpoint=checkpoint,
            devices=devices,
            progress=progress,
        )


def _starting_model(model: PathLike | Model, from_scratch: bool) -> NeuralModel | None:
    if from_scratch and model == "neural":
        return None
    start = load_model(model)
    if not isinstance(start, NeuralModel):
        raise InputError(
            'only a neural model can be trained further: model="linear" or "cost" fits a new one'
        )
    if from_scratch:
        raise InputError('from_scratch would ignore the given model: use it with model="neural"')
    return start


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} is for the {kind} model only")


def _check_orders(orders: Iterable[ArrayLike], instances: list[Instance]) -> list[Ints]:
    if not isinstance(orders, Iterable):
        raise InputError(f"orders must be a list of orders, not {type(orders).__name__}")
    given = list(orders)
    if len(given) != len(instances):
        raise InputError(f"there are {len(given)} orders for {len(instances)} instances")
    return [
        check_order(order, len(instance), f"orders[{index}]")
        for index, (order, instance) in enumerate(zip(given, instances, strict=True))
    ]
