"""A dispatching rule that sees jobs coming, in O(n log n).

A free machine is offered to the waiting job of least p/w. The job declines if some later moment is
quiet enough to pay for the wait. The shortest job then gets the offer, if it would be done by that
moment. No decision is ever revised.

Only *urgent* jobs, those of less p/w, have a claim to go first. On a clock that stops while they
run, a job of length p that starts at u delays one that comes at v by u + p − v. So the harm of any
start is a sum over a window that slides along the urgent jobs.
"""

from typing import NamedTuple

import numpy as np

from scheduling._base.arrays import Floats, Ints
from scheduling._kernels.heap import pop, push
from scheduling._kernels.jit import kernel, signed, step

# A look reads this many jobs, and more from a store that keeps the whole run linear in n.
_FREE_READS, _STORED_READS = 64, 400


class Prices(NamedTuple):
    """What waiting costs, for each unit of weight and time. Harm to urgent jobs costs 1."""

    passing: float  # To the job, while urgent jobs run.
    idling: float  # To the job, while the machine idles.
    others: float  # To the less urgent jobs, while the machine idles.


# Chosen on generated instances, for making different mistakes. Saved networks vote on these.
RULES = {
    "base": Prices(passing=1.5, idling=1.0, others=1.75),
    "patient": Prices(passing=0.8, idling=0.55, others=1.0),
    "hasty": Prices(passing=2.25, idling=1.5, others=2.6),
    "very hasty": Prices(passing=4.5, idling=3.0, others=5.25),
    "loath to be passed": Prices(passing=3.5, idling=1.0, others=0.5),
    "loath to idle": Prices(passing=1.1, idling=1.0, others=4.0),
}


class Foresight(NamedTuple):
    """The rule's order, and by job what it saw when it last looked ahead."""

    order: Ints
    harm: Floats  # The weighted delay to urgent jobs, if the job starts at once.
    later: Floats  # The least harm plus price of a later start. It may be infinite.


class _Jobs(NamedTuple):
    p: Ints
    r: Ints
    w: Ints
    keys: Ints
    prices: Prices


class _Queue(NamedTuple):
    """The waiting jobs. One that has started leaves each heap when it comes to the top."""

    by_key: Ints
    by_length: Ints
    held: Ints  # The time until which each job declines, or −1 once it has started.


class _Window(NamedTuple):
    """Room for the urgent jobs that one look reads, run in the order of their releases."""

    idle: Ints  # Before each, in all: its time on the stopped clock.
    ends: Ints
    weights: Ints
    others: Ints  # The weight of the jobs that came before it and are not urgent.


def listing(p: Ints, r: Ints, w: Ints) -> tuple[Ints, Ints]:
    """The jobs to dispatch, by release; and those of weight 0, which harm nobody if they go last.

    Ties go by length and weight, so the given order of the jobs has no say.
    """
    listed = np.lexsort((w, p, r))
    return listed[w[listed] > 0], listed[w[listed] == 0]


def dispatch(p: Ints, r: Ints, w: Ints, keys: Ints, prices: Prices) -> Foresight:
    """Run the rule on jobs that are listed by release. `keys` compare as p/w does."""
    n = len(p)
    seen = Foresight(np.empty_like(p), np.empty(n), np.empty(n))
    by_key, by_length = np.empty((2, n, 2), np.int64)
    queue, window = _Queue(by_key, by_length, r.copy()), _Window(*np.empty((4, n), np.int64))
    _run(_Jobs(p, r, w, keys, prices), queue, window, seen)
    return seen


@kernel
def _run(jobs: _Jobs, queue: _Queue, window: _Window, seen: Foresight) -> None:
    p, r, w, keys, _ = jobs
    by_key, by_length, held = queue
    n = len(p)
    t = arrived = position = waiting = keyed = measured = signed(0)
    store = _STORED_READS * n
    while position < n:
        if arrived == position:
            t, keyed, measured = max(t, r[arrived]), signed(0), signed(0)
        while arrived < n and r[arrived] <= t:
            keyed = push(by_key, keyed, keys[arrived], arrived)
            measured = push(by_length, measured, p[arrived], arrived)
            waiting += w[arrived]
            arrived += 1
        while held[by_key[0, 1]] < 0:
            keyed = pop(by_key, keyed)
        job = by_key[0, 1]
        if held[job] > t and arrived < n:
            while held[by_length[0, 1]] < 0:
                measured = pop(by_length, measured)
            shortest = by_length[0, 1]
            if held[shortest] > t or t + p[shortest] > held[job]:
                t = r[arrived]
                continue
            job = shortest

        last = min(n, arrived + _FREE_READS + store // 16)
        harm, later, cost, read = _look(jobs, window, job, t, waiting - w[job], arrived, last)
        store -= max(read - arrived - _FREE_READS, 0)
        seen.harm[job], seen.later[job] = harm, cost
        if cost < harm:
            held[job] = later
        else:
            seen.order[position], held[job] = job, -1
            position += 1
            t, waiting = t + p[job], waiting - w[job]


@step
def _look(
    jobs: _Jobs, window: _Window, job: int, t: int, waiting: int, coming: int, last: int
) -> tuple[float, int, float, int]:
    """The harm of starting at `t`, the best later start and its cost, and the first job not read.

    It reads the jobs from `coming` up to `last`. Others, of weight `waiting`, wait behind the job.
    """
    p, r, w, keys, prices = jobs
    length = p[job]
    head = tail = idle = idled = signed(0)  # The window is head to tail, and starts at `idled`.
    start = end = later = t
    weight = moment = came = came_before = signed(0)
    harm, best = -1.0, np.inf
    while True:
        while coming < last and idle + max(r[coming] - end, 0) < idled + length:
            if keys[coming] < keys[job]:
                idle += max(r[coming] - end, 0)
                end = max(end, r[coming]) + p[coming]
                window.idle[tail], window.ends[tail] = idle, end
                window.weights[tail], window.others[tail] = w[coming], came
                weight, moment, tail = weight + w[coming], moment + w[coming] * idle, tail + 1
            else:
                came += w[coming]
            coming += 1
        delays = float(weight * (idled + length) - moment)
        lost = idled * (waiting + came_before) + min(idled, length) * (came - came_before)
        wait = w[job] * (prices.idling * idled + prices.passing * (start - t - idled))
        wait += prices.others * lost
        is_cut_short = coming == last and last < len(p)
        if harm < 0:
            harm = delays
        elif wait + delays < best and start > t and not is_cut_short:
            best, later = wait + delays, start
        if is_cut_short and later == t and head < tail:
            # With no whole window to compare, take the job to wait for its own length.
            wait = (prices.idling * w[job] + prices.others * waiting) * length
            return harm, max(end, t + 1), wait, coming
        if head == tail or is_cut_short or wait >= min(best, 2 * harm):
            return harm, later, best, coming
        # The next start is where the urgent jobs next leave the machine free.
        idled = window.idle[head]
        while head < tail and window.idle[head] == idled:
            weight, moment = weight - window.weights[head], moment - window.weights[head] * idled
            start, came_before = window.ends[head], window.others[head]
            head += 1
