"""The 27 features of the paper's Table 1, with its six misprints corrected."""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from scheduling._base.arrays import Floats, Ints
from scheduling._errors import InputError
from scheduling._instance import Instance
from scheduling._kernels.sorting import order_pairs, order_ticks


class Facts(NamedTuple):
    """What the features are made of, by job, as NumPy or JAX arrays. Ranks start at 1."""

    xp: ModuleType
    n: Any
    p: Any
    r: Any
    rank_p: Any
    rank_r: Any
    rank_sum: Any
    rank_srpt: Any
    preemptions: Any
    work_left: Any  # At the first preemption.
    preemptor_p: Any
    # Counts of jobs that SRPT completes earlier.
    shorter: Any
    longer: Any
    released_earlier: Any
    released_later: Any

    def ratio(self, top: Any, bottom: Any) -> Any:
        """top / bottom, and 0 where bottom is 0."""
        return self.xp.where(bottom > 0, top / self.xp.where(bottom > 0, bottom, 1), 0)

    def share(self, x: Any, of: Any = None) -> Any:
        return self.ratio(x, (x if of is None else of).sum())

    def decile(self, rank: Any) -> Any:
        return (rank - 1) * 10 // self.n + 1


FORMULAS: dict[str, Callable[[Facts], Any]] = {
    "rank(p)/n": lambda f: f.rank_p / f.n,
    "rank(r)/n": lambda f: f.rank_r / f.n,
    "rank(r+p)/n": lambda f: f.rank_sum / f.n,
    "share(r/p)": lambda f: f.share(f.ratio(f.r, f.p)),
    "share(p/r)": lambda f: f.share(f.ratio(f.p, f.r)),
    "r/sum(r)": lambda f: f.share(f.r),
    "p/sum(r)": lambda f: f.share(f.p, of=f.r),
    "(r+p)/sum(r)": lambda f: f.share(f.r + f.p, of=f.r),
    "r/sum(p)": lambda f: f.share(f.r, of=f.p),
    "p/sum(p)": lambda f: f.share(f.p),
    "(r+p)/sum(p)": lambda f: f.share(f.r + f.p, of=f.p),
    "r/sum(r+p)": lambda f: f.share(f.r, of=f.r + f.p),
    "p/sum(r+p)": lambda f: f.share(f.p, of=f.r + f.p),
    "(r+p)/sum(r+p)": lambda f: f.share(f.r + f.p),
    "share(work left)": lambda f: f.share(f.work_left),
    "share(work left/preemptor's p)": lambda f: f.share(f.ratio(f.work_left, f.preemptor_p)),
    "share(work left/p)": lambda f: f.share(f.ratio(f.work_left, f.p)),
    "decile(r)": lambda f: f.decile(f.rank_r),
    "share(r/decile(r))": lambda f: f.share(f.ratio(f.r, f.decile(f.rank_r))),
    "decile(p)": lambda f: f.decile(f.rank_p),
    "share(p/decile(p))": lambda f: f.share(f.ratio(f.p, f.decile(f.rank_p))),
    "share(preemptions)": lambda f: f.share(f.preemptions),
    "rank(SRPT)/n": lambda f: f.rank_srpt / f.n,
    "share(shorter jobs before)": lambda f: f.share(f.shorter),
    "share(earlier releases before)": lambda f: f.share(f.released_earlier),
    "share(longer jobs before)": lambda f: f.share(f.longer),
    "share(later releases before)": lambda f: f.share(f.released_later),
}
FEATURE_NAMES = tuple(FORMULAS)
"""The names of the 27 columns of `features`, and of a linear model's weights."""


def refuse_weights(instance: Instance, subject: str) -> None:
    """None of the features knows a job's weight."""
    if instance._weights_differ:
        raise InputError(
            f"{subject} for jobs that all weigh the same: with weights, use the method "
            '"foresight", or the neural model (model="neural", or --model neural)'
        )


def portable_features(instance: Instance) -> Floats:
    """The features with the first release moved to the mean processing time.

    They do not depend on the clock's origin, and p/r stays bounded.
    """
    return matrix(instance, portable=True)


def matrix(instance: Instance, portable: bool) -> Floats:
    """The features as an (n, 27) matrix. See `columns`."""
    rows = np.empty((len(FORMULAS), len(instance)))
    for row, column in zip(rows, columns(instance, portable), strict=True):
        row[:] = column
    return rows.T


def columns(instance: Instance, portable: bool) -> Iterator[Floats]:
    """The features one at a time, for a caller that need not hold them all."""
    from scheduling._kernels.counts import count_earlier  # Batches need the formulas, and no Numba.

    ticks, schedule = instance._ticks, instance._srpt
    p, r = ticks.p, ticks.r
    first_release = p.sum() / max(len(p), 1) if portable else ticks.origin / ticks.unit
    by_p, by_r, by_sum = map(order_ticks, (p, r, p + r))
    by_job = (
        p.astype(np.float64),
        r + float(first_release),
        *(positions(order) + 1 for order in (by_p, by_r, by_sum, schedule.order)),
        schedule.preemptions,
        schedule.work_left,
        p[schedule.preempted_by],
        *count_earlier(p, by_p, schedule.order),
        *count_earlier(r, by_r, schedule.order),
    )
    facts = Facts(np, len(p), *by_job)
    return (formula(facts) for formula in FORMULAS.values())


def by_release(instance: Instance) -> tuple[Ints, Instance]:
    """The jobs by release and then by length, and the instance that lists them so.

    Ranks and searches break ties by row. On this instance, they cannot depend on the given rows.
    """
    jobs = order_pairs(instance._ticks.r, instance._ticks.p)
    return jobs, Instance(instance.processing_times[jobs], instance.release_times[jobs])


def positions(order: Ints) -> Ints:
    """Each job's place in `order`, from 0."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
