"""Run the cases on all cores, and log each to a CSV file from which a later run resumes."""

import csv
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from tqdm import tqdm

import scheduling
from experiments.paper.protocol import METHODS, SECONDS_RULE, SEED, Case, Protocol
from scheduling._base.atomic import write_whole
from scheduling._base.cores import core_count
from scheduling._generate import PAPER_RHOS
from scheduling._methods.table import METHODS as SOLVERS


class Run(NamedTuple):
    cost: int
    releases: int  # Their sum, which no schedule can change.
    proved: int
    seconds: float  # Of CPU time, as in the paper.


def run_all(protocol: Protocol, model: Path, log: Path) -> dict[Case, Run]:
    saved, methods = _resume(log), list(METHODS)
    runs: dict[Case, Run] = {}
    total = sum(len(protocol.cases(method, n)) for method in METHODS for n in protocol.sizes)
    pool = ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn"))
    with pool, open(log, "a", newline="") as file, tqdm(total=total, unit=" runs") as bar:
        try:
            for n in protocol.sizes:
                bar.set_description(f"n = {n}")
                cases = {method: protocol.cases(method, n) for method in methods}
                wanted = [case for group in cases.values() for case in group]
                todo = {pool.submit(_run, x, model): x for x in wanted if x not in saved}
                bar.update(sum(len(protocol.cases(method, n)) for method in METHODS) - len(todo))
                for future in as_completed(todo):
                    saved[todo[future]] = future.result()
                    csv.writer(file).writerow([*todo[future], *future.result()])
                    file.flush()
                    bar.update()
                runs |= {case: saved[case] for case in wanted}
                methods = [
                    method
                    for method, group in cases.items()
                    if not group or mean(runs[case].seconds for case in group) <= SECONDS_RULE
                ]
        finally:
            pool.shutdown(cancel_futures=True)
    return runs


def _resume(log: Path) -> dict[Case, Run]:
    """The runs in the log. A last line that a kill has torn is dropped from it."""
    content = log.read_bytes() if log.exists() else b""
    header = ",".join(Case._fields + Run._fields).encode() + b"\r\n"
    content = content[: content.rfind(b"\n") + 1] or header
    write_whole(log, content)
    rows = csv.reader(content.decode().splitlines()[1:])
    return {
        Case(method, int(n), float(rho), int(copy)): Run(int(a), int(b), int(c), float(seconds))
        for method, n, rho, copy, a, b, c, seconds in rows
    }


def _run(case: Case, trained: Path) -> Run:
    method, model = _ready(case.method, trained)
    seed = SEED, case.n, PAPER_RHOS.index(case.rho), case.copy
    instance = scheduling.generate(case.n, case.rho, seed)
    started = time.process_time()
    result = scheduling.solve(instance, method, model, seed=case.copy)
    seconds = time.process_time() - started
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    releases = int(instance.release_times.sum())
    return Run(int(result.total_completion_time), releases, int(result.is_optimal), seconds)


@cache
def _ready(name: str, trained: Path) -> tuple[str, scheduling.Model | None]:
    """The method and its model, compiled before anything is timed."""
    method, _, shipped = name.partition(":")
    model = scheduling.load_model(shipped or trained) if SOLVERS[method].is_learned else None
    scheduling.solve(scheduling.generate(8, 0.5), method, model)
    return method, model
