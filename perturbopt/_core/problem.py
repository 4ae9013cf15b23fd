"""One call of a layer or loss: a solver, its scores and its other arguments, checked."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from perturbopt._core.checks import (
    as_float_tree,
    as_like,
    as_real,
    as_real_tree,
    common_dtype,
    same_shapes,
    shapes,
)
from perturbopt._core.complaints import nan_where, warn
from perturbopt._core.derivatives import with_derivatives_of
from perturbopt._core.facts import Call, Facts, equations, facts_of
from perturbopt._core.masks import find_mask, named_arguments
from perturbopt._core.types import PyTree, Solver, Tree


class Solution(NamedTuple):
    """A solver's output y as its objective ⟨scores, linear⟩ + known sees it."""

    linear: Any  # Shaped like the scores
    known: Array


class Problem:
    """What every layer and loss needs of its input, so that all treat it alike.

    Attributes:
        scores: The scores, in at least single precision, and 0 where the mask is False. One that
            is infinite gets no gradient.
        mask: The solver's `mask` argument, or all True.
        facts: The solver's `Facts`, with its other arguments filled in.
        dtype: The dtype of results.
    """

    def __init__(
        self, solver: Solver, scores: PyTree, args: tuple, kwargs: dict, facts: Facts | None = None
    ) -> None:
        scores = as_float_tree("scores", scores)
        if not jax.tree.leaves(scores):
            raise ValueError(f"scores must hold at least one array, not {scores!r}.")
        self._solver, self._args, self._kwargs = solver, args, kwargs
        self.facts = facts or facts_of(solver, Call(scores, args, kwargs))
        self.dtype = common_dtype(scores)
        mask = find_mask(solver, scores, args, kwargs)
        self.has_mask = mask is not None
        self.mask: Any = mask if self.has_mask else jax.tree.map(_all_true, scores)
        self._labelled: Array | None = None
        self.scores = jax.tree.map(_hold_infinite, self.masked(scores))

    def at(self, scores: PyTree) -> "Problem":
        """The same problem with other scores."""
        moved = copy.copy(self)
        moved.scores = self.masked(scores)
        return moved

    def raw_output(self, scores: PyTree) -> Any:
        """What the solver returns, as arrays. It is piecewise constant, so no gradient enters."""
        output = self._solver(lax.stop_gradient(scores), *self._args, **self._kwargs)
        return as_real_tree("The solver's output", output)

    def output(self, scores: PyTree) -> Any:
        """What the solver returns, of any shape, as floats."""
        return self.as_floats(self.raw_output(scores))

    def as_floats(self, output: PyTree) -> Any:
        if same_shapes(output, self.scores):
            return as_like("The solver's output", output, self.scores)
        return jax.tree.map(lambda leaf: leaf.astype(self.dtype), output)

    def solve(self, scores: PyTree) -> Solution:
        """The best solution for these scores."""
        return self.read(self.raw_output(scores))

    def read(self, output: PyTree) -> Solution:
        """An output of the solver, as a solution."""
        if self.facts.linear is None and not same_shapes(output, self.scores):
            raise ValueError(
                f"The solver's output has shape {shapes(output)}, but must have the scores' "
                f"shape, {shapes(self.scores)}. `with_objective` declares any other shape."
            )
        if self.facts.hides_objective:
            warn(
                "This solver calls one that has a declared objective, but changes its scores or "
                "its output, or calls it under a `jit` of its own. So that objective is lost, and "
                "⟨scores, y⟩ is used. Declare the right one on the outer function, with "
                "`with_objective`. To fix arguments, use `functools.partial`."
            )
        # Booleans cannot be subtracted, whereas integers may be needed as indices.
        output = jax.tree.map(lambda y: y.astype(self.dtype) if y.dtype == bool else y, output)
        linear = output if self.facts.linear is None else self.facts.linear(output)
        known = 0.0 if self.facts.known is None else self.facts.known(output)
        if shapes(known) != ():
            raise ValueError(f"known(y) must be a scalar, but its shape is {shapes(known)}.")
        linear = as_like("linear(y)", linear, self.scores)
        return Solution(
            linear=linear if self._labelled is None else jnp.where(self._labelled, linear, 0),
            known=as_real("known(y)", known).astype(self.dtype),
        )

    def as_target(self, target: PyTree) -> Solution:
        """A target y. If y has a shape of its own and nothing is `known`, linear(y) will do.

        If the solver checks its targets, a row of zeros has no label. This problem then leaves that
        row out, so read the target before the scores.
        """
        target, facts = as_real_tree("target", target), self.facts
        shape = self.scores if facts.linear is None else self.output_shape()
        if not same_shapes(target, shape):
            if facts.known is not None or not same_shapes(target, self.scores):
                raise ValueError(
                    f"target has shape {shapes(target)}, but must have the shape of the solver's "
                    f"output, {shapes(shape)}."
                )
            linear, known = target, jnp.zeros((), self.dtype)
        elif facts.linear is None:
            linear, known = target, self.read(self.masked(target)).known
        else:
            linear, known = self.read(jax.tree.map(_in_kind_of, target, shape))
        if facts.read_target is not None:
            linear = facts.read_target(linear, self.scores)
            self._labelled = (linear != 0).any(-1, keepdims=True)
            self.mask, self.has_mask = self._labelled & self.mask, True
            self.scores = self.masked(self.scores)
        return Solution(self.like_scores("target", linear), known)

    def like_scores(self, name: str, tree: PyTree) -> Any:
        return self.masked(as_like(name, tree, self.scores))

    def masked(self, tree: Tree) -> Tree:
        if not self.has_mask:
            return tree
        return jax.tree.map(
            lambda keep, leaf: jnp.where(keep, leaf, np.zeros((), leaf.dtype)), self.mask, tree
        )

    def credit(self, by_entry: Any) -> Array:
        """The sum of `by_entry` over the scores that an output depends on: its row's, or all."""
        return by_entry.sum(-1) if self.facts.independent_rows else total(by_entry)

    def guard(self, result: Tree, by_row: bool = False) -> Tree:
        """`result`, or NaN in it and its gradient if a score is NaN: a solver may hide one."""
        nans = jax.tree.map(lambda leaf: jnp.isnan(leaf).astype(np.int32), self.scores)
        has_nan = (self.credit(nans) if by_row else total(nans)) > 0

        def poisoned(leaf: Array) -> Array:
            return nan_where(jnp.expand_dims(has_nan, range(has_nan.ndim, leaf.ndim)), leaf)

        return jax.tree.map(poisoned, result)

    def mask_by_place(self) -> PyTree | None:
        """The mask as it was given, if it was the first of the other arguments and had no name."""
        if not (self.has_mask and self._args):
            return None
        named = named_arguments(self._solver, self.scores, self._args, self._kwargs)
        return self._args[0] if named.get("mask") is self._args[0] else None

    def runs_on_host(self) -> bool:
        """Whether the solver calls back to the host. Its trace shows that through any wrapper."""
        trace = jax.make_jaxpr(lambda s: self.raw_output(s))(self.scores)
        return any("callback" in step.primitive.name for step in equations(trace))

    def output_shape(self) -> Any:
        return jax.eval_shape(lambda scores: self.raw_output(scores), self.scores)


def lead(scores: PyTree, first: Solution, second: Solution) -> Array:
    """By how much the first solution's objective is above the second's.

    Subtracting solutions, not objectives, keeps this precise when the scores are large.
    """
    change = subtract(first.linear, second.linear)
    return dot(scores, change, second.linear) + (first.known - second.known)


def dot(scores: PyTree, change: PyTree, origin: PyTree | None = None) -> Array:
    """⟨scores, change⟩, as the limit when the infinite scores grow alike.

    So they count for nothing if they are not chosen, or only trade places. Given the solution
    that `change` starts from, the same holds for huge finite scores.
    """
    finite_part = total(jax.tree.map(jnp.multiply, finite(scores), change))
    if origin is not None:
        precise = _dot_beside_fills(*lax.stop_gradient((finite(scores), change, origin)))
        finite_part = with_derivatives_of(precise, finite_part)
    terms = lax.stop_gradient(jax.tree.map(jnp.multiply, infinite_signs(scores), change))
    net, gross = total(terms), total(jax.tree.map(jnp.abs, terms))
    return finite_part + jnp.where(
        abs(net) > 1e-5 * gross, jnp.where(net > 0, jnp.inf, -jnp.inf), 0
    )


@jax.jit
def _dot_beside_fills(*trees: PyTree) -> Array:
    """⟨scores, change⟩, where the scores near each of the two largest are measured from it.

    If such a group's changes sum to 0 but for rounding, a fill of 10⁹ would multiply that error.
    """
    scores, change, origin = map(flat, trees)
    value, eps = jnp.zeros((), scores.dtype), jnp.finfo(scores.dtype).eps
    for _ in range(2):
        fill = largest(scores)
        near = is_near(scores, fill)
        net, size = (jnp.where(near, x, 0).sum() for x in (change, abs(change) + abs(origin)))
        value += jnp.where(abs(net) > 4 * eps * size, fill * net, 0)
        value += (jnp.where(near, scores - fill, 0) * change).sum()
        scores = jnp.where(near, 0, scores)
    return value + (scores * change).sum()


def largest(scores: Array) -> Array:
    """The score of the greatest size, with its sign."""
    high, low = scores.max(initial=0), scores.min(initial=0)
    return jnp.where(high > -low, high, low)


def is_near(scores: Array, fill: Array) -> Array:
    """Where a score may be the fill with an ordinary score added."""
    return abs(scores - fill) <= abs(fill) / 1024


def flat(tree: PyTree) -> Array:
    """All the entries in one vector."""
    dtype = common_dtype(tree)
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])


def finite(scores: Tree) -> Tree:
    """The scores, with 0 for the infinite ones."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isinf(leaf), 0, leaf), scores)


def infinite_signs(scores: Tree) -> Tree:
    """±1 for the infinite scores, and 0 for the others."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isinf(leaf), jnp.sign(leaf), 0), scores)


def subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, a, b)


def total(tree: PyTree) -> Array:
    """The sum of all the entries."""
    dtype = common_dtype(tree)
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda leaf: leaf.sum(dtype=dtype), tree))


def _all_true(scores: Array) -> np.ndarray:
    return np.ones(scores.shape, bool)


def _hold_infinite(scores: Array) -> Array:
    return jnp.where(jnp.isinf(scores), lax.stop_gradient(scores), scores)


def _in_kind_of(target: Array, output: jax.ShapeDtypeStruct) -> Array:
    """The target in the output's dtype, unless that could round a mean of solutions."""
    exact = jnp.issubdtype(output.dtype, jnp.floating) or target.dtype.kind in "iu"
    return target.astype(output.dtype) if exact else target
