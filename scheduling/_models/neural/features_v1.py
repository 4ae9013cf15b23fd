"""What a neural model of version 1 sees around each job, in the schedules of SRPT and APRTF.

Saved models depend on every number here, so none may change.

Times are in multiples of the job's own length, and all values are capped. So no feature depends on
the unit or the origin, and none grows without bound with the number of jobs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from scheduling._base.arrays import Ints, Singles
from scheduling._features.paper import positions
from scheduling._kernels.aprtf import aprtf
from scheduling._kernels.cost import completion_times
from scheduling._kernels.sorting import order_pairs, order_ticks
from scheduling._kernels.srpt import srpt
from scheduling._models.neural.pieces_v1 import longest_pieces, next_longer

ANCHORS = ("end", "start", "longest piece", "next longer job")
LINKS = ("previous", "next", "preemptor", "previous in APRTF", "next in APRTF")
NUM_FEATURES = 110

_SIDES, _NEIGHBOURS = np.array([-1, 1])[:, None], np.array([-2, -1, 1, 2, 3])[:, None]
_LARGEST_COUNT, _LARGEST_TIME = 2000, 10_000


class View(NamedTuple):
    """One row for each job, in the order in which SRPT completes them."""

    features: Any  # (n, NUM_FEATURES)
    anchors: Any  # (n, len(ANCHORS)): places where the job might go, counted from its own.
    links: Any  # (n, len(LINKS)): the rows of the jobs that it hears from.


class _Facts(NamedTuple):
    """Raw features, by how they are scaled. An entry has the shape (n,) or (k, n)."""

    times: list[Any]
    counts: list[Any]
    lengths: list[Any]  # Of other jobs.


class Surroundings:
    """At least one job, numbered by their ends in SRPT. `order` holds their indices as given."""

    def __init__(self, p: Ints, r: Ints) -> None:
        # APRTF breaks ties by index. This breaks them by release, however the jobs are listed.
        by_release = order_ticks(r)
        p, r = p[by_release], r[by_release]
        schedule = srpt(p, r)
        order, place = schedule.order, positions(schedule.order)
        self.order, self.n, index = by_release[order], len(p), np.arange(len(p))
        self._rule = rule = place[aprtf(p, r)]
        self._p, self._r = p, r = p[order], r[order]
        self._starts, self._ends = schedule.starts[order], schedule.completions[order]
        self._left, self._preemptions = schedule.work_left[order], schedule.preemptions[order]
        preemptor = np.where(self._left > 0, place[schedule.preempted_by[order]], index)
        self._at = positions(rule)
        sides = *self._clip(index + _SIDES), preemptor, *rule[self._clip(self._at + _SIDES)]
        self.links = np.stack(sides, 1)

        by_arrival = order_pairs(r, p)
        self._arrivals, self._arriving = r[by_arrival], p[by_arrival]
        self._work, self._arrival_sums, self._end_sums = (
            np.concatenate([[0], values.cumsum()])
            for values in (self._arriving, self._arrivals, self._ends)
        )
        idle_until_arrival = np.maximum.accumulate(self._arrivals - self._work[:-1])
        self._idle = idle_until_arrival[self._clip(self._arrivals.searchsorted(self._ends) - 1)]
        self._rule_ends = completion_times(p[rule], r[rule])
        self._rule_idle = self._rule_ends - p[rule].cumsum()

        self._pieces, self._longer = np.zeros((3, self.n), np.int64), np.empty_like(p)
        by_start = order_ticks(self._starts)
        longest_pieces(self._starts, self._ends, by_start, np.empty_like(p), self._pieces)
        next_longer(p, _step(self._idle, index), self._longer)
        self._before_start = np.minimum(self._ends.searchsorted(self._starts, "right"), index)
        # Half a place puts the job between two others.
        moves = np.array([index, self._before_start, self._pieces[2], self._longer - 1]) - index
        self.anchors = (moves + 0.5 * np.sign(moves)).astype(np.float32).T

    def view(self) -> View:
        return View(self.features(np.arange(self.n)), self.anchors, self.links)

    def features(self, jobs: Ints) -> Singles:
        """(len(jobs), NUM_FEATURES)."""
        p = self._p[jobs]
        blocks = [*_squash(self._in_srpt(jobs), p), *_squash(self._in_aprtf(jobs), p)]
        return np.concatenate(blocks).T

    def _in_srpt(self, jobs: Ints) -> _Facts:
        """The facts about each anchor."""
        p, starts, ends = self._p[jobs], self._starts[jobs], self._ends[jobs]
        left, longer, near = self._left[jobs], self._longer[jobs], self._clip(jobs + _NEIGHBOURS)
        piece, piece_start, before_piece = self._pieces[:, jobs]
        delays = np.array([0 * p, p >> 4, p >> 2, p, np.where(left > 0, p - left, 0)])
        preemptor = self.links[jobs, LINKS.index("preemptor")]
        facts = _Facts(
            times=[starts - self._r[jobs], ends - starts - p, left, _step(self._idle, jobs)],
            counts=[self.anchors[jobs, 1:].T, self._preemptions[jobs], left > 0],
            lengths=[self._p[preemptor], self._p[self._clip(longer)], self._p[near]],
        )
        facts.times.append(self._r[near] - starts)
        facts.times.extend([piece, piece_start - starts, ends - piece_start - p])
        facts.counts.append(_followers(self._idle, jobs, delays))
        facts.counts.extend([np.minimum(jobs, 3), np.minimum(self.n - 1 - jobs, 8)])
        self._add_window(facts, p, starts, self._before_start[jobs], upcoming=3)
        self._add_window(facts, p, piece_start, before_piece, upcoming=1)
        self._add_window(facts, p, ends, jobs + 1, upcoming=2)
        self._add_window(facts, p, self._ends[longer - 1], longer, upcoming=1)
        return facts

    def _in_aprtf(self, jobs: Ints) -> _Facts:
        """The facts about each job's place in APRTF's order."""
        p, at, idle = self._p[jobs], self._at[jobs], self._rule_idle
        starts, near = self._rule_ends[at] - p, self._rule[self._clip(at + _NEIGHBOURS)]
        places = self._clip(np.array([at - 1, at, at + 1, at + 3, jobs - 1, jobs]))
        lags = self._rule_ends[places] - self._ends[places]
        facts = _Facts(
            times=[starts - self._r[jobs], starts - self._starts[jobs], self._r[near] - starts],
            counts=[at - jobs, near - jobs, _followers(idle, at, np.array([0 * p, p >> 2, p]))],
            lengths=[self._p[near]],
        )
        facts.times.extend([lags, _step(idle, at), idle[at] - self._idle[at]])
        self._add_window(facts, p, starts, at, upcoming=3)
        return facts

    def _add_window(self, facts: _Facts, p: Ints, start: Ints, done: Ints, upcoming: int) -> None:
        """Who waits, arrives or would end while each job runs from `start`, after `done` jobs."""
        end = start + p
        first, last = self._arrivals.searchsorted([start, end], "right")
        low = self._ends.searchsorted(start, "right")
        high = np.maximum(low, self._ends.searchsorted(end))
        facts.counts.extend([first - done, last - first, high - low])
        facts.times.append(self._work[last] - self._work[first])
        for a, b, sums in (first, last, self._arrival_sums), (low, high, self._end_sums):
            facts.times.append((b - a) * end - sums[b] + sums[a])
        following = first + np.arange(upcoming)[:, None]
        exists, following = following < self.n, self._clip(following)
        facts.times.append(np.where(exists, self._arrivals[following] - start, 8 * p))
        facts.lengths.append(np.where(exists, self._arriving[following], p))

    def _clip(self, rows: Ints) -> Ints:
        return np.minimum(np.maximum(rows, 0), self.n - 1)


def _followers(idle: Ints, at: Ints, delays: Ints) -> Ints:
    """How many jobs a delay at these places reaches, before idle time absorbs it."""
    return idle.searchsorted(idle[at] + delays, "right") - at - 1


def _step(totals: Ints, at: Ints) -> Ints:
    return totals[at] - totals[at - 1] * (at > 0)


def _squash(facts: _Facts, p: Ints) -> Iterator[Any]:
    """Features of order 1: linear near zero, and logarithmic beyond."""
    times, counts, lengths = (np.vstack(rows, dtype=np.float32) for rows in facts)
    own = np.maximum(p, 0.5).astype(np.float32)
    yield np.arcsinh((4 * times / own).clip(-_LARGEST_TIME, _LARGEST_TIME)) / 2
    yield np.arcsinh(counts.clip(-_LARGEST_COUNT, _LARGEST_COUNT)) / 2
    yield np.arcsinh(2 * np.log(np.maximum(lengths, 0.5) / own).clip(-8, 8)) / 1.5
