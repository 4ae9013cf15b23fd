"""The adapter for solvers whose objective is more than ⟨scores, y⟩."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

from jax.typing import ArrayLike

from perturbopt._core.checks import check_callable
from perturbopt._core.facts import Call, Declaring, Facts, announced, facts_of
from perturbopt._core.types import PyTree, Tree
from perturbopt._core.values import Wrapper


@dataclass(frozen=True, eq=False, repr=False)
class with_objective(Wrapper, Declaring, Generic[Tree]):
    """Declare that a solver maximises ⟨scores, linear(y)⟩ + known(y), with y of any shape.

    Every layer, loss and metric then uses that objective. Layers return y, and a target is a y.
    Both functions are written in JAX, and also get the solver's other arguments. What is left as
    None stays as the solver has declared it, which by default is y and 0.

    Args:
        solver: `solver(scores, *args, **kwargs) -> y`.
        linear: `linear(y, *args, **kwargs)`, shaped like the scores.
        known: `known(y, *args, **kwargs)`, the scalar part of the objective that is not predicted.

    Example:
        Choose one supplier. Its quality is predicted, but its price is known:

        >>> import jax.numpy as jnp, perturbopt as po
        >>> choose = po.with_objective(
        ...     lambda quality, prices: po.argmax(quality - prices),
        ...     known=lambda y, prices: -y @ prices,
        ... )
        >>> predicted, true, prices = jnp.array([[9.0, 0.0], [5.0, 4.0], [3.0, 0.0]])
        >>> print(po.spo_plus_loss(choose)(predicted, true, prices))
        14.0
    """

    solver: Callable[..., Tree]
    linear: Callable[..., PyTree] | None = None
    known: Callable[..., ArrayLike] | None = None

    def __post_init__(self) -> None:
        for name, function in self._arguments().items():
            if function is not None or name == "solver":
                check_callable(name, function)
        self._wrap(self.solver)

    def __call__(self, scores: PyTree, *args: Any, **kwargs: Any) -> Tree:
        return announced(self, self.solver, Call(scores, args, kwargs))

    def _facts(self, call: Call) -> Facts:
        inner, own = facts_of(self.solver, call), Facts(self.linear, self.known).bound(call)
        keeps_linear = own.linear is None
        return Facts(
            linear=inner.linear if keeps_linear else own.linear,
            known=inner.known if own.known is None else own.known,
            least_change=inner.least_change if keeps_linear else None,
            independent_rows=inner.independent_rows,
            on_sphere=inner.on_sphere and keeps_linear,
        )
