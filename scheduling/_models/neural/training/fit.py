"""Train a neural model without labels, and measure it on held-out instances."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import numpy as np
from tqdm import tqdm

import perturbopt as po
from scheduling._base.atomic import PathLike
from scheduling._instance import Instance
from scheduling._models.held_out import gaps, split
from scheduling._models.load import shipped
from scheduling._models.neural import NeuralModel
from scheduling._models.neural.training.checkpoint import (
    checkpoint_version,
    load_checkpoint,
    save_checkpoint,
)
from scheduling._models.neural.training.optimizer import optimizer
from scheduling._models.neural.training.recipe import recipe
from scheduling._models.neural.training.recipe_v1 import recipe_v1
from scheduling._models.report import Report


def fit_neural_model(
    instances: Sequence[Instance],
    start: NeuralModel | None,
    *,
    seed: int,
    steps: int | None,
    checkpoint: PathLike | None,
    devices: Sequence[jax.Device] | None,
    progress: bool,
) -> NeuralModel:
    """Go on from `start`, or from random weights. Each instance has two jobs or more."""
    is_weighted = any(instance._weights_differ for instance in instances)
    version = start._version if start else 2
    # The call that wrote such a checkpoint meant the first release's network.
    resumes_v1 = checkpoint is not None and not is_weighted and checkpoint_version(checkpoint) == 1
    if resumes_v1 and (start is None or start is shipped("neural")):
        version, start = 1, start and cast(NeuralModel, shipped("neural_v1"))
    if start is not None:
        for instance in instances:
            start._check(instance)

    rng = np.random.default_rng(seed)
    held_out, training = ([instances[i] for i in part] for part in split(len(instances), rng))
    shown = tqdm(training, "Features", unit=" instances", disable=not progress)
    make_recipe = recipe_v1 if version == 1 else recipe
    plan = make_recipe(shown, None if start is None else start._weights, steps, seed, rng)
    start = start or NeuralModel(plan.start)

    solver = optimizer(plan.rate, plan.steps)
    state = po.TrainState(start._weights, solver.init(start._weights), np.zeros(0))
    save = None
    if checkpoint is not None:
        run = _identify(training, start, seed, plan.steps)
        state = load_checkpoint(checkpoint, run, state)
        save = partial(save_checkpoint, checkpoint, version, run)
    state = po.train(
        plan.loss,
        state,
        plan.batch_at,
        key=jax.random.key(rng.integers(2**31)),
        num_steps=plan.steps,
        optimizer=solver,
        callback=save,
        callback_every=int(np.clip(plan.steps // 4, 1, 1000)),
        progress=progress,
        devices=devices,
    )
    weights = {name: np.round(np.asarray(array), 5) for name, array in state.params.items()}
    before, after, srpt, aprtf, wspt = gaps(held_out, start, NeuralModel(weights))
    report = Report(
        steps=plan.steps,
        trained_on=len(training),
        held_out=len(held_out),
        before=before,
        after=after,
        srpt=srpt,
        aprtf=aprtf,
        wspt=wspt if is_weighted else None,
    )
    return NeuralModel(weights, state.losses.round(3), report)


def _identify(training: Sequence[Instance], start: NeuralModel, seed: int, steps: int) -> str:
    digest = hashlib.sha256(f"{seed} {steps} {list(map(len, training))}".encode())
    ticks = (instance._ticks for instance in training)
    columns = (array for x in ticks for array in (x.p, x.r, x.w) if array is not None)
    for array in *start._weights.values(), *columns:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()
