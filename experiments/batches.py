"""`solve_batch` against a loop over `solve`, on whatever device JAX finds."""

import argparse
import resource
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import jax
import numpy as np

import scheduling
from scheduling._generate import TRAINING_SIZES, generate_grid

SEED = 4
CASES = ("pmlh", 96), ("pmlh", 256), ("imlh", 96), ("imlh", 256), ("itmlh", 96)
Clock = Callable[[], float]


class Timing(NamedTuple):
    """Seconds for each instance, the seconds to compile, and how the results compare."""

    batch: float
    loop: float
    compilation: float
    same_orders: float  # As a share. The two sides of itMLH draw different noise.
    excess: float  # Of the batch's costs over the loop's, as a mean share.


def _timed(clock: Clock, call: Callable[[], object]) -> float:
    started = clock()
    jax.block_until_ready(call())
    return clock() - started


def compare(method: str, n: int, per_rho: int = 10, clock: Clock = time.perf_counter) -> Timing:
    """On the paper's kind of instances. The sides take turns, and each keeps its best of three."""
    instances = generate_grid([n], per_rho, SEED)
    call = partial(scheduling.solve_batch, scheduling.pad(instances), method, key=jax.random.key(0))

    def loop() -> list[scheduling.Result]:
        return [scheduling.solve(instance, method, progress=False) for instance in instances]

    first, results, found = _timed(clock, call), loop(), jax.device_get(call())
    turns = []
    for _ in range(3):
        instances = generate_grid([n], per_rho, SEED)  # An instance keeps its SRPT schedule.
        turns.append((_timed(clock, call), _timed(clock, loop)))
    batched, looped = np.min(turns, axis=0)
    costs = np.array([result.total_completion_time for result in results])
    return Timing(
        batch=batched / len(instances),
        loop=looped / len(instances),
        compilation=first - batched,
        same_orders=(found.order[:, :n] == [result.order for result in results]).all(1).mean(),
        excess=(found.total_completion_time / costs - 1).mean(),
    )


def table(
    cases: Sequence[tuple[str, int]] = CASES, per_rho: int = 10, clock: Clock = time.perf_counter
) -> Iterator[str]:
    """The lines of a Markdown table, with a row for each method and number of jobs."""
    yield "| Method | n | `solve_batch` | `solve` | Ratio | Same orders | Cost | Compilation |"
    yield "|---" + "|--:" * 7 + "|"
    for method, n in cases:
        row = compare(method, n, per_rho, clock)
        yield (
            f"| `{method}` | {n} | {row.batch * 1e3:.2f} ms | {row.loop * 1e3:.2f} ms "
            f"| {row.batch / row.loop:.2f} | {row.same_orders:.0%} | {row.excess:+.3%} "
            f"| {row.compilation:.1f} s |"
        )


def gap(per_rho: int = 5) -> str:
    """How far batched itMLH ends above the optimum, at the paper's sizes."""
    instances = generate_grid(TRAINING_SIZES, per_rho, SEED)
    optima = [result.cost for result in scheduling.solve_many(instances, "exact")]
    found = scheduling.solve_batch(scheduling.pad(instances), "itmlh", key=jax.random.key(0))
    excess = np.mean(np.asarray(found.total_completion_time) / optima - 1)
    return f"`itmlh` is {excess:.3%} above the optimum, as the mean of {len(optima)} instances."


def _large(count: int, n: int, clock: Clock) -> str:
    instances = generate_grid([n], -(-count // 10), SEED)[:count]
    batch = scheduling.pad(instances)
    seconds = _timed(clock, partial(jax.jit(scheduling.solve_batch).lower(batch).compile(), batch))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 2**10
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    scheduling.solve(scheduling.generate(n), "imlh", progress=False)
    looped = _timed(clock, lambda: [scheduling.solve(x, "imlh", progress=False) for x in instances])
    return (
        f"`imlh` on {count} instances of {n:,} jobs: {seconds:.1f} s, and {looped:.1f} s in a loop."
        f" Peak memory: {peak / 1e9:.2f} GB for the process"
        + (f", and {on_device / 1e9:.2f} GB on the device." if on_device else ".")
    )


def large(count: int = 16, n: int = 2500, clock: Clock = time.perf_counter) -> str:
    """The time and the peak memory of `imlh`, in a new process, since a peak never falls.

    Call it before this process uses an accelerator, as JAX then claims most of its memory.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_large, count, n, clock).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["large", "table", "gap"], help="by default, all"
    )
    parser.add_argument(
        "--processor-time", action="store_true", help="in place of wall time, for a busy CPU"
    )
    arguments = parser.parse_args()
    clock = time.process_time if arguments.processor_time else time.perf_counter
    if arguments.part in (None, "large"):
        print(large(clock=clock), end="\n\n", flush=True)
    if arguments.part in (None, "table"):
        print(f"Time for each instance, on {jax.devices()[0].device_kind}:\n")
        for line in table(clock=clock):
            print(line, flush=True)
    if arguments.part in (None, "gap"):
        print(f"\n{gap()}")


if __name__ == "__main__":
    main()
