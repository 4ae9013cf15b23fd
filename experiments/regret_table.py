"""Learning a grid's edge costs from features: each method's regret, beside PyEPO's.

    python -m experiments.regret_table

The data are those of Elmachtoub and Grigas: costs are a noisy polynomial of the features, so the
linear model is wrong, and where it errs matters. Both libraries get the same data, model, start,
optimiser and settings. PyEPO's column is filled if it is installed (`pip install pyepo`).
"""

import argparse
import importlib.util
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import perturbopt as po

SIDE, NUM_FEATURES = 5, 5
NUM_EDGES = 2 * SIDE * (SIDE - 1)
COUNT, BATCH, EPOCHS, RATE = 1024, 32, 20, 1e-2
SAMPLES, SIGMA, STRENGTH, ITERATIONS = 10, 1.0, 10.0, 20
# This loss is not convex, and its authors start it from a trained model.
WARM = "`perturbation_gradient_loss`, from least squares"


class Data(NamedTuple):
    """With a first axis of instances."""

    features: Any
    costs: Any
    path: Any


def all_paths() -> np.ndarray:
    """The 70 paths. They give the regret, and PyEPO a solver faster than any LP."""
    paths = []
    for downs in itertools.combinations(range(2 * SIDE - 2), SIDE - 1):
        right, down = np.zeros((SIDE, SIDE - 1)), np.zeros((SIDE - 1, SIDE))
        for step in range(2 * SIDE - 2):
            row = sum(earlier < step for earlier in downs)
            (down if step in downs else right)[row, step - row] = 1
        paths.append(np.append(right, down))
    return np.array(paths, np.float32)


PATHS = all_paths()


def generate(seed: int, degree: int) -> tuple[Data, Data]:
    """A training set and a test set. The last feature is the constant 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, COUNT, NUM_FEATURES))
    mixed = x @ rng.integers(2, size=(NUM_FEATURES, NUM_EDGES))
    costs = ((mixed / NUM_FEATURES**0.5 + 3) ** degree + 1) / 3.5**degree
    costs = (costs * rng.uniform(0.5, 1.5, costs.shape)).astype(np.float32)
    features = np.concatenate([x, np.ones_like(x[..., :1])], -1, dtype=np.float32)
    best = PATHS[(costs @ PATHS.T).argmin(-1)]
    return Data(features[0], costs[0], best[0]), Data(features[1], costs[1], best[1])


def regret(weights: np.ndarray, test: Data) -> float:
    """The total cost, in % above that of the best paths."""
    chosen = PATHS[(test.features @ weights @ PATHS.T).argmin(-1)]
    return 100 * ((chosen * test.costs).sum() / (test.path * test.costs).sum() - 1)


def least_squares(data: Data) -> np.ndarray:
    return np.linalg.pinv(data.features) @ data.costs


def solver(scores: Array) -> Array:
    right, down = jnp.split(scores, 2)
    right, down = po.shortest_path((right.reshape(SIDE, -1), down.reshape(-1, SIDE)))
    return jnp.append(right, down)


def miss(path: Any, target: Any) -> Any:
    return ((path - target) ** 2).sum()


def our_losses() -> dict[str, Callable]:
    """Each as `loss(key, scores, instance, params)`."""
    sampling, product, gamma = (SAMPLES, SIGMA), po.Multiplicative(), po.SumOfGamma(5)

    def layer(function: Callable) -> Callable:
        return lambda key, s, i, _: miss(function(key, s), i.path)

    def plain(function: Callable) -> Callable:
        return lambda key, s, i, _: miss(function(s), i.path)

    def imitating(loss: Callable) -> Callable:
        return lambda key, s, i, _: loss(key, s, i.path)

    def ranking(kind: Any) -> Callable:
        return lambda key, s, i, p: po.ranking_loss(p["pool"], kind)(s, -i.costs)

    def contrastive(hardest: bool) -> Callable:
        return lambda key, s, i, p: po.contrastive_loss(p["pool"], hardest=hardest)(s, i.path)

    def adaptive(key: Array, scores: Array, instance: Data, params: dict) -> Array:
        strength = jnp.exp(params["log_strength"])
        imle = po.imle(solver, *sampling, gamma, strength=strength, adaptive=True)
        return miss(imle(key, scores), instance.path)

    expected_cost = po.expected_cost(solver, jnp.dot, *sampling)
    limit: dict = {"max_iterations": ITERATIONS, "return_gap": True}
    regularized, its_loss = po.regularized(solver, **limit), po.regularized_loss(solver, **limit)
    return {
        "`spo_plus_loss`": lambda key, s, i, _: po.spo_plus_loss(solver)(
            s, -i.costs, target=i.path
        ),
        "`fenchel_young_loss`": imitating(po.fenchel_young_loss(solver, *sampling)),
        "`fenchel_young_loss`, multiplicative": imitating(
            po.fenchel_young_loss(solver, *sampling, product)
        ),
        "`regularized_loss`": lambda key, s, i, _: its_loss(s, i.path)[0],
        "`hinge_loss`": lambda key, s, i, _: po.hinge_loss(solver)(s, i.path),
        "`expected_cost`": lambda key, s, i, _: expected_cost(key, s, cost_args=(i.costs,)),
        WARM: lambda key, s, i, _: po.perturbation_gradient_loss(solver)(s, -i.costs),
        "`ranking_loss`, listwise": ranking("listwise"),
        "`ranking_loss`, pairwise": ranking("pairwise"),
        "`ranking_loss`, pointwise": ranking("pointwise"),
        "`contrastive_loss`": contrastive(hardest=False),
        "`contrastive_loss`, hardest": contrastive(hardest=True),
        "`perturbed`": layer(po.perturbed(solver, *sampling)),
        "`perturbed`, multiplicative": layer(po.perturbed(solver, *sampling, product)),
        "`regularized`": plain(lambda scores: regularized(scores)[0]),
        "`imle`, sum of gamma": layer(po.imle(solver, *sampling, gamma, strength=STRENGTH)),
        "`imle`, adaptive": adaptive,
        "`blackbox`": plain(po.blackbox(solver, STRENGTH)),
        "`negative_identity`": plain(po.negative_identity(solver)),
    }


def train_ours(loss: Callable, start: np.ndarray, data: Data) -> np.ndarray:
    def objective(key: Array, params: dict, instance: Data) -> tuple[Array, dict]:
        scores = -instance.features @ params["weights"]
        params = params | {"pool": params["pool"].grow(scores)}
        return loss(key, scores, instance, params), params

    pool = po.Pool.of(solver, data.path, len(PATHS))
    state = po.train(
        objective,
        {"weights": start, "log_strength": 0.0, "pool": pool},
        data,
        key=jax.random.key(0),
        num_steps=EPOCHS * COUNT // BATCH,
        batch_size=BATCH,
        optimizer=optax.adam(RATE),
    )
    return np.asarray(state.params["weights"])


def pyepo_loss(name: str, data: Data) -> Callable | None:
    """PyEPO's counterpart, as `loss(costs, batch)`, if it has one."""
    import pyepo

    class Grid(pyepo.model.opt.optModel):
        def _getModel(self) -> tuple:
            return None, range(NUM_EDGES)

        def setObj(self, c: np.ndarray) -> None:
            self.lengths = PATHS @ np.asarray(c)

        def solve(self) -> tuple[np.ndarray, float]:
            best = self.lengths.argmin()
            return PATHS[best], self.lengths[best]

    func, grid, sampling = pyepo.func, Grid(), (SAMPLES, SIGMA)
    known = {"dataset": pyepo.data.dataset.optDataset(grid, data.features, data.costs)}

    def layer(module: Callable) -> Callable:
        return lambda c, b: miss(module(c), b.path) / BATCH

    def on_paths(module: Callable) -> Callable:
        return lambda c, b: module(c, b.path)

    def on_costs(module: Callable) -> Callable:
        return lambda c, b: module(c, b.costs)

    spo_plus, perturbed = func.SPOPlus(grid), func.perturbedOpt(grid, *sampling)
    return {
        "`spo_plus_loss`": lambda c, b: spo_plus(
            c, b.costs, b.path, (b.costs * b.path).sum(1, True)
        ),
        "`fenchel_young_loss`": on_paths(func.perturbedFenchelYoung(grid, *sampling)),
        "`fenchel_young_loss`, multiplicative": on_paths(
            func.perturbedFenchelYoungMul(grid, *sampling)
        ),
        "`regularized_loss`": on_paths(
            func.regularizedFrankWolfeFenchelYoung(grid, max_iter=ITERATIONS)
        ),
        "`expected_cost`": lambda c, b: (perturbed(c) * b.costs).sum() / BATCH,
        WARM: on_costs(func.perturbationGradient(grid)),
        "`ranking_loss`, listwise": on_costs(func.listwiseLearningToRank(grid, **known)),
        "`ranking_loss`, pairwise": on_costs(func.pairwiseLearningToRank(grid, **known)),
        "`ranking_loss`, pointwise": on_costs(func.pointwiseLearningToRank(grid, **known)),
        "`contrastive_loss`": on_paths(func.noiseContrastiveEstimation(grid, **known)),
        "`contrastive_loss`, hardest": on_paths(func.contrastiveMAP(grid, **known)),
        "`perturbed`": layer(perturbed),
        "`perturbed`, multiplicative": layer(func.perturbedOptMul(grid, *sampling)),
        "`regularized`": layer(func.regularizedFrankWolfeOpt(grid, max_iter=ITERATIONS)),
        "`imle`, sum of gamma": layer(func.implicitMLE(grid, *sampling, STRENGTH)),
        "`imle`, adaptive": layer(func.adaptiveImplicitMLE(grid, *sampling, two_sides=True)),
        "`blackbox`": layer(func.blackboxOpt(grid, STRENGTH)),
        "`negative_identity`": layer(func.negativeIdentity(grid)),
    }.get(name)


def train_pyepo(loss: Callable, start: np.ndarray, data: Data) -> np.ndarray:
    import torch

    torch.set_num_threads(1)  # Its fastest, for tensors this small.
    weights = torch.tensor(start, requires_grad=True)
    optimizer, rng = torch.optim.Adam([weights], RATE), np.random.default_rng(0)
    for _ in range(EPOCHS):
        for rows in rng.permutation(COUNT).reshape(-1, BATCH):
            batch = Data(*(torch.from_numpy(array[rows]) for array in data))
            optimizer.zero_grad()
            loss(batch.features @ weights, batch).backward()
            optimizer.step()
    return weights.detach().numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--degree", type=int, default=6, help="of the true costs' polynomial")
    parser.add_argument("--only", default="", help="the methods whose name matches this")
    args = parser.parse_args()
    trials = [generate(seed, args.degree) for seed in range(args.trials)]
    shape = NUM_FEATURES + 1, NUM_EDGES
    cold = np.random.default_rng(1).uniform(-0.4, 0.4, shape).astype(np.float32)

    def cell(regrets: list[float]) -> str:
        return f"{np.mean(regrets):.1f} ± {np.std(regrets):.1f}" if regrets else ""

    print(f"Regret in %, mean ± standard deviation over {args.trials} trials\n")
    print("| Trained with | perturbopt | PyEPO |\n|---|--:|--:|")
    print(f"| Least squares | {cell([regret(least_squares(d), test) for d, test in trials])} | |")
    for name, loss in our_losses().items():
        ours, theirs = [], []
        for data, test in trials if re.search(args.only, name) else []:
            start = least_squares(data) if name == WARM else cold
            ours.append(regret(train_ours(loss, start, data), test))
            if importlib.util.find_spec("pyepo") and (peer := pyepo_loss(name, data)):
                theirs.append(regret(train_pyepo(peer, start, data), test))
        if ours:
            print(f"| {name} | {cell(ours)} | {cell(theirs)} |", flush=True)


if __name__ == "__main__":
    main()
