"""The training set of `fit_linear` on the devices, in chunks that are worked on one at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from perturbopt._core.types import PyTree
from perturbopt._training.basis import Basis
from perturbopt._training.devices import Devices
from perturbopt._training.instances import Instances, take

# Scores, or pairs of items, in work at once on a device: few enough to stay in a CPU's cache.
_CPU_CHUNK_VALUES = 1 << 18
_ACCELERATOR_CHUNK_VALUES = 1 << 25
# A call to the host costs more than the cache saves, and a batched solver wants many instances.
_HOST_CHUNK_VALUES = 1 << 23


class Instance(NamedTuple):
    """One instance or, with two more leading axes, chunks of them."""

    features: Array
    target: PyTree
    mask: Array | None
    solver_args: tuple
    number: Array  # Its place in the whole set, which picks its samples; −1 for filler.


class Criterion(NamedTuple):
    """What is minimised.

    Attributes:
        loss: `loss(weights, instance)`, in units of sigma.
        targets: Reads a block of the instances' targets, in the form that `loss` takes.
        values: How many values the loss of one instance holds at once.
        on_host: Whether the loss calls a solver on the host.
        reusable: Whether `loss` holds nothing of this call, so that its compiled code may be kept.
    """

    loss: Callable[[Array, Instance], Array]
    targets: Callable[[slice], PyTree]
    values: int
    on_host: bool = False
    reusable: bool = False


def instance_counts(groups: list[Instances], mesh: Devices) -> np.ndarray:
    """How many instances each process holds of each group, as (group, process)."""
    form = (len(groups), groups[0].size, groups[0].num_features, groups[0].mask is None)
    if mesh.spans_processes and (mesh.gather(form) != (1, *form[1:])).any():
        raise ValueError(
            "Every process must pad its instances to the same shape, and all or none give a mask."
        )
    return mesh.gather([group.count for group in groups]).astype(int).T


def needs_64_bits(arguments: PyTree, mesh: Devices) -> bool:
    """Whether 64-bit mode is on, or 32 bits would wrap an argument or change its whole part."""

    def is_wide(array: np.ndarray) -> bool:
        if array.dtype.kind not in "iuf" or array.itemsize < 8:
            return False
        with np.errstate(over="ignore", invalid="ignore"):
            narrow = array.astype(f"{array.dtype.kind}4")
            return bool((abs(narrow.astype(np.float64) - array) >= 0.5).any())

    wide = any(map(is_wide, jax.tree.leaves(arguments)))
    return bool(mesh.gather(wide).any() or jax.dtypes.canonicalize_dtype(float) == np.float64)


def load_chunks(
    instances: Instances,
    basis: Basis,
    criterion: Criterion,
    mesh: Devices,
    counts: np.ndarray,
    dtype: np.dtype,
) -> Instance:
    """The instances on the devices, with axes (chunk, instance in the chunk, ...)."""
    budget = _HOST_CHUNK_VALUES if criterion.on_host else _CPU_CHUNK_VALUES
    budget = budget if mesh.local[0].platform == "cpu" else _ACCELERATOR_CHUNK_VALUES
    per_device = math.ceil(counts.max() / len(mesh.local))
    chunks_per_device = math.ceil(per_device / max(1, budget // criterion.values))
    layout = (chunks_per_device * len(mesh.local), math.ceil(per_device / chunks_per_device))
    first = counts[: mesh.process].sum()

    def load(
        read: Callable[[slice], PyTree], dtype: DTypeLike | None = None, filler: int | None = None
    ) -> Any:  # The pytree that `read` returns, of JAX's arrays.
        examples, structure = jax.tree.flatten(read(slice(0, 1)))
        tables = [
            _aligned_empty(
                (math.prod(layout), *example.shape[1:]), np.dtype(dtype or example.dtype)
            )
            for example in examples
        ]
        for block in instances.blocks():
            for table, part in zip(tables, jax.tree.leaves(read(block)), strict=True):
                table[block] = part
        for table in tables:  # The first instance is valid for any solver.
            table[instances.count :] = table[0] if filler is None else filler
        shards = [mesh.shard(table.reshape(*layout, *table.shape[1:])) for table in tables]
        return jax.tree.unflatten(structure, shards)

    return Instance(
        features=load(lambda block: basis.features(instances, block), dtype),
        target=load(criterion.targets, None if instances.has_own_shape else dtype),
        mask=None if instances.mask is None else load(instances.present),
        solver_args=load(lambda block: take(instances.solver_args, block)),
        number=load(lambda block: first + instances.numbers[block], np.int32, filler=-1),
    )


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU backend adopts rather than copies."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)
