"""Solvers and costs that are written outside JAX."""

import contextlib
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np

from perturbopt._core.checks import check_callable, check_count, is_list_of_numbers
from perturbopt._core.facts import Call, Declaring, Facts, announced, facts_of
from perturbopt._core.host import as_host_scores, call_on_host, is_array
from perturbopt._core.threads import spread, thread_count
from perturbopt._core.types import PyTree
from perturbopt._core.values import Wrapper

Shapes: TypeAlias = tuple[int, ...] | Sequence["Shapes"] | Mapping[str, "Shapes"]


@dataclass(frozen=True, eq=False, repr=False)
class from_numpy(Wrapper, Declaring):
    """Wrap a NumPy function, so that it works under `jit`, `vmap` and `grad`.

    All the samples and instances of a batch reach the host in one callback. Array arguments
    arrive as NumPy arrays that the function may overwrite, and all others as they are. What JAX has
    not traced keeps its 64 bits. If the scores hold a NaN, the function is spared it and the output
    is NaN. Its own gradient is 0.

    Args:
        function: `function(scores, *args, **kwargs)`: pure, and calling no JAX.
        batched: The function takes many calls at once: each array argument, and its output, has
            one more leading axis. Use it to save Python's overhead, or for a pool of your own.
        output_shape: The shape of one output, if not that of the first argument: `()` for a
            cost. For several outputs, a pytree of shapes. Or a function that returns either,
            given the first argument.
        workers: The threads among which a batch is split; None is one for each core. They help if
            the function releases Python's global lock, as most compiled solvers do. With 1, the
            function is never called twice at once, so it may reuse a model.

    Example:
        >>> import jax, numpy as np, perturbopt as po
        >>> positive = po.from_numpy(lambda scores, floor: np.greater(scores, floor))
        >>> print(jax.jit(positive)(np.array([-1.0, 2.0]), 0.0))
        [0. 1.]
    """

    function: Callable[..., PyTree]
    _: KW_ONLY
    batched: bool = False
    output_shape: Shapes | Callable[..., Shapes] | None = None
    workers: int | None = 1
    _turn: contextlib.AbstractContextManager = field(init=False)

    def __post_init__(self) -> None:
        check_callable("function", self.function)
        workers = None if self.workers is None else check_count("workers", self.workers)
        # XLA runs callbacks side by side: those of several devices, and the two solves of a loss.
        turn = threading.RLock() if workers == 1 else contextlib.nullcontext()
        self._keep(workers=workers, _turn=turn)
        self._wrap(self.function)

    def __call__(self, scores: PyTree, *args: Any, **kwargs: Any) -> PyTree:
        return announced(self, self._solve, Call(scores, args, kwargs))

    def _facts(self, call: Call) -> Facts:
        return facts_of(self.function, call._replace(scores=None)).objective()

    def _solve(self, scores: PyTree, *args: Any, **kwargs: Any) -> PyTree:
        leaves, structure = jax.tree.flatten(scores, is_leaf=is_list_of_numbers)
        if not leaves:
            raise ValueError(f"scores must hold at least one array, not {scores!r}.")
        leaves, dtypes = zip(*map(as_host_scores, leaves), strict=True)
        scores = jax.tree.unflatten(structure, leaves)
        output = _describe_output(self.output_shape, scores, jax.tree.unflatten(structure, dtypes))
        likes, structure = jax.tree.flatten(output)
        args, kwargs = tuple(map(_whole, args)), {name: _whole(v) for name, v in kwargs.items()}
        return call_on_host(_Job(self, tuple(likes), structure), output, scores, args, kwargs)


@dataclass(frozen=True, eq=False)
class _Whole:
    value: object


def _whole(argument: object) -> object:
    """Hide a container that holds no array from JAX, which would rebuild it and sort its keys."""
    try:
        leaves = jax.tree.leaves(argument)
    except (TypeError, ValueError):  # Keys that do not sort.
        return _Whole(argument)
    is_leaf = len(leaves) == 1 and leaves[0] is argument
    has_array = any(isinstance(leaf, jax.Array) or is_array(leaf) for leaf in leaves)
    return argument if argument is None or is_leaf or has_array else _Whole(argument)


@dataclass(frozen=True)
class _Job:
    """Runs the function over a batch, for outputs of these shapes."""

    runner: from_numpy
    likes: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any

    def __call__(self, count: int, scores: PyTree, args: tuple, kwargs: dict) -> list[np.ndarray]:
        runner = self.runner
        has_nan = np.zeros(count, bool)
        for leaf in jax.tree.leaves(scores):
            has_nan |= np.isnan(leaf).any(tuple(range(1, leaf.ndim)))
        rows = np.flatnonzero(~has_nan)
        outputs = [np.full((count, *like.shape), np.nan, like.dtype) for like in self.likes]
        leaves, structure = jax.tree.flatten((scores, args, kwargs))
        leaves = [leaf.value if isinstance(leaf, _Whole) else leaf for leaf in leaves]
        arrays = {i: leaf for i, leaf in enumerate(leaves) if is_array(leaf)}

        def work(first: int, last: int, _: np.ndarray) -> None:
            chosen, given = rows[first:last] if runner.batched else rows[first], list(leaves)
            for i, array in arrays.items():  # Indexing by an array makes a copy.
                given[i] = array[np.asarray(chosen % len(array)), ...]
            scores, args, kwargs = jax.tree.unflatten(structure, given)
            self._store(outputs, chosen, runner.function(scores, *args, **kwargs))

        threads = runner.workers or thread_count()
        block = max(1, math.ceil(len(rows) / threads)) if runner.batched else 1
        with runner._turn:
            spread(work, len(rows), threads, block, polls=False)
        return outputs

    def _store(self, outputs: list[np.ndarray], rows: np.ndarray, result: PyTree) -> None:
        for output, part in zip(outputs, self.structure.flatten_up_to(result), strict=True):
            shape = rows.shape + output.shape[1:]
            if part is None or np.shape(part) != shape:
                found = "None" if part is None else f"shape {np.shape(part)}"
                raise ValueError(
                    f"The NumPy function's output must have shape {shape}, but it returned {found}."
                )
            output[rows] = part


def _describe_output(
    output_shape: Shapes | Callable[..., Shapes] | None, scores: PyTree, dtypes: PyTree
) -> PyTree:
    if output_shape is None:
        return jax.tree.map(lambda s, dtype: jax.ShapeDtypeStruct(s.shape, dtype), scores, dtypes)
    dtype = np.result_type(*jax.tree.leaves(dtypes))
    return jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, dtype),
        output_shape(scores) if callable(output_shape) else output_shape,
        is_leaf=lambda node: isinstance(node, tuple) and all(isinstance(i, int) for i in node),
    )
