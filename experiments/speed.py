"""Time and quality on large instances, time to a proof, and the start of the command."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import mean, median

import numpy as np

import scheduling
from experiments import shapes
from scheduling._generate import generate_grid

SEED = 4


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return median(times)


def measure(shape: str, n: int, method: str, model: str | None) -> tuple[float, float]:
    """The processor's seconds for a solve, as the median of up to five, and the peak MB."""
    scheduling.solve(shapes.make(shape, 6000), method, model)  # Loads or compiles the code.
    times: list[float] = []
    while len(times) < 5 and sum(times) < 5:
        # Made anew, since an instance keeps some of what a solve has computed.
        instance, started = shapes.make(shape, n, SEED), time.process_time()
        scheduling.solve(instance, method, model, progress=False)
        times.append(time.process_time() - started)
    return median(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def scale(methods: list[str]) -> None:
    print("| Method | Shape | 100,000 jobs | A million | Growth | Peak memory |")
    print("|---|---|--:|--:|--:|--:|")
    for name, shape in product(methods or ["pmlh", "foresight", "auto"], shapes.SHAPES):
        method, _, model = name.partition(":")
        # A process for each solve, as the peak of a process never falls.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            (small, _), (large, peak) = (
                pool.submit(measure, shape, n, method, model or None).result()
                for n in (100_000, 1_000_000)
            )
        print(
            f"| `{name}` | {shape} | {small:.2f} s | {large:.1f} s | × {large / small:.1f} "
            f"| {peak:.0f} MB |",
            flush=True,
        )


def quality(methods: list[str]) -> None:
    """Flow time above that of `auto`, on three instances of 5,000 jobs of each shape."""
    print("| Method | Weights | " + " | ".join(shapes.SHAPES) + " |")
    print("|---|---" + "|--:" * len(shapes.SHAPES) + "|")

    @cache
    def flow(name: str, shape: str, seed: int, max_weight: int | None) -> float:
        instance, (method, _, limit) = (
            shapes.make(shape, 5000, seed, max_weight),
            name.partition(":"),
        )
        result = scheduling.solve(
            instance, method, time_limit=float(limit) if limit else None, progress=False
        )
        waits = result.completion_times - instance.release_times
        return float(np.average(waits, weights=instance.weights))

    for heaviest, rules in (None, ["srpt", "aprtf", "rdia"]), (10, ["srpt", "wspt"]):
        for name in methods or [*rules, "auto:2"]:
            cells = (
                mean(
                    100
                    * (flow(name, shape, seed, heaviest) / flow("auto", shape, seed, heaviest) - 1)
                    for seed in range(100, 103)
                )
                for shape in shapes.SHAPES
            )
            weights = f"1 to {heaviest}" if heaviest else "None"
            print(f"| `{name}` | {weights} |", *(f"{cell:.2f} |" for cell in cells), flush=True)


def proofs(methods: list[str]) -> None:
    """On an instance of the paper's kind for each ρ, with 10 s for each."""
    print("| Method | Weights | n | Proofs | Median time | Longest time |")
    print("|---|---|--:|--:|--:|--:|")
    for method, heaviest, n in product(methods or ["exact"], (None, 10), (50, 100, 200)):
        scheduling.solve(scheduling.generate(100, 0.6, max_weight=heaviest), method)
        times, proved = [], 0
        for instance in generate_grid([n], 1, SEED, heaviest):
            started = time.process_time()
            proved += scheduling.solve(instance, method, time_limit=10, progress=False).is_optimal
            times.append(time.process_time() - started)
        print(
            f"| `{method}` | {f'1 to {heaviest}' if heaviest else 'None'} | {n} "
            f"| {proved} of {len(times)} | {median(times):.3f} s | {max(times):.3f} s |",
            flush=True,
        )


def start() -> None:
    print("| Command | Wall time |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        jobs = str(Path(folder) / "jobs.csv")
        run = partial(subprocess.run, check=True, capture_output=True)
        run([sys.executable, "-m", "scheduling", "generate", "100", "--output", jobs])
        for name, arguments in {
            "`--help`": ["-m", "scheduling", "--help"],
            "`solve` on 100 jobs, second run": ["-m", "scheduling", "solve", jobs],
            "`import numpy, numba`, for comparison": ["-c", "import numpy, numba"],
        }.items():
            print(f"| {name} | {seconds(partial(run, [sys.executable, *arguments]), 5):.2f} s |")


def main() -> None:
    comparisons = {"scale": scale, "quality": quality, "proofs": proofs}
    others = {"start": start}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*comparisons, *others])
    parser.add_argument(
        "methods", nargs="*", help="for the first three, in place of the usual ones"
    )
    arguments = parser.parse_args()
    if arguments.part in comparisons:
        comparisons[arguments.part](arguments.methods)
    else:
        others[arguments.part]()


if __name__ == "__main__":
    main()
