"""A model's pytree, sorted into what is trained, what its loss updates, and what is fixed."""

import enum
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from perturbopt._core.complaints import warn
from perturbopt._core.threefry import fold_in
from perturbopt._core.types import PyTree
from perturbopt._solvers.pool import Pool

_ARRAYS = jax.Array | np.ndarray | np.generic


class _Kind(enum.Enum):
    TRAINED = enum.auto()  # By the optimiser, except in a step in which the loss changes it.
    AVERAGED = enum.auto()  # Over the values that the batch's losses leave.
    CARRIED = enum.auto()  # From the batch's first loss.
    KEY = enum.auto()  # Made distinct for each step and instance.
    STATIC = enum.auto()


class Model:
    """The layout of `params`. Its methods take the arrays as a dict, by their place in the tree."""

    def __init__(self, params: PyTree, resumed: bool) -> None:
        with_paths, self._structure = jax.tree.flatten_with_path(params)
        self._paths = [path for path, _ in with_paths]
        self._leaves = [leaf for _, leaf in with_paths]
        self._kinds = _kinds(params, resumed)
        self._trained = [i for i, kind in enumerate(self._kinds) if kind is _Kind.TRAINED]
        if not self._trained:
            raise TypeError("params must hold a floating array to train, and have none.")

    def arrays(self) -> dict[int, Any]:
        """The arrays that `params` held."""
        return {
            i: np.asarray(leaf) if isinstance(leaf, float) else leaf
            for i, (leaf, kind) in enumerate(zip(self._leaves, self._kinds, strict=True))
            if kind is not _Kind.STATIC
        }

    def params(self, arrays: dict[int, Array]) -> PyTree:
        return jax.tree.unflatten(
            self._structure, [arrays.get(i, x) for i, x in enumerate(self._leaves)]
        )

    def trained(self, arrays: dict[int, Array]) -> PyTree:
        """What the optimiser sees: `params`, with None for all that it does not train."""
        chosen = {i: arrays[i] for i in self._trained}
        return jax.tree.unflatten(
            self._structure, [chosen.get(i) for i in range(len(self._leaves))]
        )

    def untangled(self, trained: PyTree) -> dict[int, Array]:
        """The inverse of `trained`."""
        return dict(zip(self._trained, jax.tree.leaves(trained), strict=True))

    def for_instance(self, arrays: dict[int, Array], step: Array, index: Array) -> dict[int, Array]:
        """The arrays with keys of this instance's own, or all would drop out the same units."""

        def distinct(key: Array) -> Array:
            return fold_in(fold_in(key, step), index)

        return {
            i: jax.vmap(distinct)(a.ravel()).reshape(a.shape) if self._kinds[i] is _Kind.KEY else a
            for i, a in arrays.items()
        }

    def changes(self, arrays: dict[int, Array], params: PyTree) -> dict[int, Array]:
        """The arrays of `params`, as a loss has left them, that may differ from `arrays`."""
        left = dict(jax.tree.flatten_with_path(params)[0])
        changed = {}
        for i, old in arrays.items():
            new = left.get(self._paths[i])
            if new is None or np.shape(new) != old.shape:
                raise ValueError(
                    "The params that the loss returns or updates must keep their structure, but "
                    f"params{jax.tree_util.keystr(self._paths[i])} is gone or has another shape."
                )
            if new is not old and self._kinds[i] is not _Kind.KEY:
                changed[i] = jax.lax.stop_gradient(jnp.asarray(new).astype(old.dtype))
        return changed

    def merged(
        self, changes: dict[int, Array], arrays: dict[int, Array], usable: Array
    ) -> dict[int, Array]:
        """One value for each array, from those of the instances along the first axis.

        A batch that is not `usable` leaves the averages as they are in `arrays`.
        """

        def mean(i: int, each: Array) -> Array:
            # A mean of differences leaves a value exactly as it is if all the instances agree.
            return jnp.where(usable, each[0] + (each - each[:1]).mean(0), arrays[i])

        return {
            i: each[0] if self._kinds[i] is _Kind.CARRIED else mean(i, each)
            for i, each in changes.items()
        }


def _kinds(params: PyTree, resumed: bool) -> list[_Kind]:
    nnx, equinox = sys.modules.get("flax.nnx"), sys.modules.get("equinox")
    leaves = jax.tree.flatten_with_path(params)[0]
    pooled, averaged = _inside(params, Pool), _inside(params, nnx.BatchStat if nnx else ())
    in_module = _inside(params, equinox.Module if equinox else ())
    has_settings = not all(isinstance(leaf, _ARRAYS | float | complex) for _, leaf in leaves)

    def kind(i: int, path: tuple, leaf: object) -> _Kind:
        if isinstance(leaf, _ARRAYS):
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return _Kind.KEY
            if pooled[i] or not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return _Kind.CARRIED
            return _Kind.AVERAGED if averaged[i] else _Kind.TRAINED
        is_field = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
        # Training makes an array of a number, so a field that is still plain was never trained.
        if not isinstance(leaf, float | complex) or in_module[i] or (is_field and resumed):
            return _Kind.STATIC
        if is_field and has_settings:
            warn(
                f"params{jax.tree_util.keystr(path)} is a plain float beside settings, and is "
                "trained. If it is a setting too, keep it out of params. If not, make it an array."
            )
        return _Kind.TRAINED

    return [kind(i, path, leaf) for i, (path, leaf) in enumerate(leaves)]


def _inside(params: PyTree, holder: type | tuple) -> list[bool]:
    """For each leaf, whether it lies in a node of this class."""
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, holder))
    return [isinstance(node, holder) for node in nodes for _ in jax.tree.leaves(node)]
