"""For models of version 1: instances as padded rows of a few widths, and batches of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from scheduling._base.arrays import Ints
from scheduling._instance import Instance
from scheduling._kernels.aprtf import aprtf
from scheduling._kernels.cost import cost
from scheduling._kernels.srpt import srpt
from scheduling._models.neural.features_v1 import Surroundings, View

WIDTHS = (24, 48, 96, 160, 240)  # Each costs a compilation, and the loss is quadratic in it.


class Example(NamedTuple):
    """One padded instance, in the order of its view.

    The unit of time is about what the better of SRPT's order and APRTF costs above the bound. So
    an instance with heavy tails, where mistakes are large, does not drown the others.
    """

    view: View
    p: Any
    r: Any
    mask: Any
    bound: Any


def examples(instances: Iterable[Instance]) -> Iterator[Example]:
    """One example for each instance, or several for a large one."""
    for instance in instances:
        for p, r in _parts(*instance._ticks[:2]):
            yield _example(p, r)


def _parts(p: Ints, r: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Runs of consecutive releases, each short enough for a row."""
    by_release = np.argsort(r, kind="stable")
    for jobs in np.array_split(by_release, math.ceil(len(p) / WIDTHS[-1])):
        # A pause longer than all the work changes nothing, but would use up single precision.
        pauses = np.minimum(np.diff(r[jobs], prepend=r[jobs[0]]), 2 * p[jobs].sum() + 1)
        yield p[jobs], pauses.cumsum()


def _example(p: Ints, r: Ints) -> Example:
    jobs = Surroundings(p, r)
    order, view, bound = jobs.order, jobs.view(), srpt(p, r).bound
    excess = min(cost(p, r, order), cost(p, r, aprtf(p, r))) - bound
    unit = excess + 1e-3 * max(bound - r.sum(), 1)
    width = min(width for width in WIDTHS if width >= len(p))
    return Example(
        View(
            _pad(view.features, width, np.float16),
            _pad(view.anchors, width, np.float32),
            _pad(view.links, width, np.uint8),
        ),
        _pad(p[order] / unit, width, np.float32),
        _pad(r[order] / unit, width, np.float32),
        np.arange(width) < len(p),
        np.float32(bound / unit),
    )


def _pad(values: Any, width: int, dtype: Any) -> Any:
    padded = np.zeros((width, *values.shape[1:]), dtype)
    padded[: len(values)] = values
    return padded


def draw_batch(rows: Sequence[Sequence[Any]], jobs: int, rng: np.random.Generator) -> Any:
    """About `jobs` jobs, as a stack of examples from one of the groups of `by_width`."""
    sizes = np.array([len(group) for group in rows])
    group = rows[rng.choice(len(rows), p=sizes / sizes.sum())]
    chosen = rng.integers(len(group), size=jobs // _width(group[0]))
    return jax.tree.map(lambda *leaves: np.array(leaves), *(group[row] for row in chosen))


def by_width(rows: Iterable[Any]) -> list[list[Any]]:
    """The examples in groups that can be stacked."""
    groups: dict[int, list[Any]] = {}
    for row in rows:
        groups.setdefault(_width(row), []).append(row)
    return list(groups.values())


def _width(row: Any) -> int:
    return len(jax.tree.leaves(row)[0])
