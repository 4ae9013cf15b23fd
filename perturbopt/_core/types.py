"""Names for the kinds of value that cross the API."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

from jax.typing import ArrayLike


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict]


PyTree: TypeAlias = ArrayLike | Sequence["PyTree"] | Mapping[Any, "PyTree"] | _Dataclass | None
"""An array, or any nest of tuples, lists, dicts and registered dataclasses of arrays."""

Solver: TypeAlias = Callable[..., object]
"""`solver(scores, *args, **kwargs) -> y`: maximises ⟨scores, y⟩, with `y` shaped like `scores`."""

Tree = TypeVar("Tree")
"""One kind of pytree: a layer returns what its solver does, and training what it was given."""
