"""Arguments of which each instance has its own, as `solver_args` holds them."""

from collections.abc import Callable

import jax
import numpy as np

from perturbopt._core.checks import check_tuple, is_list_of_numbers


def for_each_instance(
    name: str, arguments: tuple, count: int, join: Callable[..., object]
) -> tuple:
    """The arguments, with `join(*parts)` in place of each list of `count` items.

    A tuple of `count` items is such a list too, unless each of them has `count` rows. An item may
    be a pytree, and then its leaves are joined. All other leaves must have `count` rows.
    """

    def is_whole(node: object) -> bool:
        size = (len(node),) if isinstance(node, list | tuple) else getattr(node, "shape", ())
        return size[:1] == (count,)

    def is_items(node: object) -> bool:
        if isinstance(node, tuple):
            return is_whole(node) and not all(map(is_whole, node))
        return isinstance(node, list) and (is_whole(node) or is_list_of_numbers(node))

    def read(node: list | tuple | np.ndarray | jax.Array) -> object:
        if not is_items(node) and not isinstance(node, jax.core.Tracer):
            node = np.asarray(node)
        if not is_whole(node):
            found = f"shape {node.shape}" if hasattr(node, "shape") else f"{len(node)} items"
            raise ValueError(
                f"Each of {name} needs a first axis of {count}, as an array or a list with one "
                f"entry for each instance, not {found}. Bind constants with functools.partial."
            )
        return jax.tree.map(join, *node, is_leaf=is_list_of_numbers) if is_items(node) else node

    check_tuple(name, arguments)
    return tuple(jax.tree.map(read, argument, is_leaf=is_items) for argument in arguments)
