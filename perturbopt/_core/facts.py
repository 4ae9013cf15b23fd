"""What a solver declares about itself, so that no layer or loss has to recognise it."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, TypeVar, cast

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.typing import ArrayLike

from perturbopt._core.checks import same_shapes
from perturbopt._core.types import PyTree, Solver, Tree

_S = TypeVar("_S", bound=Solver)
_JITTED = type(jax.jit(lambda: None))
# Marks the output of a solver with an objective. Unlike a listener, it also shows through `jit`.
_MARK = "perturbopt_objective"


class Call(NamedTuple):
    """The arguments of a solver. Without the scores, no fact is found behind a lambda."""

    scores: PyTree
    args: tuple
    kwargs: dict


@dataclasses.dataclass(frozen=True)
class Facts:
    """All that is known of a solver. As declared, each function also takes its other arguments.

    Attributes:
        linear, known: The solver maximises ⟨scores, linear(y)⟩ + known(y). None is y, and 0.
        augmented: `augmented(scores, bonus)` is the y that is best once ⟨bonus, y⟩ is added.
        least_change: `least_change(y, change)` is the change of y that moves linear(y) by `change`.
        independent_rows: Each row of the last axis is a problem of its own.
        on_sphere: Σ x·(x − 1) is the same for every x = linear(y), as for 0/1 solutions and ranks.
        closed_form: The polytope of linear(y), where the library has formulas for it.
        read_target: `read_target(target, scores)` is a target for linear(y), checked.
        hides_objective: It calls a solver that has an objective, and is not known to share it.
    """

    linear: Callable[..., PyTree] | None = None
    known: Callable[..., ArrayLike] | None = None
    augmented: Callable[..., PyTree] | None = None
    least_change: Callable[..., PyTree] | None = None
    independent_rows: bool = False
    on_sphere: bool = False
    closed_form: Literal["ranks", "top_k", "argmax"] | None = None
    read_target: Callable[..., Array] | None = None
    hides_objective: bool = False

    def bound(self, call: Call) -> "Facts":
        """The facts of the solver whose other arguments are fixed as in this call."""
        functions = {name: value for name, value in vars(self).items() if callable(value)}
        bound: dict[str, Any] = {name: _bind(f, call) for name, f in functions.items()}
        return dataclasses.replace(self, **bound)

    def objective(self) -> "Facts":
        """These facts without all that a wrapper may have changed."""
        return Facts(linear=self.linear, known=self.known, least_change=self.least_change)


class Declaring:
    """A solver that is an object, and works out its facts from its fields."""

    def _facts(self, call: Call) -> Facts:
        return Facts()


_declared: dict[Callable, Facts] = {}
_listener: ContextVar[Callable[[Solver, Call], Any] | None] = ContextVar("listener", default=None)


def declare(**facts: Any) -> Callable[[_S], _S]:
    """A decorator that gives a module's function these `Facts`."""

    def decorate(function: _S) -> _S:
        @functools.wraps(function)
        def solver(scores: PyTree, *args: Any, **kwargs: Any) -> object:
            return announced(solver, function, Call(scores, args, kwargs))

        _declared[solver] = Facts(**facts)
        return cast(_S, solver)

    return decorate


def announced(solver: Solver, solve: Callable[..., Tree], call: Call) -> Tree:
    """What a solver with facts returns for this call. `facts_of` then sees it behind a wrapper."""
    listener = _listener.get()
    if listener is not None and (answer := listener(solver, call)) is not None:
        return answer
    output = solve(call.scores, *call.args, **call.kwargs)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(output)):
        return output
    facts = facts_of(solver)
    # A lost `linear` for an output of another shape needs no mark, since it is an error.
    if facts.known is not None or (facts.linear is not None and same_shapes(output, call.scores)):
        return checkpoint_name(output, _MARK)
    return output


def facts_of(solver: Solver, call: Call | None = None) -> Facts:
    """The facts of a solver, bound to the other arguments of this call.

    They survive `jit`, `functools.partial`, and a function that hands on the scores and the output
    untouched. Any other wrapper may change the solver: with `functools.wraps` it keeps the
    objective, and without it nothing.
    """
    call = call or Call(None, (), {})
    if isinstance(solver, Declaring):
        return solver._facts(call)
    if inspect.isfunction(solver) and solver in _declared:
        return _declared[solver].bound(call)
    if isinstance(solver, functools.partial) and not solver.args:
        return facts_of(solver.func, call._replace(kwargs=solver.keywords | call.kwargs))
    wrapped = getattr(solver, "__wrapped__", None)
    if wrapped is not None and isinstance(solver, _JITTED):
        return facts_of(wrapped, call)
    found = Facts() if call.scores is None else _behind(solver, call)
    if wrapped is not None and found.linear is None and found.known is None:
        kept = facts_of(wrapped, call._replace(scores=None)).objective()
        return found if kept == Facts() else kept
    return found


def equations(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """All the steps of a trace, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from equations(inner)


def _behind(wrapper: Solver, call: Call) -> Facts:
    """The facts of the solver that a function calls. Nothing is solved to find them."""
    heard: list[Solver] = []
    try:
        with _listening(lambda solver, _: heard.append(solver)):
            trace = jax.make_jaxpr(lambda s: wrapper(s, *call.args, **call.kwargs))(call.scores)
    except Exception:  # It works outside `jit` alone, or else the solve will say what is wrong.
        is_hiding = any(facts_of(solver).objective() != Facts() for solver in heard)
    else:
        is_hiding = any(step.params.get("name") == _MARK for step in equations(trace))
    handed_on = _handed_on(wrapper, call) if heard else None
    if handed_on is None:
        return Facts(hides_objective=is_hiding)
    # A closed form would skip the wrapper, which may count or log the solves.
    return dataclasses.replace(facts_of(*handed_on), closed_form=None)


def _handed_on(wrapper: Solver, call: Call) -> tuple[Solver, Call] | None:
    """The call that a wrapper makes, if it works with scores and an output that hold no numbers."""
    scores = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), call.scores)
    output, calls = object(), []

    def answer(solver: Solver, inner: Call) -> object:
        if inner.scores is not scores:
            return None
        calls.append((solver, inner._replace(scores=call.scores)))
        return output

    with contextlib.suppress(Exception), _listening(answer):
        if wrapper(scores, *call.args, **call.kwargs) is output and len(calls) == 1:
            others = jax.tree.leaves(calls[0][1])
            return None if any(isinstance(x, jax.ShapeDtypeStruct) for x in others) else calls[0]
    return None


@contextlib.contextmanager
def _listening(listener: Callable[[Solver, Call], object]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _bind(function: Callable, call: Call) -> Callable:
    return lambda *first: function(*first, *call.args, **call.kwargs)
