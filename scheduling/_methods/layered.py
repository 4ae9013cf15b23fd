"""`beam`, `exact` and `auto`: passes of the layered programme, and moves at any distance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from scheduling._base.arrays import Ints
from scheduling._kernels.aprtf import aprtf
from scheduling._kernels.local_search import rdi
from scheduling._kernels.smith import smith_keys, wspt
from scheduling._kernels.sorting import order_ticks
from scheduling._kernels.srpt import Preemptive, srpt
from scheduling._methods.blocks import Block, Blocks
from scheduling._methods.jobs import JobSet
from scheduling._methods.light import orders_for_light_jobs
from scheduling._methods.limits import Limits
from scheduling._methods.moves import Mover
from scheduling._methods.task import Answer, Task

_FIRST_WIDTH = 8  # A narrow pass is cheap, and its schedule prunes the wide ones.
_FEW_JOBS = 500  # Up to here the passes come first, whatever the gap, as they often end in a proof.
_MANY_JOBS = 5000
_PATIENCE = 10  # Rounds of shakes.
_NARROW_GAP = 0.25  # In `JobSet.in_jobs`. Below it, a pass gains more than shakes do.
_SHAKING = 2500  # The work of `auto`'s shakes for each job, where the gap is wide.


def beam(task: Task) -> Answer:
    return _solve(task, lambda search: search.pass_once(task.width))


def auto(task: Task) -> Answer:
    return _solve(task, _Search.go_on if task.limits.is_timed else _Search.start)


def exact(task: Task) -> Answer:
    return _solve(task, _Search.prove)


def _solve(task: Task, strategy: Callable[["_Search"], None]) -> Answer:
    """Jobs of weight 0 go last, where they delay nobody. The search never sees them."""
    jobs, weights, limits = JobSet(task.p, task.r, task.w), task.instance.weights, task.limits
    if task.w is None or (task.w.min() > 0 and not task.instance._ticks.rounded):
        return _Search(jobs, task.srpt, limits).run(strategy)

    def quickly(jobs: JobSet) -> Ints:
        search = _Search(jobs, srpt(*jobs), limits)
        search.start()
        return search.blocks.order

    assert weights is not None
    counted, order = np.flatnonzero(task.w), task.srpt.order
    jobs, weights, others = jobs.take(counted), weights[counted], []
    if task.instance._ticks.rounded:  # Before the search, which may use all of the time.
        others = orders_for_light_jobs(jobs, weights, quickly)
    unit = int(task.w.max()) if task.w[counted].min() == task.w.max() else 0
    jobs = jobs._replace(w=None) if unit else jobs
    relaxed = task.srpt if len(counted) == len(order) else srpt(*jobs)
    found, bound = _Search(jobs, relaxed, limits, unit or 1).run(strategy)
    for other in others:
        found = jobs.best_of(found, other, weights)
    return np.append(counted[found], order[task.w[order] == 0]), bound


def _usual_width(jobs: JobSet) -> int:
    """With weights the bound prunes less, so a pass fills its width, and takes longer for it."""
    n, widest = len(jobs.p), 1024 if jobs.w is None else 256
    if n > _MANY_JOBS:
        return min(32, max(16, 8_000_000 // n))
    return min(widest, max(64, 120_000 // n))


class _Search:
    """It starts from SRPT's order and from APRTF's, or with weights WSPT's."""

    def __init__(self, jobs: JobSet, relaxed: Preemptive, limits: Limits, unit: int = 1) -> None:
        self.jobs, self.relaxed, self.limits, self.unit = jobs, relaxed, limits, unit
        self.rule = aprtf(jobs.p, jobs.r) if jobs.w is None else wspt(*jobs)
        self.width = _usual_width(jobs)
        self.is_large = len(jobs.p) > _FEW_JOBS
        start = min(self.rule, relaxed.order, key=jobs.cost)
        self.blocks = Blocks(jobs, start, relaxed.shares, limits)

    def run(self, strategy: Callable[["_Search"], None]) -> Answer:
        self.limits.standing = lambda: (self.blocks.cost * self.unit, self.blocks.bound * self.unit)
        strategy(self)
        is_capped = any(b.is_capped and b.bound < b.cost for b in self.blocks.blocks)
        if is_capped and not self.limits.stop[0]:
            self.limits.reason = "memory_limit"
        return self.blocks.order, self.blocks.bound * self.unit

    def pass_once(self, width: int) -> None:
        if self.is_large and self._can_improve():
            self._split_anew(self._descend())
        self.blocks.refine(width)

    def start(self) -> None:
        """All that `auto` does without a time limit."""
        if self.is_large and self._can_improve():
            self._move(self._split_anew)
        for width in _FIRST_WIDTH, self.width:
            self.blocks.refine(width, is_thrifty=True, is_choosy=self.is_large)
        if not self.is_large and self._can_improve():
            self._move(self.blocks.adopt)

    def prove(self) -> None:
        self.start()
        while self._can_improve() and any(block.is_open for block in self.blocks.blocks):
            self._widen(is_choosy=False)

    def go_on(self) -> None:
        """Take turns at wider passes and at more shakes. Most work goes where the gap is."""
        self.start()
        blocks, shaking, vain = self.blocks, 0.0, 0
        work = float(_SHAKING * len(self.jobs.p))
        # Once no pass fits the memory there can be no proof, so it ends when shakes stop gaining.
        while self._can_improve() and (vain < _PATIENCE or any(b.is_open for b in blocks.blocks)):
            gaps = [b.cost - b.bound for b in blocks.blocks if b.is_open and self._suits_passes(b)]
            share = min(0.98, sum(gaps) / (blocks.cost - blocks.bound))
            # The next pass will take several times the work of all so far.
            if gaps and 8 * blocks.work * (1 - share) <= (shaking + work) * share:
                self._widen(self.is_large)
            else:
                work, before = 1.2 * work, blocks.cost
                blocks.adopt(self.mover.shake(self._descend(is_noisy=True), work / 2))
                blocks.adopt(self.mover.shake(blocks.order, work / 2))
                shaking, vain = shaking + work, vain + 1 if blocks.cost == before else 0

    @cached_property
    def mover(self) -> Mover:
        return Mover(self.jobs, self.limits.stop)

    def _split_anew(self, order: Ints) -> None:
        """As `Blocks.adopt`, while no pass has raised a bound that this would lose."""
        order = self.jobs.best_of(self.blocks.order, order)
        self.blocks = Blocks(self.jobs, order, self.relaxed.shares, self.limits)

    def _can_improve(self) -> bool:
        return not self.limits.stop[0] and self.blocks.bound < self.blocks.cost

    def _suits_passes(self, block: Block) -> bool:
        return not self.is_large or self.blocks.is_tight(block)

    def _widen(self, is_choosy: bool) -> None:
        self.width *= 4 if self.width > 4096 else 8
        self.blocks.refine(self.width, is_choosy=is_choosy)

    def _descend(self, is_noisy: bool = False) -> Ints:
        return self.mover.descend(self.relaxed.order, is_noisy)

    def _move(self, adopt: Callable[[Ints], None]) -> None:
        """Descend, take the better parts of RDIA's schedule, and shake if the gap is wide."""
        p, r, w = self.jobs
        adopt(self._descend())
        if self._can_improve():
            adopt(rdi(p, r, self.rule, order_ticks(smith_keys(p, w)), self.limits.stop, w))
        gap = self.jobs.in_jobs(self.blocks.cost - self.blocks.bound)
        if gap > _NARROW_GAP and self._can_improve():
            adopt(self.mover.shake(self.blocks.order, _SHAKING * len(p) * min(1, gap)))
