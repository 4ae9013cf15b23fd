"""`demo`: the paper's pipeline on a small scale, and the same model from costs alone."""

import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from statistics import fmean
from textwrap import indent

from scheduling._base.arrays import Ints
from scheduling._cli.streams import emit
from scheduling._generate import generate_grid
from scheduling._instance import Instance
from scheduling._methods.table import METHODS
from scheduling._models.base import Model
from scheduling._output.progress import on_terminal
from scheduling._output.tables import aligned
from scheduling._result import Result
from scheduling._solving.label import label
from scheduling._solving.solve import solve
from scheduling._training.train import train

SIZES = (50, 70)
TRAINING_COPIES, TEST_COPIES = 20, 5  # For each size and each of the ten values of rho.
_COMPARED = ("pmlh", "imlh", "itmlh", "srpt", "aprtf", "foresight")


def run(arguments: Namespace) -> int:
    started, progress = time.monotonic(), on_terminal()
    examples = generate_grid(SIZES, TRAINING_COPIES, 2 * arguments.seed)
    fresh = generate_grid(SIZES, TEST_COPIES, 2 * arguments.seed + 1)
    sizes = " and ".join(map(str, SIZES))

    _tell(f"1. Finding the optimal orders of {len(examples)} random instances of {sizes} jobs.")
    orders = [result.order for result in label(examples, progress=progress)]
    _tell("2. Learning a score for each job, so that a sort by score imitates those orders.")
    models = {"imitation": _trained(examples, orders, "linear", arguments.seed)}
    _tell("3. Learning the same score from costs alone, with no optimal orders.")
    models["costs"] = _trained(examples, None, "cost", arguments.seed)
    _tell(f"4. Comparing with the optimum on {len(fresh)} fresh instances.")
    optima = label(fresh, progress=progress)
    rows = [
        _compare(method, source, models.get(source), optima)
        for method in _COMPARED
        for source in (models if METHODS[method].is_learned else ["-"])
    ]
    _tell("\n" + aligned({heading: [row[heading] for row in rows] for heading in rows[0]}))
    _tell("The gap is the total completion time above the optimum.")
    _tell("\n".join(f"  {method:<11}{METHODS[method].summary}" for method in _COMPARED))
    _tell(
        f"\nThis took {time.monotonic() - started:.0f} s. "
        "For your own jobs: python -m scheduling solve FILE"
    )
    return 0


def _trained(examples: list[Instance], orders: list[Ints] | None, kind: str, seed: int) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The report says the same.
        model = train(examples, orders, model=kind, seed=seed, progress=on_terminal())
    _tell(indent(str(model.report), "   "))
    return model


def _compare(
    method: str, source: str, model: Model | None, optima: Sequence[Result]
) -> dict[str, str]:
    solve(optima[0].instance, method, model)  # Compilation is not to be timed.
    started = time.perf_counter()
    costs = [solve(best.instance, method, model).total_completion_time for best in optima]
    seconds = (time.perf_counter() - started) / len(optima)
    gaps = [cost / best.total_completion_time - 1 for cost, best in zip(costs, optima, strict=True)]
    return {
        "method": method,
        "learned from": source,
        "mean gap": f"{fmean(gaps):.3%}",
        "worst gap": f"{max(gaps):.3%}",
        "optimal": f"{gaps.count(0)}/{len(gaps)}",
        "time each": f"{1000 * seconds:.1f} ms",
    }


def _tell(text: str) -> None:
    emit(f"{text}\n", for_people=True)
