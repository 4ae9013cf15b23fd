"""The costs of many candidates for theta, on some of the instances."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from perturbopt._core.callbacks import unraised
from perturbopt._core.checks import float_dtype, shapes
from perturbopt._core.problem import Problem
from perturbopt._core.types import PyTree, Solver
from perturbopt._losses.common import cost_of
from perturbopt._training.devices import AXIS, Devices
from perturbopt._training.diagnosis import complaints, not_finite
from perturbopt._training.instances import Instances, take

# Instances in a call, if all have one shape, and the most scores of one candidate in a call.
_CHUNK, _CHUNK_SCORES = 4, 1 << 16


class Chunk(NamedTuple):
    """Instances of one group, of which the first `size` count. The others fill up its shape."""

    group: Instances
    rows: np.ndarray
    size: int

    def scores(self, thetas: np.ndarray) -> np.ndarray:
        """(candidate, instance, ...), in double precision, which nearly collinear features need."""
        return np.tensordot(thetas, self.group.read(self.rows)[0], (1, -1))


class Pipeline:
    """cost(solver(scores)), for scores of shape (candidate, instance, ...)."""

    def __init__(self, solver: Solver, cost: Callable, devices: Devices) -> None:
        self._solver, self._cost, self._devices = solver, cost, devices
        self._dtype = float_dtype(jax.dtypes.canonicalize_dtype(float))
        self._is_traceable = True
        self._costs, self._outputs = self._mapped(self._one), self._mapped(self._output)

    def __call__(
        self, scores: np.ndarray, group: Instances, rows: np.ndarray
    ) -> Array | np.ndarray:
        """The costs, as (candidate, instance), with further candidates that fill up the devices."""
        filler = scores[:1].repeat(-len(scores) % self._devices.size, 0)
        scores = np.concatenate([scores, filler], dtype=self._dtype)
        given = take((group.mask, group.solver_args, group.cost_args), rows)
        if self._is_traceable:
            # NumPy code fails on tracers in many ways. A real fault shows again on the host.
            with contextlib.suppress(Exception):
                return self._costs(scores, given)
        outputs = jax.device_get(self._outputs(scores, (*given[:2], ())))
        costs = np.empty(scores.shape[:2])
        for place in np.ndindex(costs.shape):
            costs[place] = self._on_host(take(outputs, place), take(given[2], place[1]))
        self._is_traceable = False
        return costs

    def results(self, group: Instances, scores: np.ndarray) -> np.ndarray:
        """The costs of all the group's instances."""
        return np.asarray(self(scores, group, np.arange(group.count)))[: len(scores)]

    def output(self, scores: np.ndarray, group: Instances, row: int) -> PyTree:
        """The solver's output for one instance, outside `jit`."""
        # A NumPy scalar would reach a batched solver with no axis for its batch.
        given = jax.tree.map(np.asarray, take((group.mask, group.solver_args, ()), row))
        return self._output(jnp.asarray(scores, self._dtype), given)

    def _mapped(self, function: Callable) -> Callable:
        return jax.jit(
            jax.shard_map(
                jax.vmap(jax.vmap(function), (0, None)),
                mesh=self._devices.mesh,
                in_specs=(PartitionSpec(AXIS), PartitionSpec()),
                out_specs=PartitionSpec(AXIS),
                check_vma=False,  # A user's solver need not know that it runs on a shard.
            )
        )

    def _problem(self, scores: Array, given: tuple) -> Problem:
        mask, solver_args, _ = given
        return Problem(self._solver, scores, solver_args, {} if mask is None else {"mask": mask})

    def _output(self, scores: Array, given: tuple) -> PyTree:
        problem = self._problem(scores, given)
        return problem.raw_output(problem.scores)

    def _one(self, scores: Array, given: tuple) -> Array:
        problem = self._problem(scores, given)
        output = problem.raw_output(problem.scores)
        value = cost_of(self._cost, problem, output, given[2])
        by_row = problem.facts.independent_rows and shapes(value) == scores.shape[:-1]
        _check_scalar(value if not by_row else 0)
        # A cost may hide that the solver failed, as a sort of its output would.
        failed = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(output)]).any()
        return jnp.where(failed, jnp.nan, jnp.sum(jnp.asarray(value).astype(float)))

    def _on_host(self, output: PyTree, cost_args: tuple) -> float:
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(output)):
            return math.nan
        value = self._cost(*jax.tree.map(lambda leaf: leaf.copy(), (output, *cost_args)))
        _check_scalar(value)
        return value


def _check_scalar(value: object) -> None:
    if shapes(value) != ():
        raise ValueError(f"The cost must return a scalar, but its shape is {shapes(value)}.")


class Costs:
    """Tables of costs, (candidate, instance), on this process's instances.

    Attributes:
        count: The instances of all the processes.
    """

    def __init__(
        self, pipeline: Pipeline, groups: list[Instances], mesh: Devices, rng: np.random.Generator
    ) -> None:
        self._pipeline, self._groups, self._mesh, self._rng = pipeline, groups, mesh, rng
        self._local = sum(group.count for group in groups)
        self.count = int(mesh.gather(self._local).sum())
        self._stream = itertools.chain.from_iterable(iter(self._one_pass, None))
        unraised.clear()

    def draw(self, count: int) -> list[Chunk]:
        """About `count` instances among all the processes: the next of a shuffled pass."""
        if count >= self.count:
            return self._one_pass()
        chunks, wanted = [], count * self._local / self.count
        while wanted > 0:
            chunks.append(next(self._stream))
            wanted -= chunks[-1].size
        return chunks

    def of(self, thetas: np.ndarray, chunks: list[Chunk]) -> np.ndarray:
        return self.of_scores(lambda chunk: chunk.scores(thetas), chunks)[: len(thetas)]

    def of_scores(self, scores: Callable[[Chunk], np.ndarray], chunks: list[Chunk]) -> np.ndarray:
        def tables() -> Iterator[np.ndarray]:
            for first in range(0, len(chunks), 16):  # The devices work while scores are made.
                some = chunks[first : first + 16]
                pending = [self._pipeline(scores(c), c.group, c.rows) for c in some]
                for chunk, table in zip(some, jax.device_get(pending), strict=True):
                    if not (table > -np.inf).all():
                        self._fail(chunk, scores(chunk), table)
                    yield table[:, : chunk.size]

        return np.concatenate(list(tables()), axis=1, dtype=np.float64)

    def total(self, table: np.ndarray) -> np.ndarray:
        """The sum over the last axis, and over the processes."""
        return self._mesh.gather(table.sum(-1)).sum(0)

    def why_constant(self, thetas: np.ndarray, chunks: list[Chunk]) -> str:
        for chunk in chunks[:8]:
            first, *others = (
                self._pipeline.output(scores, chunk.group, chunk.rows[0])
                for scores in chunk.scores(thetas[:8])[:, 0]
            )
            if not all(jax.tree.all(jax.tree.map(np.array_equal, first, y)) for y in others):
                return "the solutions differ, but the cost is the same for all of them"
        return "the solver returns the same solution whatever the scores"

    def _one_pass(self) -> list[Chunk]:
        """All the instances, shuffled, with those of each group spread evenly."""
        placed = []
        for group in self._groups:
            width = min(_CHUNK * group.count / self._local, _CHUNK_SCORES / max(1, group.size))
            width = int(np.clip(round(width), 1, group.count))
            order, offset = self._rng.permutation(group.count), self._rng.random() * width
            for first in range(0, group.count, width):
                rows = order[first : first + width]
                chunk = Chunk(group, np.resize(rows, width), len(rows))
                placed.append(((first + offset) / group.count, chunk))
        return [chunk for _, chunk in sorted(placed, key=lambda pair: pair[0])]

    def _fail(self, chunk: Chunk, scores: np.ndarray, table: np.ndarray) -> NoReturn:
        if unraised:  # A host function failed on one device, which had to give NaN.
            raise unraised.pop()
        candidate, place = np.argwhere(~(table > -np.inf))[0]
        group, row, found = chunk.group, chunk.rows[place], []
        said = complaints(
            lambda: found.append(self._pipeline.output(scores[candidate, place], group, row))
        )
        if said or any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found)):
            hint = not_finite("solver_args", take(group.solver_args, row))
            cause = (
                f"The solver returned NaN. {said or hint or 'The instance may have no solution.'}"
            )
        else:
            cause = not_finite("cost_args", take(group.cost_args, row)) or (
                "The solver's output is finite, so look in the cost, for example for 0 / 0. It may "
                "return +∞ for a solution that is not allowed."
            )
        value = "NaN" if np.isnan(table[candidate, place]) else "−∞"
        raise ValueError(f"The cost of instance {group.numbers[row]} is {value}. {cause}")
