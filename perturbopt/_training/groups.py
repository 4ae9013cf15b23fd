"""Stacking the instances of `fit_linear`, which may differ in size, into groups of one shape.

Padding saves compilations, but changes some problems: the edges of a smaller tour are not the first
edges of a larger one. So it is tried on a few instances before it is used.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from perturbopt._core.checks import check_tuple, is_list_of_numbers
from perturbopt._core.complaints import warn
from perturbopt._core.facts import facts_of
from perturbopt._core.masks import read_mask
from perturbopt._core.problem import Problem
from perturbopt._core.types import PyTree, Solver
from perturbopt._training.instances import Instances

# `results(group, scores)`, for scores of shape (sample, instance, ...), has the same first axes.
Results = Callable[[Instances, np.ndarray], PyTree]

_MANY_SHAPES = 30
_MOST_BANDS = 8


class _Each:
    """One array for each instance, not all of one shape. To JAX it is a leaf."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays


class Data:
    """What `fit_linear` was given, with an array (B, ...) or an `_Each` for each leaf."""

    def __init__(
        self,
        solver: Solver,
        features: ArrayLike | Sequence[ArrayLike],
        mask: ArrayLike | None,
        solver_args: tuple,
        targets: PyTree = None,
        cost_args: tuple = (),
    ) -> None:
        self._has_own_shape = facts_of(solver).linear is not None
        self._takes_mask = _takes_mask(solver)
        self._features = _read_features(features)
        self._count = len(_shapes(self._features))
        self.dtype = np.dtype(float) if isinstance(self._features, _Each) else self._features.dtype
        if mask is not None and isinstance(self._features, _Each):
            raise ValueError("Give instances of mixed sizes or a mask, not both.")
        if mask is not None and not self._takes_mask:
            raise TypeError("Given a mask, the solver must take a `mask` argument.")
        self._parts = {
            "mask": None if mask is None else np.asarray(read_mask(mask)),
            "targets": self._read_targets(targets),
            "solver_args": self._read_arguments("solver_args", solver_args),
            "cost_args": self._read_arguments("cost_args", cost_args),
        }
        self._check_like_scores("mask")
        if not self._has_own_shape:
            self._check_like_scores("targets")

    def arguments(self) -> list[np.ndarray]:
        """The arrays that reach the solver or the cost as they are."""
        names = ["solver_args", "cost_args"] + ["targets"] * self._has_own_shape
        leaves = jax.tree.leaves([self._parts[name] for name in names])
        return [a for leaf in leaves for a in (leaf.arrays if isinstance(leaf, _Each) else [leaf])]

    def groups(self, results: Results | None, by_size: bool) -> list[Instances]:
        """The instances, padded if that leaves their `results` as they are, or if that is None.

        Args:
            by_size: Pad within bands of sizes, not all to the largest.
        """
        kinds = self._kinds()
        if len(kinds) == 1:
            return [self._stack(kinds[0])]
        whole, tried = np.arange(self._count), [kinds[0][:4], kinds[(len(kinds) - 1) // 2][:4]]
        if results is not None and (self._takes_mask or not isinstance(self._features, _Each)):
            try:
                alone = [self._try(results, rows, self._stack(rows)) for rows in tried]
            except (TypeError, ValueError, IndexError):  # Some argument is padded already.
                return [self._stack(whole)]
            if all(map(partial(self._survives_padding, results), tried, alone)):
                results = None
        if results is None:
            return list(map(self._stack, self._bands(kinds) if by_size else [whole]))
        if len(kinds) > _MANY_SHAPES:
            warn(
                f"Each of {len(kinds)} sizes is compiled apart, which is slow. To be padded, "
                "instances need a solver with a `mask`, and results that zeros at the end of each "
                "array do not change."
            )
        return list(map(self._stack, kinds))

    def _kinds(self) -> list[np.ndarray]:
        """The instances of each set of shapes, the smallest first."""
        leaves = jax.tree.leaves((self._features, self._parts))
        kinds: dict[tuple, list[int]] = {}
        for row, shapes in enumerate(zip(*map(_shapes, leaves), strict=True)):
            kinds.setdefault(shapes, []).append(row)
        order = sorted(kinds, key=lambda shapes: list(map(math.prod, shapes)))
        return [np.array(kinds[shapes]) for shapes in order]

    def _bands(self, kinds: list[np.ndarray]) -> list[np.ndarray]:
        """Sizes within a factor of 1.5 go together, or more if that would make many bands."""
        shapes = _shapes(self._features)
        logs = np.log([max(16, math.prod(shapes[rows[0]][:-1])) for rows in kinds])
        width = max(math.log(1.5), np.ptp(logs) / (_MOST_BANDS - 0.01))
        bands = (logs.max() - logs) // width
        return [
            np.concatenate([kinds[i] for i in np.flatnonzero(bands == band)])
            for band in np.unique(bands)
        ]

    def _try(self, results: Results, rows: np.ndarray, group: Instances) -> PyTree:
        """The results of random scores, which are the same however the group is padded."""
        shape = _shapes(self._features)[rows[0]][:-1]
        scores = np.zeros((8, len(rows), *group.shape), np.float32)
        scores[:, :, *map(slice, shape)] = np.random.default_rng(0).normal(
            size=(8, len(rows), *shape)
        )
        return jax.tree.map(np.asarray, results(group, scores))

    def _survives_padding(self, results: Results, rows: np.ndarray, alone: PyTree) -> bool:
        def agrees(small: np.ndarray, large: np.ndarray) -> bool:
            small = _padded([small], large.shape)[0]
            return np.allclose(
                small, large, rtol=1e-5, atol=1e-6 * abs(small).max(), equal_nan=True
            )

        try:
            padded = self._try(results, rows, self._stack(rows, to_largest=True))
            as_floats = jax.tree.map(lambda leaf: leaf.astype(float), (alone, padded))
            return jax.tree.all(jax.tree.map(agrees, *as_floats))
        except (TypeError, ValueError, IndexError):
            return False

    def _stack(self, rows: np.ndarray, to_largest: bool = False) -> Instances:
        def stack(leaf: np.ndarray | _Each) -> np.ndarray:
            if not isinstance(leaf, _Each):
                return leaf if np.array_equal(rows, range(len(leaf))) else leaf[rows]
            arrays = [leaf.arrays[row] for row in rows]
            shapes = _shapes(leaf if to_largest else _Each(arrays))
            return _padded(arrays, np.max(shapes, axis=0).astype(int))

        features, parts = jax.tree.map(stack, (self._features, self._parts))
        if isinstance(self._features, _Each) and self._takes_mask:
            parts["mask"] = np.zeros(features.shape[:-1], bool)
            for present, row in zip(parts["mask"], rows, strict=True):
                present[*map(slice, self._features.arrays[row].shape[:-1])] = True
        return Instances(features, **parts, numbers=rows, has_own_shape=self._has_own_shape)

    def _read_targets(self, targets: PyTree) -> PyTree:
        """A list holds one solution for each instance. Anything else has them along first axes."""
        if targets is None:
            return None
        mixed = isinstance(self._features, _Each) or not self._has_own_shape
        if isinstance(targets, list) or (mixed and isinstance(targets, tuple)):
            if len(targets) != self._count:
                raise ValueError(f"There are {self._count} instances, but {len(targets)} targets.")
            return _from_items("targets", targets, whole=not self._has_own_shape)
        targets = jax.tree.map(np.asarray, targets) if self._has_own_shape else np.asarray(targets)
        for array in jax.tree.leaves(targets):
            if array.shape[:1] != (self._count,):
                raise ValueError(
                    f"There are {self._count} instances, but the targets have shape {array.shape}."
                )
        return targets

    def _read_arguments(self, name: str, arguments: tuple) -> tuple:
        """A list of B items has one for each instance. So has a tuple, unless it holds such."""

        def is_whole(node: object) -> bool:
            size = (len(node),) if isinstance(node, list | tuple) else getattr(node, "shape", ())
            return size[:1] == (self._count,)

        def is_items(node: object) -> bool:
            if isinstance(node, tuple):
                return is_whole(node) and not all(map(is_whole, node))
            return isinstance(node, list) and (is_whole(node) or is_list_of_numbers(node))

        def read(node: PyTree) -> PyTree:
            if not is_items(node):
                node = np.asarray(node)
            if not is_whole(node):
                found = f"shape {node.shape}" if hasattr(node, "shape") else f"{len(node)} items"
                raise ValueError(
                    f"Each of {name} needs a first axis of {self._count}, as an array or a list "
                    f"with one entry for each instance, not {found}. Bind constants with "
                    "functools.partial."
                )
            return _from_items(name, node) if is_items(node) else node

        check_tuple(name, arguments)
        return tuple(jax.tree.map(read, argument, is_leaf=is_items) for argument in arguments)

    def _check_like_scores(self, name: str) -> None:
        if self._parts[name] is None:
            return
        pairs = zip(_shapes(self._parts[name]), _shapes(self._features), strict=False)
        if not isinstance(self._parts[name], _Each) and not isinstance(self._features, _Each):
            pairs = zip([self._parts[name].shape], [self._features.shape], strict=True)
            message = "{name} has shape {0}, but features of shape {1} need {2}."
        else:
            message = "The {name} of instance {row} have shape {0}, not {2}."
        for row, (found, shape) in enumerate(pairs):
            if found != shape[:-1]:
                raise ValueError(message.format(found, shape, shape[:-1], name=name, row=row))


def outputs(solver: Solver, group: Instances, scores: np.ndarray) -> PyTree:
    """The solver's `Results`."""

    def solve(scores: jax.Array, mask: ArrayLike | None, args: tuple) -> PyTree:
        problem = Problem(solver, scores, args, {} if mask is None else {"mask": mask})
        output = problem.raw_output(problem.scores)
        linear = problem.read(output).linear
        return problem.masked(linear), output if group.has_own_shape else None

    each = jax.vmap(jax.vmap(solve), (0, None, None))
    return each(jnp.asarray(scores), group.mask, group.solver_args)


def _read_features(features: ArrayLike | Sequence[ArrayLike]) -> np.ndarray | _Each:
    if isinstance(features, list | tuple) and features:
        read = _from_items("features", features, whole=True)
    else:
        read = np.asarray(features)
    shapes = _shapes(read) if isinstance(read, _Each) else []
    for row, shape in enumerate(shapes):
        if shape[-1:] != shapes[0][-1:]:
            raise ValueError(
                f"The features of instance {row} have shape {shape}, which does not go with "
                f"{shapes[0]} of instance 0."
            )
    shape = (len(shapes), *np.max(shapes, axis=0).tolist()) if shapes else np.shape(read)
    if len(shape) < 3 or 0 in shape:
        raise ValueError(
            f"features must have shape (instances, items, d), none of them 0, not {shape}."
        )
    return read


def _from_items(name: str, items: Sequence[PyTree], whole: bool = False) -> PyTree:
    """A pytree of leaves for all instances, from a pytree for each. With `whole`, it is a leaf."""

    def join(*parts: ArrayLike) -> np.ndarray | _Each:
        arrays = [np.asarray(part) for part in parts]
        for row, array in enumerate(arrays):
            if array.ndim != arrays[0].ndim:
                raise ValueError(
                    f"The {name} of instance {row} have shape {array.shape}, which does not go "
                    f"with {arrays[0].shape} of instance 0."
                )
        return _Each(arrays) if len({a.shape for a in arrays}) > 1 else np.stack(arrays)

    return join(*items) if whole else jax.tree.map(join, *items, is_leaf=is_list_of_numbers)


def _shapes(leaf: np.ndarray | _Each) -> list[tuple[int, ...]]:
    return (
        [a.shape for a in leaf.arrays] if isinstance(leaf, _Each) else [leaf.shape[1:]] * len(leaf)
    )


def _padded(arrays: list[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """The arrays stacked, each in the first corner of its zeros."""
    padded = np.zeros((len(arrays), *shape), np.result_type(*{array.dtype for array in arrays}))
    for i, array in enumerate(arrays):
        padded[i : i + 1, *map(slice, array.shape)] = array
    return padded


def _takes_mask(solver: Solver) -> bool:
    try:
        inspect.signature(solver).bind_partial(mask=None)
    except TypeError:
        return False
    except ValueError:  # It has no signature, and so must speak for itself.
        pass
    return True
