"""`foresight` beside the plain rules and the neural model: how good, and how quick on long logs."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

import scheduling
from experiments.job_shapes import SHAPES, WEIGHTS, generate_shape, with_weights

VALIDATION_SEED = 12
# Shapes, kinds of weights, instances of each pair, and the least and most jobs.
GROUPS = {
    "Paper's kind": (SHAPES[:1], [None], 200, 50, 110),
    "Other shapes": (SHAPES[1:], [None], 60, 8, 160),
    "With weights": (SHAPES, WEIGHTS, 8, 8, 100),
    "Long logs": (["logs"], [None], 8, 3000, 10_000),
}
METHODS = {
    "`srpt`": ("srpt", None),
    "`wspt`": ("wspt", None),
    "`foresight`": ("foresight", None),
    "`pmlh`, neural": ("pmlh", "neural"),
    "`imlh`, neural": ("imlh", "neural"),
}


def validation_set() -> list[list[scheduling.Instance]]:
    rng = np.random.default_rng(VALIDATION_SEED)

    def draw(shape: str, kind: str | None, n: float) -> scheduling.Instance:
        instance = generate_shape(shape, round(n), rng)
        return instance if kind is None else with_weights(kind, instance, rng)

    return [
        [draw(x, kind, n) for x in shapes for kind in kinds for n in np.geomspace(low, high, count)]
        for shapes, kinds, count, low, high in GROUPS.values()
    ]


def flows(instances: list[scheduling.Instance], method: str, model: str | None) -> np.ndarray:
    """Σ w·(C − r) of each instance, which late releases cannot flatter."""
    found = []
    for jobs in instances:
        waits = scheduling.solve(jobs, method, model).completion_times - jobs.release_times
        found.append(waits.sum() if jobs.weights is None else waits @ jobs.weights)
    return np.array(found, float)


def milliseconds(instances: list[scheduling.Instance], method: str, model: str | None) -> float:
    """The mean of each instance's least time in three runs, none of which reuses its ticks."""

    def once(jobs: scheduling.Instance) -> float:
        fresh = scheduling.Instance(jobs.processing_times, jobs.release_times, weights=jobs.weights)
        started = time.perf_counter()
        scheduling.solve(fresh, method, model)
        return time.perf_counter() - started

    return 1000 * float(np.mean([min(once(jobs) for _ in range(3)) for jobs in instances]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, help="other long logs: JSON lines with p and r")
    args = parser.parse_args()
    groups = validation_set()
    if args.logs:
        cases = map(json.loads, args.logs.read_text().splitlines())
        groups[-1] = [scheduling.Instance(case["p"], case["r"]) for case in cases]
    references = [flows(group, "auto", None) for group in groups]
    print("| Method |", " | ".join(GROUPS), "| ms on a long log |\n|---" + "|--:" * 5 + "|")
    found = {}
    for name, how in METHODS.items():
        found[name] = [flows(group, *how) for group in groups]
        pairs = zip(found[name], references, strict=True)
        gaps = [f"{100 * np.mean((x - best) / np.where(best, best, 1)):.2f}" for x, best in pairs]
        print("|", " | ".join([name, *gaps, f"{milliseconds(groups[-1], *how):.1f}"]), "|")
    lead = np.concatenate(found["`pmlh`, neural"]) - np.concatenate(found["`foresight`"])
    print(
        f"\nOf {len(lead)} instances, `foresight` is cheaper than neural `pmlh` on "
        f"{(lead > 0).sum()}, and dearer on {(lead < 0).sum()}."
    )


if __name__ == "__main__":
    main()
