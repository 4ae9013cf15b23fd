"""Learning from costs: how much the seed matters, and how it compares with imitation elsewhere."""

import argparse
import time
import warnings

import numpy as np

import scheduling
from experiments.train_cost import training_set
from scheduling._generate import PAPER_RHOS, generate_grid
from scheduling._training.cost import fit_cost_model

VALIDATION_SEED = 31


def gap(best: list[scheduling.Result], method: str, model: scheduling.Model | None = None) -> float:
    """The mean % above these schedules."""
    found = scheduling.solve_many([result.instance for result in best], method, model)
    return 100 * float(np.mean([x.cost / y.cost - 1 for x, y in zip(found, best, strict=True)]))


def two_humped(count: int, seed: int) -> list[scheduling.Instance]:
    """60 jobs, of which four in five take 1 to 10 and the others 100 to 200."""
    rng, instances = np.random.default_rng(seed), []
    for rho in np.resize(PAPER_RHOS, count):
        p = np.where(rng.random(60) < 0.8, rng.integers(1, 11, 60), rng.integers(100, 201, 60))
        instances.append(scheduling.Instance(p, rng.integers(0, rho * p.sum(), 60)))
    return instances


def seeds(count: int) -> None:
    small = scheduling.solve_many(generate_grid(range(50, 111, 10), 15, VALIDATION_SEED))
    large = scheduling.solve_many(generate_grid((200, 500, 1000, 2500), 3, VALIDATION_SEED + 1))
    instances = training_set()
    print("| Seed | `pmlh` | `imlh` | `pmlh`, large | CPU s |\n|--:|--:|--:|--:|--:|")
    for seed in range(count):
        started = time.process_time()
        model = fit_cost_model(instances, seed=seed)
        seconds = time.process_time() - started
        gaps = gap(small, "pmlh", model), gap(small, "imlh", model), gap(large, "pmlh", model)
        print(f"| {seed} |", *(f"{x:.3f} |" for x in gaps), f"{seconds:.0f} |", flush=True)


def humps() -> None:
    days, best = two_humped(400, 1), scheduling.solve_many(two_humped(200, VALIDATION_SEED))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        models = {
            "Trained on these jobs, by imitation": scheduling.train(days),
            "Trained on these jobs, from costs": scheduling.train(days, model="cost"),
            'Shipped `"linear"`': scheduling.load_model("linear"),
            'Shipped `"cost"`': scheduling.load_model("cost"),
        }
    print("| Model | `pmlh` | `imlh` |\n|---|--:|--:|")
    for name, model in models.items():
        print(f"| {name} |", *(f"{gap(best, x, model):.3f} |" for x in ("pmlh", "imlh")))
    rules = (f"`{rule}` {gap(best, rule):.3f}" for rule in ("srpt", "aprtf", "rdia", "foresight"))
    print(f"\nWith no learning: {', '.join(rules)}.\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    count = parser.parse_args().seeds
    humps()
    if count:
        seeds(count)


if __name__ == "__main__":
    main()
