"""The adapter for solvers that minimise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic

import jax
import jax.numpy as jnp

from perturbopt._core.checks import as_float_tree, check_callable
from perturbopt._core.facts import Call, Declaring, Facts, announced, facts_of
from perturbopt._core.types import PyTree, Tree
from perturbopt._core.values import Wrapper


@dataclass(frozen=True, eq=False, repr=False)
class from_minimizer(Wrapper, Declaring, Generic[Tree]):
    """Turn a function that minimises ⟨costs, y⟩ into a solver, whose scores are −costs.

    The solver maximises, as all do. So negate every cost that goes into it, or into a loss that is
    built on it: predicted and true ones alike. If the function has an objective, it minimises
    ⟨costs, linear(y)⟩ + known(y).

    Example:
        >>> import jax.numpy as jnp, perturbopt as po
        >>> solver = po.from_minimizer(lambda costs: costs == costs.min())
        >>> costs = jnp.array([1.0, 5.0, 2.0])
        >>> solver(-costs).tolist()
        [True, False, False]
    """

    minimizer: Callable[..., Tree]

    def __post_init__(self) -> None:
        check_callable("minimizer", self.minimizer)
        self._wrap(self.minimizer)

    def __call__(self, scores: PyTree, *args: Any, **kwargs: Any) -> Tree:
        return announced(self, self._solve, Call(scores, args, kwargs))

    def _solve(self, scores: PyTree, *args: Any, **kwargs: Any) -> Tree:
        costs = jax.tree.map(jnp.negative, as_float_tree("scores", scores))
        return self.minimizer(costs, *args, **kwargs)

    def _facts(self, call: Call) -> Facts:
        facts = facts_of(self.minimizer, call)
        known = facts.known
        negated = None if known is None else lambda y: jnp.negative(known(y))
        return replace(facts, known=negated, augmented=None, closed_form=None)
