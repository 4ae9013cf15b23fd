"""The base of the layers, losses and built solvers, which compare, hash, print and pickle."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Hashable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Value:
    """A callable that its arguments describe in full. Subclasses have this same decorator.

    An argument that cannot be hashed, such as a traced number, equals only itself. So `jit` takes
    a value whatever it wraps.
    """

    def __getattr__(self, name: str) -> str:
        if name in ("__name__", "__qualname__"):  # As a function has, for logs and traces.
            return type(self).__name__
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _keep(self, **checked: object) -> None:
        """Set fields, in `__post_init__`."""
        vars(self).update(checked)

    def _arguments(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _identity(self) -> tuple:
        return type(self), _as_key(self._arguments())

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Value) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def __reduce__(self) -> tuple:
        return functools.partial(type(self), **self._arguments()), ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Wrapper(Value):
    """A value that stands for a function, with its name, signature and docstring: a decorator."""

    def _wrap(self, function: Callable) -> None:
        names = ("__module__", "__name__", "__qualname__", "__doc__")
        own = dict(vars(function)) if inspect.isfunction(function) else {}
        own |= {name: getattr(function, name) for name in names if hasattr(function, name)}
        self._keep(**own | vars(self) | {"__wrapped__": function})

    def __reduce__(self) -> tuple:
        home = sys.modules.get(self.__module__)
        found = functools.reduce(
            lambda a, b: getattr(a, b, None), self.__qualname__.split("."), home
        )
        return (self._remake, ()) if found is self else super().__reduce__()

    @functools.cached_property
    def _remake(self) -> Callable[[], object]:
        """A decorator takes its function's name, so `pickle` cannot find that function.

        It finds this one through the name, and `cloudpickle` copies it out of a notebook.
        """
        make = super().__reduce__()[0]

        def remake() -> object:
            return make()

        remake.__module__, remake.__qualname__ = self.__module__, f"{self.__qualname__}._remake"
        return remake


def _as_key(value: object) -> Hashable:
    if type(value) is dict:
        return dict, tuple((name, _as_key(item)) for name, item in value.items())
    if type(value) is list or type(value) is tuple:
        return type(value), tuple(map(_as_key, value))
    try:
        hash(value)
    except TypeError:
        return id, id(value)
    return type(value), value


def _shown(value: object) -> str:
    if isinstance(value, functools.partial):
        named = (f"{name}={item!r}" for name, item in value.keywords.items())
        return f"partial({', '.join([*map(_shown, (value.func, *value.args)), *named])})"
    return value.__name__ if inspect.isfunction(value) else repr(value)
