"""`self_imitation_loss` against `expected_cost`, at learning rates from 0.0001 to 1.

    python -m experiments.learning_rates

Both train the same network from costs alone, with Adam, from the same starts and on the same
batches: 400 steps of 16 instances, with 20 samples each. Of ten checks on validation instances the
best is kept. A figure is the cost of fresh instances in % above the optimum, for three seeds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import perturbopt as po
import scheduling

RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
SEEDS, CHECKS, STEPS, BATCH, SAMPLES, WIDTH = 3, 10, 400, 16, 20, 32
TRAINING, VALIDATION, TEST = slice(0, 400), slice(400, 500), slice(500, 800)
Network = list[Array]


class Problem(NamedTuple):
    """An instance's scores come from its `features`, and are priced by `cost(y, *cost_args)`."""

    title: str
    solver: Callable[..., Array]
    cost: Callable[..., Array]
    features: np.ndarray
    cost_args: tuple[np.ndarray, ...]
    outputs: int
    optima: np.ndarray


def jobs() -> Problem:
    def cost(ranks: Array, p: Array, r: Array) -> Array:
        """Over the total work, which puts instances on one scale."""
        order = jnp.zeros(len(p), int).at[ranks.astype(int) - 1].set(jnp.arange(len(p)))
        work = jnp.cumsum(p[order])
        return (work + jax.lax.cummax(r[order] - work + p[order])).mean() / p.sum()

    days = [scheduling.generate(30, 0.2 + seed % 10 / 5, seed) for seed in range(TEST.stop)]
    features = np.stack([scheduling.features(day) for day in days])
    p, r, _, _ = (np.asarray(x, np.float32) for x in scheduling.pad(days, 30))
    optima = np.array([result.cost for result in scheduling.solve_many(days, "exact")])
    features = (features - features[TRAINING].mean((0, 1))) / features[TRAINING].std((0, 1))
    return Problem("30 jobs", po.ranks, cost, features, (p, r), 1, optima / 30 / p.sum(1))


def paths() -> Problem:
    features, scores, solver = po.datasets.grid_path(TEST.stop)
    optima = -(jax.vmap(solver)(scores) * scores).sum(1)
    return Problem("A path", solver, jnp.dot, features, (-scores,), 40, np.asarray(optima))


def gaps(problem: Problem, make_loss: Callable[..., Callable]) -> np.ndarray:
    """Untrained, at the best check and at the end, for each rate and seed."""
    loss = make_loss(problem.solver, problem.cost, SAMPLES)
    data = jax.device_put((problem.features, problem.cost_args))

    def predict(network: Network, x: Array) -> Array:
        return (jax.nn.relu(x @ network[0] + network[1]) @ network[2] + network[3]).ravel()

    def mean_loss(network: Network, key: Array) -> Array:
        keys = jax.random.split(key, BATCH + 1)
        rows = jax.random.randint(keys[0], (BATCH,), TRAINING.start, TRAINING.stop)
        each = jax.vmap(lambda key, x, args: loss(key, predict(network, x), cost_args=args))
        return each(keys[1:], *jax.tree.map(lambda array: array[rows], data)).mean()

    def costs(network: Network) -> Array:
        each = jax.vmap(lambda x, args: problem.cost(problem.solver(predict(network, x)), *args))
        return each(*data)

    @jax.jit
    def run(rate: Array, key: Array) -> Array:
        optimizer, (first, second, key) = optax.adam(rate), jax.random.split(key, 3)
        layer = jax.nn.initializers.lecun_normal()
        start = [layer(first, (problem.features.shape[-1], WIDTH)), jnp.zeros(WIDTH)]
        start += [layer(second, (WIDTH, problem.outputs)), jnp.zeros(problem.outputs)]

        def step(state: tuple, key: Array) -> tuple[tuple, None]:
            change, moments = optimizer.update(jax.grad(mean_loss)(state[0], key), state[1])
            return (optax.apply_updates(state[0], change), moments), None

        def check(state: tuple, keys: Array) -> tuple[tuple, Array]:
            state, _ = jax.lax.scan(step, state, keys)
            return state, costs(state[0])

        keys = jax.random.split(key, (CHECKS, STEPS // CHECKS))
        checks = jax.lax.scan(check, (start, optimizer.init(start)), keys)[1]
        return jnp.stack([costs(start), checks[checks[:, VALIDATION].sum(1).argmin()], checks[-1]])

    found = np.array([[run(rate, jax.random.key(s)) for s in range(SEEDS)] for rate in RATES])
    return 100 * (found[..., TEST].sum(-1) / problem.optima[TEST].sum() - 1)


def main() -> None:
    print("Each cell has the best check, and then the last.\n")
    print("| Problem | Loss | Untrained |", " | ".join(f"{rate:g}" for rate in RATES), "|")
    print("|---|---|" + "--:|" * (len(RATES) + 1))
    for problem in jobs(), paths():
        for make_loss in po.self_imitation_loss, po.expected_cost:
            means = gaps(problem, make_loss).mean(1)
            cells = " | ".join(f"{best:.3g} / {last:.3g}" for _, best, last in means)
            title = f"{problem.title} | `{make_loss.__name__}` | {means[0, 0]:.0f}"
            print(f"| {title} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
