"""One step of stochastic training, compiled, and a loop of them that stays on the device."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import PartitionSpec

from perturbopt._core.checks import shapes
from perturbopt._core.sharding import BATCH
from perturbopt._core.threefry import fold_in
from perturbopt._core.types import PyTree, Tree
from perturbopt._training.devices import AXIS, Devices, on_any_device
from perturbopt._training.model import Model
from perturbopt._training.optimizers import descend, wants_each_gradient


class Carry(NamedTuple):
    arrays: dict[int, Array]
    optimizer_state: PyTree


class Step:
    """`one(carry, number, batch, count)` and `many(carry, first, length, batches, count)`.

    Both return the next carry, and a row for each step: its mean loss, whether it had a gradient
    other than 0 and NaN, and whether the parameters are finite. One array reaches the host sooner
    than three. Only the first `count` instances of a batch count.
    """

    def __init__(
        self,
        loss: Callable,
        model: Model,
        optimizer: optax.GradientTransformation,
        key: Array,
        mesh: Devices,
    ) -> None:
        self._loss, self._model, self._optimizer, self._mesh = loss, model, optimizer, mesh
        self._key = on_any_device(key)
        self._raw_key = not jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        self.one = jax.jit(self._one, static_argnums=3)
        self.many = jax.jit(self._many, static_argnums=4)

    def keeps_types(self, carry: Carry, number: np.int32, batch: PyTree, count: int) -> bool:
        """A loop needs that, and some optimisers change their state's types in the first step."""

        def outline(tree: PyTree) -> tuple:
            leaves, structure = jax.tree.flatten(tree)
            return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

        return outline(self.one.eval_shape(carry, number, batch, count)[0]) == outline(carry)

    def _many(
        self, carry: Carry, first: Array, length: Array, batches: PyTree, count: int
    ) -> tuple[Carry, Array]:
        def advance(offset: Array, both: tuple[Carry, Array]) -> tuple[Carry, Array]:
            batch = jax.tree.map(lambda leaf: leaf[offset], batches)
            carry, row = self.one(both[0], first + offset, batch, count)
            return carry, both[1].at[offset, :2].set(row[0, :2])

        rows = jnp.zeros((len(jax.tree.leaves(batches)[0]), 3), float)
        carry, rows = lax.fori_loop(np.int32(0), length, advance, (carry, rows))
        # A parameter that is not finite stays so, and one look at the end finds it.
        finite = _all_finite(self._model.trained(carry.arrays))
        return carry, rows.at[:, 2].set(finite.astype(float))

    def _one(self, carry: Carry, number: Array, batch: PyTree, count: int) -> tuple[Carry, Array]:
        model, arrays = self._model, carry.arrays
        trained = model.trained(arrays)
        inputs = (arrays, number, batch, count)

        def mean_loss(trained: PyTree) -> tuple[Array, dict]:
            values, changes = self._for_each(self._instance, trained, *inputs)
            return values.mean(), changes

        if wants_each_gradient(carry.optimizer_state):
            each = jax.value_and_grad(self._instance, has_aux=True)
            (values, changes), gradient = self._for_each(each, trained, *inputs)
            value = values.mean()
        else:
            (value, changes), gradient = jax.value_and_grad(mean_loss, has_aux=True)(trained)

        # The optimiser judges a batch by its gradient alone, and may skip a bad one.
        usable = jnp.isfinite(value)
        slopes = {i: jnp.where(usable, g, jnp.nan) for i, g in model.untangled(gradient).items()}
        # An array that the loss has changed is state, which the optimiser must leave alone.
        changes = model.merged(changes, arrays, usable)
        moved = {i: (changes[i] != arrays[i]).any() for i in changes.keys() & slopes.keys()}
        slopes |= {i: jnp.where(moved[i], 0, slopes[i]) for i in moved}
        trained, state = descend(
            self._optimizer,
            trained,
            carry.optimizer_state,
            value,
            model.trained(slopes),
            lambda trained: mean_loss(trained)[0],
        )
        stepped = model.untangled(trained)
        stepped |= {i: jnp.where(moved[i], changes[i], stepped[i]) for i in moved}
        has_gradient = jnp.stack([(abs(slope) > 0).any() for slope in slopes.values()]).any()
        row = [part.astype(float) for part in (value, has_gradient, _all_finite(stepped))]
        return Carry(arrays | changes | stepped, state), jnp.stack(row)[None]

    def each_is_finite(
        self, carry: Carry, number: np.int32, batch: PyTree, count: int
    ) -> tuple[Array, Array]:
        """For each instance, whether its loss is finite, and whether its gradient is."""

        def look(*inputs: PyTree) -> tuple[Array, Array]:
            (value, _), gradient = jax.value_and_grad(self._instance, has_aux=True)(*inputs)
            return jnp.isfinite(value), _all_finite(gradient)

        each = jax.jit(partial(self._for_each, look), static_argnums=4)
        return each(self._model.trained(carry.arrays), carry.arrays, number, batch, count)

    def alone(self, arrays: dict, number: int, index: int, batch: PyTree) -> tuple[Array, dict]:
        """One instance's loss, with the key that it has in its batch."""
        instance = jax.tree.map(lambda leaf: jnp.asarray(leaf[index]), batch)
        places = jnp.int32(number), jnp.int32(index)
        return self._instance(self._model.trained(arrays), arrays, *places, instance)

    def _for_each(
        self,
        function: Callable[..., Tree],
        trained: PyTree,
        arrays: dict,
        number: Array,
        batch: PyTree,
        count: int,
    ) -> Tree:
        """`function` on each instance that counts. Its key depends on its place, not its device."""
        mapped = jax.vmap(function, (None, None, None, 0, 0), axis_name=BATCH)
        if self._mesh.size > 1:
            whole, split = PartitionSpec(), PartitionSpec(AXIS)
            mapped = jax.shard_map(
                mapped,
                mesh=self._mesh.mesh,
                in_specs=(whole, whole, whole, split, split),
                out_specs=split,
                check_vma=False,  # A user's loss need not know that it runs on a shard.
            )
        index = jnp.arange(len(jax.tree.leaves(batch)[0]), dtype=jnp.int32)
        results = mapped(trained, arrays, number, index, batch)
        return jax.tree.map(lambda leaf: leaf[:count], results)

    def _instance(
        self, trained: PyTree, arrays: dict, number: Array, index: Array, instance: PyTree
    ) -> tuple[Array, dict]:
        model = self._model
        key = fold_in(fold_in(self._key(), number), index)
        arrays = model.for_instance(arrays | model.untangled(trained), number, index)
        params = model.params(arrays)
        value = self._loss(jax.random.key_data(key) if self._raw_key else key, params, instance)
        if isinstance(value, tuple) and len(value) == 2:
            value, params = value
        if shapes(value) != ():
            raise ValueError(
                "loss must return one scalar for one instance, or a pair of that and the params."
            )
        return jnp.asarray(value), model.changes(arrays, params)

    def spans_instances(self, carry: Carry, batch: PyTree) -> bool:
        """Whether the loss looks across its batch, which then cannot be split among devices."""
        first = jax.make_jaxpr(lambda a, b: self.alone(a, 0, 0, b), axis_env=[(BATCH, 2)])
        effects = first(carry.arrays, batch).effects
        return any(getattr(effect, "name", None) == BATCH for effect in effects)


def _all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
