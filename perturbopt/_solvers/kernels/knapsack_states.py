"""One capacity: a dynamic programme that spreads from the item at which the greedy choice stops.

A state is a choice that differs from the greedy one only in the items reached so far. It is dropped
if another is no larger and no worse, or if its linear bound cannot beat the best known choice. With
whole sizes there are thus at most twice as many states as the capacity.
"""

import numpy as np

from _perturbopt_common.machine_code import kernel, routine, step
from perturbopt._solvers.kernels.common import copy, fill, has_no_best, sort
from perturbopt._solvers.kernels.knapsack_items import candidates, least_gain

# Together these bound a thread's memory at about 700 MB.
MAX_STATES, MAX_CHANGES = 2**21, 2**23
_SIZE, _SCORE, _CHANGE = range(3)


@kernel
def pack(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    sizes: np.ndarray,
    capacity: np.ndarray,
) -> int:
    """Returns `last`, or else the row whose states would not fit in memory, with a choice."""
    for row in range(first, last):
        limits = capacity[row % len(capacity)]
        if has_no_best(scores[row]) or limits[0] < 0:
            fill(y[row], np.nan)
            continue
        items, p, w, room = candidates(scores[row], sizes[row % len(sizes)], limits)
        if not _choose(stop, y[row], items, p, w[0], room[0]):
            return row
    return last


@routine
def _choose(
    stop: np.ndarray, y: np.ndarray, items: np.ndarray, p: np.ndarray, w: np.ndarray, room: float
) -> bool:
    n, margin = len(p), least_gain(p)
    order, keys = np.empty(n, np.int64), np.empty(n)
    for j in range(n):
        order[j], keys[j] = j, -p[j] / w[j]
    sort(order, keys)
    split, size, greedy = 0, 0.0, 0.0
    while split < n and size + w[order[split]] <= room:
        size, greedy = size + w[order[split]], greedy + p[order[split]]
        split += 1
    rate = -keys[order[split]] if split < n else 0.0
    bound = greedy + rate * (room - size)

    # A state names its last change: the pair of an item's place and the change before, or −1.
    states, merged, changes = np.empty((64, 3)), np.empty((64, 3)), np.empty(256, np.int64)
    states[0, _SIZE], states[0, _SCORE], states[0, _CHANGE] = size, greedy, -1
    count, used, best, best_change = 1, 0, greedy, -1
    left, right, fits = split - 1, split, True
    while count and (left >= 0 or right < n) and not stop[0]:
        adds = right < n and (left < 0 or right - split <= split - 1 - left)
        place, sign = (right, 1.0) if adds else (left, -1.0)
        left, right = left - (not adds), right + adds
        j = order[place]
        if bound - abs(p[j] - rate * w[j]) < best + margin:
            continue
        if count > MAX_STATES or used > 2 * MAX_CHANGES:
            fits = False
            break
        if len(merged) < 2 * count:
            merged = np.empty((min(4 * count, 2 * MAX_STATES), 3))
        if len(changes) < used + 2 * count:
            grown = np.empty(2 * (used + count), np.int64)
            copy(changes[:used], grown)
            changes = grown
        gain = -keys[order[right]] if right < n else 0.0
        loss = -keys[order[left]] if left >= 0 else np.inf

        # Merge the states as they are with the states that change item j, by rising size.
        same = changed = kept = 0
        highest = -np.inf
        while same < count or changed < count:
            is_changed = same == count or (
                changed < count and states[changed, _SIZE] + sign * w[j] < states[same, _SIZE]
            )
            source = changed if is_changed else same
            same, changed = same + (not is_changed), changed + is_changed
            size = states[source, _SIZE] + is_changed * sign * w[j]
            score = states[source, _SCORE] + is_changed * sign * p[j]
            if score <= highest:
                continue
            highest, is_best = score, size <= room and score > best
            if is_best:
                best = score
            is_alive = _bound(score, room - size, gain, loss) >= best + margin
            change = int(states[source, _CHANGE])
            if is_changed and (is_best or is_alive):
                changes[used], changes[used + 1] = place, change
                change, used = used, used + 2
            if is_best:
                best_change = change
            if is_alive:
                kept -= kept > 0 and merged[kept - 1, _SIZE] == size
                merged[kept, _SIZE], merged[kept, _SCORE] = size, score
                merged[kept, _CHANGE] = change
                kept += 1
        states, merged, count = merged, states, kept

    for place in range(split):
        y[items[order[place]]] = 1
    while best_change >= 0:
        place, best_change = changes[best_change], changes[best_change + 1]
        y[items[order[place]]] = place >= split
    return fits


@step
def _bound(score: float, spare: float, gain: float, loss: float) -> float:
    """Filling a unit of room gains at most `gain`, and freeing one loses at least `loss`."""
    return score + spare * (gain if spare >= 0 else loss)
