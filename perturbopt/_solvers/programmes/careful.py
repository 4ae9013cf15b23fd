"""One programme whose numbers strain HiGHS's tolerances.

In x ≤ 10⁷·open, HiGHS takes open = 3·10⁻⁷ for 0, and so has x = 3 for nothing. A variable that is
fixed can do no such harm, since it leaves the matrix. So where an answer breaks a row once it is
rounded, this search branches on the variable that is most to blame.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perturbopt._solvers.gaps import is_better, narrowed
from perturbopt._solvers.programmes.highs import Failure, Model
from perturbopt._solvers.programmes.programme import HUGE, TOLERANCE, Limits, Matrix, as_costs
from perturbopt._solvers.programmes.tighten import tightened

_STRICT: dict = {"mip_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-9}
_ADVICE = "Its numbers may be too far apart: rescale its variables, or give them tighter bounds."


class _Branch(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    kinds: np.ndarray


def solve_carefully(
    model: Model, matrix: Matrix, limits: Limits, scores: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """The best solution, or the best so far at a `stop`. NaN if there is none."""
    best = np.full(len(scores), np.nan)
    is_huge = abs(as_costs(scores)).max() > HUGE
    for guide in narrowed(scores, 2**16) if is_huge else None, scores:
        if guide is not None:
            found = _search(model, matrix, limits, guide, stop)
            best = found if is_better(scores, found, best) else best
    return best


def _search(
    model: Model, matrix: Matrix, limits: Limits, scores: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    best = unmended = np.full(len(scores), np.nan)
    stack = [_Branch(limits.lower, limits.upper, matrix.kinds)]
    while stack and not stop[0]:
        branch = stack.pop()
        is_free = (branch.kinds >= 2) | ((branch.kinds == 1) & (branch.lower < branch.upper))
        answers, doubts = _answers(model, matrix, limits, branch, scores, stop), []
        for k, x in enumerate(answers):
            y = matrix.rounded(limits, x)
            is_broken = matrix.broken(limits, y, leniency=1 if is_free.any() else 1000)
            if not is_broken.any() and is_better(scores, y, best):
                best = y
            has_jumped = (branch.kinds >= 2) & (abs(x - y) > TOLERANCE * abs(y))
            is_lax = k == 0 and len(answers) > 1  # Following its every slip would take far longer.
            if (is_broken.any() or has_jumped.any()) and not is_lax:
                doubts.append((x, y, is_broken, has_jumped))
        doubt = next((doubt for doubt in doubts if is_better(scores, doubt[0], best)), None)
        if doubt is None:
            continue
        x, y, is_broken, has_jumped = doubt
        if is_free.any():
            blame = (is_broken @ abs(matrix.entries)) * (abs(x - y) + 1e-12)
            j = np.where(has_jumped, np.inf, np.where(is_free, blame, -1)).argmax()
            stack += _split(branch, j, y)
        elif is_better(scores, y, unmended):
            unmended = y
    if not stop[0] and is_better(scores, unmended, best):
        row = matrix.broken(limits, unmended).argmax()
        raise ValueError(f"HiGHS's best solution breaks row {row} of the constraints. {_ADVICE}")
    return best


def _answers(
    model: Model,
    matrix: Matrix,
    limits: Limits,
    branch: _Branch,
    scores: np.ndarray,
    stop: np.ndarray,
) -> list[np.ndarray]:
    """What HiGHS takes for the best point of this branch, under each setting that gives one."""
    bounded = limits._replace(lower=branch.lower, upper=branch.upper)
    tight = tightened(matrix, bounded, branch.kinds)
    if tight is None:
        return []
    costs = as_costs(np.where(tight.limits.lower == tight.limits.upper, 0, scores * tight.units))
    costs *= HUGE / max(abs(costs).max(), HUGE)
    # Each setting misses optima that another finds.
    unsimplified: list[dict] = [_STRICT | {"presolve": "off"}] if tight.has_big_m else []
    settings: list[dict] = [{}, *unsimplified, _STRICT]
    found = [
        model.solve(tight.entries, tight.kinds, tight.limits, costs, options=options)
        for options in settings
        if not stop[0]
    ]
    answers = [tight.units * x for x in found if not isinstance(x, Failure)]
    if not answers and Failure.UNBOUNDED in found:
        raise ValueError(
            "The programme is unbounded for these scores. Give its variables finite bounds, "
            "below 1e20."
        )
    if not (answers or stop[0] or Failure.INFEASIBLE in found):
        raise ValueError(f"HiGHS could not solve the programme. {_ADVICE}")
    return answers


def _split(branch: _Branch, j: np.intp, y: np.ndarray) -> Iterator[_Branch]:
    """Branches that cover this one, and last the one that rounds all as y: it is often as good."""
    lower, upper, kinds = branch
    if kinds[j] >= 2:
        ranges = [(0, 0), (lower[j], upper[j])]
    else:
        ranges = [(lower[j], y[j] - 1), (y[j] + 1, upper[j]), (y[j], y[j])]
    is_j = np.arange(len(y)) == j
    for low, high in ranges:
        if low <= high:
            chosen = np.where(is_j, low, lower), np.where(is_j, high, upper)
            yield _Branch(*chosen, np.where(is_j, kinds % 2, kinds))
    is_fixed = (kinds % 2 == 1) | ((kinds == 2) & (y == 0))
    yield _Branch(np.where(is_fixed, y, lower), np.where(is_fixed, y, upper), kinds % 2)
