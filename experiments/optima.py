"""Write the instances with known optima that the tests hold the search's proofs to.

The optima come from a time-indexed integer programme, which shares nothing with the search.
"""

import json
from pathlib import Path

import numpy as np
from scipy import optimize, sparse

OUTPUT = Path(__file__).parents[1] / "tests" / "scheduling" / "methods" / "optima.jsonl"
# Faults that were planted in the search, and the first seeds at which each gave a false result.
SEEDS = {
    "Dominance halves the weight, for a new state": (78, 82, 503, 579),
    "Dominance halves the weight, for an old state": (78, 82, 611, 1133),
    "Both, where the heuristics' start does not hide it": (82, 754, 113, 129),
    "A swap's harm is halved": (64, 78, 113, 129),
    "A swap wins a tie": (6, 8, 23, 25),
    "Waiting ends a tick early": (13, 849),
    "Idle time delays one unit of weight too many": (12, 14, 275, 379),
    "The floor of a longer job rises twice as fast": (16, 18),
    "One job's floor stands for those of later ranks": (849, 1551),
    "A waiting job outdoes one that ends a tick earlier": (28, 30, 113, 143),
    "A newcomer does so": (1152, 6846, 1861, 3141),
    "A newcomer outdoes a heavier job": (1451, 2141),
    "The Lagrangian bound is 1 too high": (8, 16, 1, 9),
    "Its windows of starts are half as wide": (48, 56, 1, 105),
    "An interruption costs 1 in SRPT": (2, 4),
    "An interruption by one tick is missed": (2, 26),
    "The busy-time bound rounds up": (131, 267),
    "The memo ignores the work left": (197, 239),
    "A state that is cut for width leaves no bound": (102, 566, 19, 629),
}


def draw(seed: int) -> tuple[list[int], list[int], list[int] | None]:
    """Lengths, releases and, for an odd seed, weights. Small whole numbers give near ties."""
    rng = np.random.default_rng(seed)
    n, longest = rng.integers(8, 17), rng.choice([6, 12, 20])
    p = rng.integers(1, longest + 1, n)
    r = rng.integers(0, 2 + rng.uniform(0.2, 1.1) * p.sum(), n)
    if rng.random() < 0.5:  # Long jobs first, where the bounds are weak.
        p[np.argsort(r + rng.normal(0, rng.uniform(0, r.std()), n))] = np.sort(p)[::-1]
    w = rng.integers(1, rng.choice([3, 10]) + 1, n) + p * (rng.random() < 0.3)
    return p.tolist(), r.tolist(), w.tolist() if seed % 2 else None


def optimum(p: list[int], r: list[int], w: list[int] | None) -> int:
    """A variable for each job and start. A job starts once, and each moment has at most one job."""
    n, horizon = len(p), max(r) + sum(p)
    starts = [(job, t) for job in range(n) for t in range(r[job], horizon - p[job] + 1)]
    uses = sparse.lil_array((len(starts), n + horizon))
    for row, (job, t) in enumerate(starts):
        uses[row, job] = uses[row, n + t : n + t + p[job]] = 1
    solved = optimize.milp(
        [(t + p[job]) * (w[job] if w else 1) for job, t in starts],
        constraints=optimize.LinearConstraint(uses.T.tocsr(), [1] * n + [0] * horizon, 1),
        integrality=1,
        options={"mip_rel_gap": 0, "presolve": False},
    )
    if not solved.success:
        raise RuntimeError(solved.message)
    return round(solved.fun)


def main() -> None:
    lines = []
    for seed in sorted({seed for seeds in SEEDS.values() for seed in seeds}):
        p, r, w = draw(seed)
        case = {"seed": seed, "optimum": optimum(p, r, w), "p": p, "r": r, "w": w}
        lines.append(json.dumps(case, separators=(",", ":")) + "\n")
    OUTPUT.write_text("".join(lines))
    print(f"Wrote {len(lines)} instances to {OUTPUT}.")


if __name__ == "__main__":
    main()
