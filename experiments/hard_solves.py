"""Instances that could stall a solver, beside a peer, and the price of limits for each instance.

    pip install ".[highs]" ortools
    python -m experiments.hard_solves   # Or name parts: tours knapsacks capacities

Each figure is processor time, so that threads do not count.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import milp

import perturbopt as po
from experiments.race.problems import BATCH, load
from experiments.race.runs import in_new_process

SEEDS = range(200, 205)


def timed(solve: Callable[[], float]) -> tuple[float, float]:
    start = time.process_time()
    return float(solve()), time.process_time() - start


def row(title: str, peer: str, ours: list, theirs: list) -> str:
    """From each side's pairs of an optimum and its seconds."""
    (found, seconds), (right, peer_seconds) = np.transpose(ours), np.transpose(theirs)
    np.testing.assert_allclose(found, right, rtol=1e-6)
    ratio, worst = seconds.sum() / peer_seconds.sum(), (seconds / peer_seconds).max()
    means = f"{seconds.mean():.2g} | {peer_seconds.mean():.2g}"
    return f"| {title} | {peer} | {means} | {ratio:.2g} | {worst:.2g} |"


def nearly_symmetric(n: int, seed: int) -> np.ndarray:
    """Distances along streets in a square of side 200, plus up to 29 in each direction."""
    rng = np.random.default_rng(seed)
    points = 200 * rng.random((n, 2))
    return np.rint(abs(points[:, None] - points).sum(2) + rng.integers(30, size=(n, n)))


def our_tour(lengths: np.ndarray) -> float:
    return np.vdot(po.tour(-lengths), lengths)


def circuit(lengths: np.ndarray) -> tuple[float, float]:
    """CP-SAT on one thread, without building its model. Its default level is far slower."""
    from ortools.sat.python import cp_model

    model, solver, n = cp_model.CpModel(), cp_model.CpSolver(), len(lengths)
    arcs = [(i, j, model.new_bool_var("")) for i in range(n) for j in range(n) if i != j]
    model.add_circuit(arcs)
    model.minimize(sum(int(lengths[i, j]) * taken for i, j, taken in arcs))
    solver.parameters.num_workers, solver.parameters.linearization_level = 1, 2
    seconds = timed(lambda: solver.solve(model) == cp_model.OPTIMAL)[1]
    return solver.objective_value, seconds


def tours() -> Iterator[str]:
    from perturbopt._solvers.kernels.subtours import thin_cuts

    our_tour(nearly_symmetric(9, 0))  # These two load all of Numba's code.
    thin_cuts(np.ones((3, 3)), np.empty((3, 3), bool))
    for n in 40, 60, 80:
        instances = [nearly_symmetric(n, seed) for seed in SEEDS]
        ours = [timed(partial(our_tour, lengths)) for lengths in instances]
        yield row(f"Directed tour of {n}", "CP-SAT", ours, list(map(circuit, instances)))


def knapsacks() -> Iterator[str]:
    def our_packing(scores: np.ndarray, sizes: np.ndarray) -> float:
        return np.asarray(po.knapsack(scores, sizes, 1)) @ scores

    def packing(scores: np.ndarray, sizes: np.ndarray) -> float:
        rows, exact = (sizes, -np.inf, 1), {"mip_rel_gap": 0}
        return -milp(-scores, constraints=rows, integrality=1, bounds=(0, 1), options=exact).fun

    our_packing(np.ones(2), np.ones((2, 2), int))
    for m, n, share in (20, 100, 0.1), (50, 100, 0.06), (200, 300, 0.01):
        instances = []
        for rng in map(np.random.default_rng, SEEDS):
            sizes = (rng.random((m, n)) < share).astype(int)
            instances.append((sizes.sum(0) + rng.random(n), sizes))
        sides = ([timed(partial(f, *one)) for one in instances] for f in (our_packing, packing))
        yield row(f"Knapsack of {n} items, {m} sparse capacities", "`milp`", *sides)


def capacities() -> Iterator[str]:
    yield in_new_process(_capacities)  # OR-Tools has a HiGHS of its own.


def _capacities() -> str:
    """The race's step on its linear programme, with capacities from 72 to 88 in place of 80."""
    problem = load("lp")
    x, true = problem.features[:BATCH], problem.scores[:BATCH]
    rooms = problem.capacity * np.random.default_rng(0).uniform(0.9, 1.1, (BATCH, 20))

    def step(room: np.ndarray) -> Callable[[], float]:
        def solver(scores: ArrayLike, room: ArrayLike) -> jax.Array:
            return po.linear_program((problem.sizes, -np.inf, room), (0, 1))(scores)

        axis = 0 if room.ndim == 2 else None
        y = jax.vmap(solver, (0, axis))(true, room)
        loss = jax.vmap(
            lambda s, t, y, r: po.spo_plus_loss(solver)(s, t, r, target=y), (0, 0, 0, axis)
        )
        gradient = jax.jit(jax.grad(lambda w: loss(x @ w, true, y, room).mean()))
        return lambda: sum(np.asarray(gradient(problem.start)).sum() for _ in range(10))

    steps = step(rooms), step(problem.capacity)
    each, shared = np.median([[timed(one)[1] / 10 for one in steps] for _ in range(15)], 0)
    title = "A step of SPO+ on an LP, with capacities for each instance"
    return f"| {title} | The same, shared | {each:.2g} | {shared:.2g} | {each / shared:.2f} | |"


PARTS = {"tours": tours, "knapsacks": knapsacks, "capacities": capacities}


def table(*parts: str) -> Iterator[str]:
    yield "| Problem | Beside | Ours, s | That, s | Ratio | Worst ratio |\n|---|---|" + "--:|" * 4
    for part in parts or PARTS:
        yield from PARTS[part]()


if __name__ == "__main__":
    for line in table(*sys.argv[1:]):
        print(line, flush=True)
