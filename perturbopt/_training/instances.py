"""Instances of `fit_linear` that share a shape, read a block at a time."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np

from perturbopt._core.facts import Facts
from perturbopt._core.masks import named_arguments
from perturbopt._core.types import PyTree, Solver, Tree

# Feature values converted to float64 at once.
_BLOCK_VALUES = 1 << 19

Rows = slice | np.ndarray


@dataclasses.dataclass(eq=False)
class Instances:
    """Features (B, ..., d), a mask (B, ...), and pytrees of arrays (B, ...).

    Attributes:
        targets: Shaped like the mask, unless the solver `has_own_shape` of output.
        facts: The solver's, for the first instance.
        numbers: Each instance's place in the data as it was given.
    """

    features: np.ndarray
    mask: np.ndarray | None
    targets: PyTree
    solver_args: tuple
    cost_args: tuple
    numbers: np.ndarray
    facts: Facts

    def __post_init__(self) -> None:
        self.count, self.num_features = len(self.features), self.features.shape[-1]
        self.shape = self.features.shape[1:-1]
        self.size = math.prod(self.shape)
        self.has_own_shape = self.facts.linear is not None

    def blocks(self) -> Iterator[slice]:
        step = max(1, _BLOCK_VALUES // max(1, self.size * self.num_features))
        return (slice(i, min(i + step, self.count)) for i in range(0, self.count, step))

    def present(self, rows: Rows) -> np.ndarray:
        if self.mask is None:
            return np.ones((len(self.numbers[rows]), *self.shape), bool)
        return self.mask[rows]

    def read(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """A float64 copy of these features, which is 0 in the padding, and their mask."""
        features, present = self.features[rows].astype(np.float64), self.present(rows)
        features[~present] = 0
        return features, present

    def refuse(self, wrong: np.ndarray, block: slice, name: str, fault: str) -> None:
        if wrong.any():
            number = self.numbers[block][np.nonzero(wrong)[0][0]]
            raise ValueError(f"The {name} of instance {number} {fault}.")


def take(tree: Tree, rows: Rows | int | tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def sees_all_items(solver: Solver, solver_args: tuple) -> bool:
    """False if a mask reaches the solver by another way than the `mask` of `fit_linear`."""
    return named_arguments(solver, None, solver_args, {}).get("mask") is None
