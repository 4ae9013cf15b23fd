"""The algorithms as their descriptions state them, slow and short, and instances to try them on."""

from fractions import Fraction
from itertools import permutations
from math import inf

from hypothesis import strategies as st


@st.composite
def jobs(draw, most=7, fewest=0, shortest=0):
    """Lists (p, r), with many ties and zeros, from long queues to an idle machine."""
    n = draw(st.integers(fewest, most))
    longest = draw(st.sampled_from([2, 5, 30, 1000]))
    latest = int(longest * n * draw(st.sampled_from([0.1, 0.3, 0.6])))
    p = draw(st.lists(st.integers(shortest, longest), min_size=n, max_size=n))
    return p, draw(st.lists(st.integers(0, latest), min_size=n, max_size=n))


@st.composite
def weighted_jobs(draw, most=7, fewest=0, shortest=0):
    """Lists (p, r, w), with weights that tie, are 0, or follow the lengths."""
    p, r = draw(jobs(most, fewest, shortest))
    heaviest = draw(st.sampled_from([1, 3, 10, 1000]))
    w = draw(st.lists(st.integers(0, heaviest), min_size=len(p), max_size=len(p)))
    if draw(st.integers(0, 4)) == 0:
        w = [length + weight % 2 for length, weight in zip(p, w, strict=True)]
    return p, r, w


def ratios(p, w=None):
    """Length per weight, as Smith's rule compares jobs."""
    if w is None:
        return p
    return [Fraction(a, b) if b else inf if a else 0 for a, b in zip(p, w, strict=True)]


def cost(p, r, order, w=None):
    t = total = 0
    for job in order:
        t = max(t, r[job]) + p[job]
        total += t if w is None else w[job] * t
    return total


def ends(p, r, order):
    found, t = {}, 0
    for job in order:
        found[job] = t = max(t, r[job]) + p[job]
    return found


def brute_force(p, r, w=None):
    return min(cost(p, r, order, w) for order in permutations(range(len(p))))


def optimum_by_subsets(p, r, w=None):
    """For each set of jobs, keep every (end, cost) that no other beats in both."""
    fronts = {frozenset(): [(0, 0)]}
    for _ in p:
        reached = {}
        for done, front in fronts.items():
            for job in set(range(len(p))) - done:
                ends = [(max(t, r[job]) + p[job], total) for t, total in front]
                weight = 1 if w is None else w[job]
                pairs = reached.setdefault(done | {job}, [])
                pairs.extend((t, total + weight * t) for t, total in ends)
        fronts = {}
        for done, pairs in reached.items():
            fronts[done] = front = []
            for pair in sorted(pairs):
                if not front or pair[1] < front[-1][1]:
                    front.append(pair)
    return min(total for front in fronts.values() for _, total in front)


def srpt_completions(p, r, w=None):
    """One time step at a time, for positive lengths and weights."""
    left, ends, t = list(p), {}, 0
    while len(ends) < len(p):
        ready = [job for job in range(len(p)) if r[job] <= t and left[job]]
        t += 1
        if ready:
            job = min(ready, key=lambda j: (ratios(left, w)[j], r[j], j))
            left[job] -= 1
            if left[job] == 0:
                ends[job] = t
    return ends


def busy_time_bound(p, r, w):
    """Σ w·(mean busy time + p/2) when the least p/w always runs, for positive lengths."""
    left, total, t, key = list(p), 0, 0, ratios(p, w)
    while any(left):
        if ready := [job for job in range(len(p)) if r[job] <= t and left[job]]:
            job = min(ready, key=lambda j: key[j])
            left[job] -= 1
            total += Fraction(w[job] * (2 * t + 1 + p[job]), 2 * p[job])
        t += 1
    return total


def wspt(p, r, w):
    left, order, t, key = set(range(len(p))), [], 0, ratios(p, w)
    while left:
        t = max(t, min(r[job] for job in left))
        order.append(min((key[j], r[j], j) for j in left if r[j] <= t)[2])
        left.remove(order[-1])
        t += p[order[-1]]
    return order


def algorithm_1(p, r, order, w=None):
    s, ends, t, at, key = list(order), {}, 0, 0, ratios(p, w)
    while at < len(s) - 1:
        t = max(t, r[s[at]])
        if t >= r[s[at + 1]] and key[s[at]] > key[s[at + 1]]:
            s[at], s[at + 1] = s[at + 1], s[at]
            t, at = ends[at - 2] if at > 1 else 0, max(at - 1, 0)
        else:
            ends[at] = t = t + p[s[at]]
            at += 1
    return s


def rdi(p, r, order, priorities, w=None):
    s, held, at, failures, key = list(order), list(r), 0, 0, ratios(p, w)
    while failures < len(s) - 1:
        a, b = s[at], s[at + 1]
        at, failures = (at + 1) % (len(s) - 1), failures + 1
        if key[a] > key[b] and held[b] > held[a]:
            moved = [held[b] if job == a else time for job, time in enumerate(held)]
            trial, left, t = [], set(s), 0
            while left:
                t = max(t, min(moved[job] for job in left))
                trial.append(min((priorities[j], j) for j in left if moved[j] <= t)[1])
                left.remove(trial[-1])
                t += p[trial[-1]]
            trial = algorithm_1(p, r, trial, w)
            if cost(p, r, trial, w) < cost(p, r, s, w):
                s, held, failures = trial, moved, 0
    return s


def aprtf(p, r):
    left, order, t = list(range(len(p))), [], 0
    while left:
        start = {job: max(t, r[job]) for job in left}
        alpha = min(left, key=lambda j: (2 * start[j] + p[j], start[j]))
        beta = min(left, key=lambda j: (start[j], p[j]))
        others, chosen = [job for job in left if job not in (alpha, beta)], alpha
        if alpha != beta and others:
            end = max(start[alpha] + p[alpha], r[beta]) + p[beta]
            harm = min(start[alpha] - start[beta], end - min(r[job] for job in others))
            if cost(p, start, [beta, alpha]) - cost(p, start, [alpha, beta]) < len(others) * harm:
                chosen = beta
        left.remove(chosen)
        order.append(chosen)
        t = start[chosen] + p[chosen]
    return order
