"""A training run, which keeps the device busy for some steps before it looks at their losses."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NoReturn

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from perturbopt._core.callbacks import unraised
from perturbopt._core.types import PyTree
from perturbopt._training.batches import Batch, Shuffled, Streamed
from perturbopt._training.devices import AXIS, Devices
from perturbopt._training.diagnosis import diagnose
from perturbopt._training.model import Model
from perturbopt._training.optimizers import initial_state
from perturbopt._training.step import Carry, Step

# The host waits for the device about this often, to see the losses and a signal.
_SECONDS = 0.2
_MOST_IN_FLIGHT = 32


class Run:
    """It starts from params, an optimiser's state or None, and the losses so far.

    Attributes:
        losses: Those of all the steps so far.
        has_gradient: Whether any step of this run had a gradient other than 0.
    """

    def __init__(
        self,
        loss: Callable,
        start: tuple[PyTree, PyTree | None, np.ndarray],
        optimizer: optax.GradientTransformation,
        key: Array,
        mesh: Devices,
        batches: Shuffled | Streamed,
    ) -> None:
        unraised.clear()
        params, state, losses = start
        self._model = Model(params, resumed=len(losses) > 0)
        self.losses: list[float] = list(losses)
        self.has_gradient = False
        self._mesh, self._batches, self._length, self._steady = mesh, batches, 1, False
        with self._own_mesh():
            arrays = mesh.replicate(self._model.arrays())
            trained = self._model.trained(arrays)
            state = initial_state(optimizer, trained) if state is None else state
            self._carry = Carry(arrays, mesh.replicate(state))
        self._build = lambda mesh: Step(loss, self._model, optimizer, key, mesh)
        self._step, self._may_split = self._build(mesh), mesh.size == 1

    def advance(self, limit: int) -> int:
        """Take some steps, but none beyond the number `limit`. Return how many: 0 without data."""
        began, first = time.perf_counter(), len(self.losses)
        steps = range(first, min(first + self._length, limit))
        loops, before = self._loops(), self._carry
        batches: Iterable[Batch] = self._batches.take(steps)
        if loops:
            results = [self._in_one_loop(steps)]
        else:
            batches, kept = itertools.tee(batches)
            results = list(map(self._single, steps, kept))
            if not results:
                return 0
        losses, has_gradient, finite = np.concatenate(jax.device_get(results))[: len(steps)].T
        if unraised and not np.isfinite(losses).all():
            raise unraised.pop()  # A host solver failed on one device, which had to give NaN.
        if not finite.all():
            self._fail(before, steps, batches)
        self.losses += losses.astype(np.float64).tolist()
        self.has_gradient |= bool(has_gradient.any())
        fitting = int(len(steps) * _SECONDS / (time.perf_counter() - began))
        most = self._batches.most_steps if self._steady else _MOST_IN_FLIGHT
        self._length = int(np.clip(fitting, 1, min(8 * self._length, most)))
        return len(losses)

    def state(self) -> tuple[PyTree, PyTree, np.ndarray]:
        """The params, the optimiser's state and the losses."""
        arrays, optimizer_state = carry = self._carry
        if not jax.sharding.get_abstract_mesh().empty:
            arrays, optimizer_state = jax.device_put(carry, PartitionSpec())
        return self._model.params(arrays), optimizer_state, np.array(self.losses)

    def trained(self) -> PyTree:
        """The params as the optimiser sees them."""
        return self._model.trained(self._carry.arrays)

    def _fail(self, carry: Carry, steps: range, batches: Iterable[Batch]) -> NoReturn:
        """Take the steps again from `carry`, up to the one that spoils the parameters."""
        self._carry = self._mesh.replicate(carry)
        for number, batch in zip(steps, batches, strict=False):
            carry = self._carry
            if not np.asarray(self._single(number, batch))[0, 2]:
                with self._own_mesh():
                    found = self._step.each_is_finite(carry, *self._inputs(number, batch))
                arrays, (losses, gradients) = jax.device_get((carry.arrays, found))
                replay = partial(self._step.alone, jax.device_put(arrays), number)
                params = self._model.trained(arrays)
                raise diagnose(number, batch, params, losses, gradients, replay)
        raise FloatingPointError(
            f"The loss or its gradient is not finite at step {steps[-1]} or just before, but is "
            "finite when the steps are repeated. The solver or the loss is not a pure function."
        )

    def _loops(self) -> bool:
        if self._batches.most_steps > 1 and not self._steady:
            number = len(self.losses)
            inputs = self._inputs(number, next(self._batches.take(range(number, number + 1))))
            with self._own_mesh():
                self._steady = self._step.keeps_types(self._carry, *inputs)
            self._length = self._length if self._steady else 1
        return self._steady

    def _in_one_loop(self, steps: range) -> Array:
        assert isinstance(self._batches, Shuffled)
        block = self._batches.block(steps, self._mesh.size)
        with self._own_mesh():
            block = jax.device_put(block, NamedSharding(self._mesh.mesh, PartitionSpec(None, AXIS)))
            inputs = np.int32(steps.start), np.int32(len(steps)), block, self._batches.size
            self._carry, rows = self._step.many(self._carry, *inputs)
        return rows

    def _single(self, number: int, batch: Batch) -> Array:
        inputs = self._inputs(number, batch)
        with self._own_mesh():
            self._carry, row = self._step.one(self._carry, *inputs)
        return row

    def _inputs(self, number: int, batch: Batch) -> tuple[np.int32, PyTree, int]:
        if not self._may_split:
            self._may_split = True
            with self._own_mesh():
                together = self._step.spans_instances(self._carry, batch.arrays)
            if together:
                self._mesh = Devices(self._mesh.local[:1])
                self._step, self._carry = self._build(self._mesh), self._mesh.replicate(self._carry)
        arrays = jax.device_put(batch.filled(self._mesh.size), self._mesh.sharded)
        return np.int32(number), arrays, batch.size

    def _own_mesh(self) -> contextlib.AbstractContextManager:
        """Any mesh that the user has set would clash with the run's."""
        if jax.sharding.get_abstract_mesh().empty:
            return contextlib.nullcontext()
        return jax.set_mesh(self._mesh.mesh)
