"""What the losses share in reading a target or a cost, and in doubting one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from perturbopt._core.checks import as_real, shapes
from perturbopt._core.complaints import concrete, warn
from perturbopt._core.problem import Problem, Solution, dot, finite
from perturbopt._core.types import PyTree


def true_solution(problem: Problem, true_scores: PyTree, target: PyTree | None) -> Solution:
    """The best solution for the true scores: `target`, if it is given."""
    if target is not None:
        return problem.as_target(target)
    best, mask = problem.solve(true_scores), problem.mask_by_place()
    if mask is not None and _could_be_a_target(mask, best):
        warn(
            "The third argument goes to the solver, as its mask. Name it: `mask=` if that is "
            "meant, or `target=` if it is the best solution."
        )
    return best


def is_eager(problem: Problem, target: Solution) -> bool:
    """Whether the values are known now, as they are outside `jit` and `vmap`."""
    return _known((problem.scores, target)) is not None


def warn_if_beaten(problem: Problem, margin: Callable[[], Array], target: Solution) -> None:
    """Warn if the solver's best is behind the target, where values are known: outside `jit`.

    `margin()` is the solver's lead, which no true maximum leaves below 0.
    """
    if problem.facts.read_target is not None or not is_eager(problem, target):
        return
    size = dot(*jax.tree.map(abs, (finite(problem.scores), target.linear)))
    if _known(margin() < -1e-3 * (1 + size)):
        warn(
            "This value is below 0, which a true maximum rules out. Either the target is no "
            "solution, or for regret not the best one, or the solver does not maximise "
            "⟨scores, y⟩: see `from_minimizer` and `with_objective`."
        )


def cost_of(cost: Callable, problem: Problem, output: PyTree, cost_args: tuple) -> Any:
    """The cost gets floats, unless the output has integers and the cost needs those as indices."""
    try:
        return cost(problem.as_floats(output), *cost_args)
    except (TypeError, IndexError, ValueError):
        if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(output)):
            raise
    return cost(output, *cost_args)


def as_total(value: Any, problem: Problem) -> tuple[Array | None, Array | None]:
    """The cost in the first place if it is one for all the scores, or in the second, by row."""
    if shapes(value) == ():
        return as_real("The cost", value).astype(problem.dtype), None
    if problem.facts.independent_rows and shapes(value) == problem.scores.shape[:-1]:
        return None, as_real("The cost", value).astype(problem.dtype)
    raise ValueError(
        f"The cost must return a scalar, but its shape is {shapes(value)}. A cost for each row "
        "needs a solver that takes rows, such as `top_k`: as it is, in `functools.partial`, or in "
        "a lambda that hands on the scores and the output untouched."
    )


def _could_be_a_target(mask: PyTree, best: Solution) -> bool:
    """Solvers return numbers. A boolean mask is suspect only if it leaves no choice."""
    if not all(getattr(leaf, "dtype", type(leaf)) in (bool,) for leaf in jax.tree.leaves(mask)):
        return True
    given, chosen = _known(mask), _known(best.linear)
    return given is not None and chosen is not None and np.array_equal(given, chosen)


def _known(tree: PyTree) -> np.ndarray | None:
    """All the entries in one vector, unless some are traced."""
    leaves = [concrete(leaf) for leaf in jax.tree.leaves(tree)]
    known = [leaf.ravel() for leaf in leaves if leaf is not None]
    return np.concatenate(known) if len(known) == len(leaves) else None
