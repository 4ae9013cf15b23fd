"""Train the shipped "neural" model without labels, on generated instances of many shapes."""

import argparse
import time
from pathlib import Path

import numpy as np

import scheduling
from experiments.job_shapes import SHAPES, WEIGHTS, generate_shape, with_weights

SHIPPED = Path(__file__).parents[1] / "scheduling" / "_models" / "neural" / "neural.json"
TRAINING_SEED = 11
SHARES = dict(zip(SHAPES, (0.24, 0.16, 0.1, 0.08, 0.08, 0.1, 0.24), strict=True))
WEIGHTED_SHARE = 0.4
# A mistake costs a small instance the most, and the features do not depend on the size.
SIZE_SHARES = {(6, 120): 0.93, (120, 1000): 0.06, (1000, 8000): 0.01}


def training_set(count: int) -> list[scheduling.Instance]:
    rng = np.random.default_rng(TRAINING_SEED)
    shapes = rng.choice(SHAPES, count, p=list(SHARES.values()))
    low, high = np.log(rng.choice(list(SIZE_SHARES), count, p=list(SIZE_SHARES.values()))).T
    instances = []
    for shape, n in zip(shapes, np.exp(rng.uniform(low, high)), strict=True):
        instance = generate_shape(shape, round(n), rng)
        if rng.random() < WEIGHTED_SHARE:
            kind = "uniform" if shape == "paper" and rng.random() < 0.5 else rng.choice(WEIGHTS)
            instance = with_weights(kind, instance, rng)
        instances.append(instance)
    return instances


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=SHIPPED)
    parser.add_argument("--checkpoint", type=Path, default=Path("neural.checkpoint"))
    parser.add_argument("--instances", type=int, default=40_000)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    started = time.perf_counter()
    model = scheduling.train(
        training_set(args.instances),
        model="neural",
        from_scratch=True,
        steps=args.steps,
        seed=args.seed,
        checkpoint=args.checkpoint,
        progress=True,
    )
    model.save(args.output)
    args.checkpoint.unlink()
    print(model.report)
    print(f"Saved {args.output} after {time.perf_counter() - started:.0f} s", end=" ")
    print(f"({time.process_time():.0f} s of CPU time).")


if __name__ == "__main__":
    main()
