"""Several capacities: a search, depth first, in memory that does not grow.

The prices of the linear relaxation weigh the capacities into one, whose greedy filling is a bound.
"""

import numpy as np

from _perturbopt_common.machine_code import kernel, routine, step
from perturbopt._solvers.kernels.common import copy, fill, has_no_best, sort
from perturbopt._solvers.kernels.knapsack_items import candidates, least_gain

# An item is compared with this many before it, and remembers the nearest few that outdo it.
_WINDOW, _RIVALS = 64, 4


@kernel
def pack(
    first: int,
    last: int,
    stop: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    sizes: np.ndarray,
    capacity: np.ndarray,
    patience: int,
) -> int:
    """Improves `y`. Returns `last`, or else the row that `patience` nodes left unproved."""
    for row in range(first, last):
        limits = capacity[row % len(capacity)]
        is_hopeless = has_no_best(scores[row])
        for k in range(len(limits)):
            is_hopeless |= limits[k] < 0
        if is_hopeless:
            fill(y[row], np.nan)
            continue
        items, p, w, room = candidates(scores[row], sizes[row % len(sizes)], limits)
        chosen, (prices, bound) = np.empty(len(p)), _relax(p, w, room)
        for j in range(len(p)):
            chosen[j] = y[row, items[j]]
        # Most searches are over before a stronger bound would be ready.
        first_try = min(1000 + 10 * len(p), patience)
        # For a plain constant, Numba would compile the search twice.
        is_proved = _search(stop, chosen, p, w, room, prices, first_try, np.int64(0))
        if not is_proved:
            w_counted, room_counted = _with_count(w, room)
            prices_counted, bound_counted = _relax(p, w_counted, room_counted)
            unit = least_gain(p)
            # If the count gains nothing, as among equal scores, its price only spoils the order.
            if np.floor(bound_counted / unit) < np.floor(bound / unit):
                w, room, prices = w_counted, room_counted, prices_counted
            is_proved = _search(stop, chosen, p, w, room, prices, patience, np.int64(_WINDOW))
        for j in range(len(p)):
            y[row, items[j]] = chosen[j]
        if not is_proved:
            return row
    return last


@routine
def _with_count(w: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One more capacity: the number of items that can fit. It matters if scores follow sizes."""
    m, n = w.shape
    wider, limits = np.empty((m + 1, n)), np.empty(m + 1)
    for k in range(m):
        copy(w[k], wider[k])
    fill(wider[m], 1.0)
    copy(room, limits)
    limits[m] = np.floor(_relax(wider[m], w, room)[1] + 1e-6)
    return wider, limits


@routine
def _relax(p: np.ndarray, w: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
    """Each capacity's price in the linear relaxation, by the dual simplex method, and its bound.

    Any prices ≥ 0 give a valid bound, so rounding, or ending early in a large table, can cost time
    but not the optimum.
    """
    m, n = w.shape
    # A column for each item and each slack. The last row has the reduced scores.
    table, x, ratios = np.empty((m + 1, n + m)), np.empty(n + m), np.empty(n + m)
    basis, entering = np.empty(m, np.int64), np.empty(n + m, np.int64)
    fill(x, 1.0)
    for k in range(m + 1):
        fill(table[k], 0.0)
    copy(p, table[m])
    for k in range(m):
        basis[k], table[k, n + k] = n + k, 1
        for j in range(n if room[k] > 0 else 0):
            table[k, j] = w[k, j] / room[k]
            x[n + k] -= table[k, j]
    for _ in range(min(20 + 10 * m, 2**28 // (table.size + 1))):
        if not _pivot(table, x, basis, entering, ratios):
            break
    prices, bound = np.empty(m), 0.0
    for k in range(m):
        prices[k] = -table[m, n + k] / room[k] if table[m, n + k] < 0 < room[k] else 0.0
        bound += prices[k] * room[k]
    for j in range(n):
        reduced = p[j]
        for k in range(m):
            reduced -= prices[k] * w[k, j]
        bound += max(reduced, 0.0)
    return prices, bound


@step
def _pivot(
    table: np.ndarray, x: np.ndarray, basis: np.ndarray, entering: np.ndarray, ratios: np.ndarray
) -> bool:
    """Bring the basic variable that is furthest out of its range to its bound, if there is one."""
    m, width = len(basis), len(x)
    n, row, excess, sign = width - m, -1, 1e-9, 0.0
    for k in range(m):
        value = x[basis[k]]
        if -value > excess:
            row, excess, sign = k, -value, 1.0
        elif basis[k] < n and value - 1 > excess:
            row, excess, sign = k, value - 1, -1.0
    if row < 0:
        return False
    count = 0
    for j in range(width):
        direction = -1.0 if j < n and x[j] > 0.5 else 1.0
        if j != basis[row] and -sign * direction * table[row, j] > 1e-12:
            entering[count], ratios[j] = j, abs(table[m, j] / table[row, j])
            count += 1
    sort(entering[:count], ratios)
    for i in range(count):  # Items that cannot mend it alone move to their other bound.
        j = entering[i]
        enters = j >= n or abs(table[row, j]) >= excess
        distance = excess / abs(table[row, j]) if enters else 1.0
        move = -distance if j < n and x[j] > 0.5 else distance
        excess -= abs(table[row, j])
        x[j] += move
        for k in range(m):
            x[basis[k]] -= move * table[k, j]
        if enters:
            basis[row] = j
            _eliminate(table, row, j)
            return True
    return False


@step
def _eliminate(table: np.ndarray, row: int, column: int) -> None:
    pivot = table[row, column]
    for j in range(table.shape[1]):
        table[row, j] /= pivot
    for k in range(len(table)):
        factor = table[k, column]
        for j in range(table.shape[1] if k != row else 0):
            table[k, j] -= factor * table[row, j]


@routine
def _search(
    stop: np.ndarray,
    chosen: np.ndarray,
    scores: np.ndarray,
    sizes: np.ndarray,
    room: np.ndarray,
    prices: np.ndarray,
    budget: int,
    window: np.int64,
) -> bool:
    """Improve `chosen`, and say whether a `budget` of nodes has proved it best."""
    m, n = sizes.shape
    order, keys, priced = np.empty(n, np.int64), np.empty(n), np.empty(n)
    best, margin = 0.0, least_gain(scores)
    for j in range(n):
        priced[j] = 0
        for k in range(m):
            priced[j] += prices[k] * sizes[k, j]
        order[j], keys[j] = j, priced[j] / scores[j]
        best += chosen[j] * scores[j]
    sort(order, keys)

    # From here on, items go by their place in that order. Sums are of the places before.
    w, smallest = np.empty((n, m)), np.empty((n + 1, m))
    p_sum, priced_sum, rates = np.empty(n + 1), np.empty(n + 1), np.empty(n + 1)
    p_sum[0] = priced_sum[0] = rates[n] = 0
    fill(smallest[n], np.inf)
    for i in range(n):
        p_sum[i + 1] = p_sum[i] + scores[order[i]]
        priced_sum[i + 1] = priced_sum[i] + priced[order[i]]
        rates[i] = 1 / keys[order[i]]
    for i in range(n - 1, -1, -1):
        for k in range(m):
            w[i, k] = sizes[k, order[i]]
            smallest[i, k] = min(w[i, k], smallest[i + 1, k])
    rivals = np.empty(n * _RIVALS, np.int64)
    _find_rivals(rivals, scores, order, w, window)

    # `taken` has the places of the items in the knapsack, and the others the state after each.
    taken, is_taken = np.empty(n, np.int64), np.empty(n + 1, np.int64)
    spare, score = np.empty((n + 1, m)), np.empty(n + 1)
    copy(room, spare[0])
    for i in range(n + 1):
        is_taken[i] = i == n
    score[0] = depth = i = end = 0
    while budget > 0 and not stop[0]:
        budget -= 1
        reach, is_open = priced_sum[i], True
        for k in range(m):
            reach += prices[k] * spare[depth, k]
            is_open &= smallest[i, k] <= spare[depth, k]
        if is_open:
            while end < n and priced_sum[end + 1] <= reach:
                end += 1
            while priced_sum[end] > reach:
                end -= 1
            bound = p_sum[end] - p_sum[i] + (reach - priced_sum[end]) * rates[end]
            is_open = score[depth] + bound >= best + margin
        if not is_open:
            if score[depth] > best:
                best = score[depth]
                for place in range(n):
                    chosen[order[place]] = is_taken[place]
            if depth == 0:
                return True
            depth -= 1
            is_taken[taken[depth]], i = 0, taken[depth] + 1
            continue
        while i < n:  # Taking an item leaves the bound as it is. Passing one over does not.
            fits = True
            for k in range(m):
                spare[depth + 1, k] = spare[depth, k] - w[i, k]
                fits &= spare[depth + 1, k] >= 0
            for r in range(_RIVALS):
                fits &= is_taken[rivals[i * _RIVALS + r]] != 0
            i += 1
            if not fits:
                break
            taken[depth], is_taken[i - 1] = i - 1, 1
            score[depth + 1] = score[depth] + scores[order[i - 1]]
            depth += 1
    return False


@step
def _find_rivals(
    rivals: np.ndarray, scores: np.ndarray, order: np.ndarray, w: np.ndarray, window: np.int64
) -> None:
    """Earlier items that are no larger and no worse. Without them, an item need not be tried."""
    n, m = w.shape
    for i in range(n):
        found = 0
        for other in range(i - 1, max(-1, i - 1 - int(window)), -1):
            outdoes = found < _RIVALS and scores[order[other]] >= scores[order[i]]
            for k in range(m):
                outdoes &= w[other, k] <= w[i, k]
            if outdoes:
                rivals[i * _RIVALS + found] = other
                found += 1
        for r in range(found, _RIVALS):
            rivals[i * _RIVALS + r] = n  # The place after the last counts as taken.
