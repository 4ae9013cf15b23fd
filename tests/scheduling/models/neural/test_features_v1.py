import numpy as np
import pytest
from hypothesis import given

import scheduling
from experiments.job_shapes import SHAPES, generate_shape
from scheduling._models.neural.features_v1 import ANCHORS, LINKS, NUM_FEATURES, Surroundings
from tests.scheduling import plain


def view_of(p, r):
    jobs = Surroundings(*scheduling.Instance(p, r)._ticks[:2])
    return jobs.order, jobs.view()


def srpt_timeline(p, r):
    """The job that runs in each unit of time, or None."""
    left, timeline = list(p), []
    while any(left):
        ready = [j for j in range(len(p)) if left[j] and r[j] <= len(timeline)]
        timeline.append(min(ready, key=lambda j: (left[j], r[j], j), default=None))
        if ready:
            left[timeline[-1]] -= 1
    return timeline


def plain_anchors(p, r):
    """SRPT's order, and for each job in it the moves to its four anchors."""
    timeline = srpt_timeline(p, r)
    runs = [[t for t, job in enumerate(timeline) if job == j] for j in range(len(p))]
    order = sorted(range(len(p)), key=lambda j: runs[j][-1])
    anchors = []
    for place, j in enumerate(order):
        pieces = np.split(runs[j], np.flatnonzero(np.diff(runs[j]) > 1) + 1)
        longest = max(reversed(pieces), key=len)
        earlier = [sum(run[-1] < t for run in runs) for t in (runs[j][0], longest[0])]
        last = place
        for other in order[place + 1 :]:
            if p[other] >= p[j] or None in timeline[runs[j][-1] : runs[other][-1]]:
                break
            last += 1
        moves = [0, earlier[0] - place, earlier[1] - place, last - place]
        anchors.append([move + np.sign(move) / 2 for move in moves])
    return order, anchors


@given(plain.jobs(most=9, fewest=1, shortest=1))
def test_anchors_match_srpt_run_one_time_step_at_a_time(jobs):
    order, view = view_of(*jobs)
    assert (order.tolist(), view.anchors.tolist()) == plain_anchors(*jobs)


@given(plain.jobs(most=12, fewest=1))
def test_links_lead_to_the_neighbours_in_aprtf(jobs):
    jobs = np.array(jobs)[:, np.argsort(jobs[1], kind="stable")]  # Ties go by release.
    order, view = view_of(*jobs)
    rule = scheduling.solve(scheduling.Instance(*jobs), "aprtf").order.tolist()
    following = dict(zip(rule, rule[1:] + rule[-1:], strict=True))
    linked = order[view.links[:, LINKS.index("next in APRTF")]]
    assert linked.tolist() == [following[job] for job in order]


@given(plain.jobs(most=12, fewest=1))
def test_features_are_bounded_with_ties_and_zero_times(jobs):
    _, view = view_of(*jobs)
    n = len(jobs[0])
    assert [a.shape for a in view] == [(n, NUM_FEATURES), (n, len(ANCHORS)), (n, len(LINKS))]
    assert np.abs(view.features).max() < 5
    assert 0 <= view.links.min() <= view.links.max() < n


@pytest.mark.parametrize("shape", SHAPES)
def test_features_stay_bounded_on_many_jobs(shape):
    instance = generate_shape(shape, 5000, np.random.default_rng(0))
    assert np.abs(view_of(instance.processing_times, instance.release_times)[1].features).max() < 5


def test_jobs_in_the_distant_past_change_no_feature_of_later_jobs():
    rng = np.random.default_rng(0)
    p, r = rng.integers(1, 100, 60), rng.integers(0, 2000, 60)
    r[:30] += 10**6
    _, few = view_of(p, r)
    _, many = view_of([*p, *p[30:]], [*(r + 10**7), *r[30:]])
    assert np.array_equal(few.features[30:], many.features[60:])
