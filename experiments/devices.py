"""Each solver on the host and with `on_device=True`, and the scheduling pipeline, on JAX's device.

python -m experiments.devices [solvers pipeline]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import perturbopt as po
from experiments import batches


class Case(NamedTuple):
    title: str
    solver: Callable[..., jax.Array]
    scores: np.ndarray


def grid_edges(side: int) -> np.ndarray:
    node = np.arange(side * side).reshape(side, side)
    pairs = (node[:, :-1], node[:, 1:]), (node[:-1], node[1:])
    return np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])


def cases(count: int) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    solver: Callable[..., jax.Array]
    for n, capacity, sizes in (48, 30, (3, 8)), (48, 120, (3, 8)), (100, 1000, (1, 50)):
        solver = partial(po.knapsack, sizes=rng.integers(*sizes, n), capacity=capacity)
        yield Case(f"`knapsack`, {n} items, capacity {capacity:,}", solver, rng.random((count, n)))
    for side in 12, 30:
        _, scores, solver = po.datasets.terrain(count, shape=(side, side))
        yield Case(f"`shortest_path`, {side} × {side}, 8 neighbours", solver, scores)
    for n in 10, 50:
        yield Case(f"`assignment`, {n} × {n}", po.assignment, rng.normal(size=(count, n, n)))
    for side in 10, 30:
        edges = grid_edges(side)
        solver, size = partial(po.spanning_tree, edges=edges), (count, len(edges))
        yield Case(f"`spanning_tree`, {len(edges):,} edges", solver, rng.normal(size=size))
    edges = np.concatenate([grid_edges(10), grid_edges(10)[:, ::-1]])
    solver = partial(po.graph_path, edges=edges, start=0, end=99)
    yield Case(f"`graph_path`, {len(edges)} edges", solver, -rng.random((count, len(edges))))
    for n in 100, 1000:
        solver = partial(po.soft_ranks, strength=10 / n)
        yield Case(f"`soft_ranks`, {n:,} items", solver, rng.normal(size=(count, n)))
    solver = partial(po.soft_sort, strength=20.0)
    yield Case("`soft_sort`, 100 items", solver, rng.normal(size=(count, 100)))


def compare(case: Case, seconds: float = 1.0) -> tuple[float, float]:
    """The least time of a batch on the host and on the device, which take turns."""
    scores = jax.device_put(case.scores.astype(np.float32))
    forms = [jax.jit(jax.vmap(partial(case.solver, on_device=place))) for place in (False, True)]
    values = [(np.asarray(form(scores)) * case.scores).reshape(len(scores), -1) for form in forms]
    np.testing.assert_allclose(values[0].sum(1), values[1].sum(1), 1e-4, 1e-3)
    turns: list[list[float]] = []
    while len(turns) < 3 or np.sum(turns) < seconds:
        turns.append([])
        for form in forms:
            started = time.perf_counter()
            form(scores).block_until_ready()
            turns[-1].append(time.perf_counter() - started)
    host, device = np.min(turns, axis=0)
    return host, device


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["solvers", "pipeline"], help="by default, both")
    parser.add_argument("--batch", type=int, default=256, help="instances for each solver")
    arguments = parser.parse_args()
    if arguments.part != "solvers":
        print(batches.large(), end="\n\n", flush=True)
    print(f"On {jax.devices()[0].device_kind}.")
    if arguments.part != "pipeline":
        print(
            f"\n| Batch of {arguments.batch} | Host, ms | Device, ms | Ratio |\n|---|--:|--:|--:|"
        )
        for case in cases(arguments.batch):
            host, device = compare(case)
            cells = f"{1e3 * host:.3g} | {1e3 * device:.3g} | {device / host:.1f}"
            print(f"| {case.title} | {cells} |", flush=True)
    if arguments.part != "solvers":
        print()
        for line in batches.table():
            print(line, flush=True)


if __name__ == "__main__":
    main()
