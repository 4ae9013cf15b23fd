"""Train the shipped "cost" model without labels, on the paper's instances and some larger ones."""

import argparse
import resource
import time
from pathlib import Path

import scheduling
from experiments import train_linear
from scheduling._features.paper import by_release
from scheduling._generate import generate_grid
from scheduling._training.cost import fit_cost_model

SHIPPED = train_linear.SHIPPED.with_name("cost.json")
SEED = 0  # Of the five in `cost_model`, it is the best all round on the validation instances.
LARGER_SIZES = (200, 400, 600)  # Without them, the sort's gap on large instances doubles.


def training_set(per_cell: int = 100) -> list[scheduling.Instance]:
    larger = generate_grid(LARGER_SIZES, per_cell // 5, train_linear.SEED)
    return [by_release(jobs)[1] for jobs in train_linear.training_set(per_cell) + larger]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=SHIPPED)
    parser.add_argument("--seed", type=int, default=SEED, help="of the search")
    args = parser.parse_args()
    started = time.perf_counter()
    model = fit_cost_model(training_set(), seed=args.seed, progress=True)
    model.save(args.output)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(model.report)
    print(f"{seconds:.0f} s, {time.process_time():.0f} s of CPU time, {peak / 2**10:.0f} MB.")
    print(f"Saved {args.output}.")


if __name__ == "__main__":
    main()
