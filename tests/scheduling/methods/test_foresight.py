import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.job_shapes import SHAPES, WEIGHTS, generate_shape, with_weights
from scheduling import Instance, solve
from scheduling._kernels import foresight as kernels
from scheduling._kernels.foresight import RULES, Prices, dispatch
from scheduling._kernels.smith import smith_keys
from tests.scheduling import plain


def run(p, r, w=None, prices=RULES["base"]):
    p, r, w = (np.array(x, np.int64) for x in (p, r, w or [1] * len(p)))
    return dispatch(p, r, w, smith_keys(p, w), prices)


def listed(jobs):
    """By release, and with every weight positive."""
    r, p, w = zip(*sorted(zip(jobs[1], jobs[0], jobs[2], strict=True)), strict=True)
    return list(p), list(r), [weight + 1 for weight in w]


@given(plain.weighted_jobs(most=12, fewest=1, shortest=1))
def test_a_rule_that_never_waits_is_wspt(jobs):
    jobs = listed(jobs)
    assert run(*jobs, Prices(1e15, 1e15, 1e15)).order.tolist() == plain.wspt(*jobs)


@given(plain.weighted_jobs(most=9, fewest=1, shortest=1))
def test_the_harm_of_a_start_is_the_delay_to_more_urgent_jobs_still_to_come(jobs):
    p, r, w = listed(jobs)
    seen = run(p, r, w, RULES["very hasty"])
    job = seen.order[0]
    # It starts at its release or at a later one, and the first job waits behind no other.
    harms = []
    for start in {release for release in r if release >= r[job]}:
        urgent = [k for k in range(len(p)) if r[k] > start and p[k] * w[job] < p[job] * w[k]]
        alone, behind = (
            plain.ends(p, r, urgent),
            plain.ends(p, [max(x, start + p[job]) for x in r], urgent),
        )
        harms.append(sum(w[k] * (behind[k] - alone[k]) for k in urgent))
    assert seen.harm[job] in harms


def test_a_long_job_waits_for_a_quiet_night_thousands_of_jobs_away():
    day = np.arange(1, 30_000, 10)
    r = [0, *day, *(day + 32_000)]
    order = run([2000, *[5] * 2 * len(day)], r).order
    assert order.tolist().index(0) == len(day)


def test_a_short_light_job_runs_while_a_long_heavy_one_waits():
    # The first job waits for the last, which is too heavy to hold up.
    assert run([100, 2, 1], [0, 0, 10], [100, 1, 10**5]).order.tolist() == [1, 2, 0]


def test_a_rule_that_has_used_up_its_reading_still_holds_a_long_job_back(monkeypatch):
    monkeypatch.setattr(kernels, "_STORED_READS", 0)
    monkeypatch.setattr(kernels, "_run", kernels._run.py_func)
    for name in "_look", "push", "pop":
        monkeypatch.setattr(kernels, name, getattr(kernels, name).py_func)
    order = run([5000, *[1] * 300], [0, *range(1, 3000, 10)]).order
    assert order.tolist() == [*range(1, 301), 0]


def cheapest_by_stretches(p, r, w):
    """The cost if each stretch between two meetings of all six rules follows its cheapest."""
    orders = [run(p, r, w, prices).order.tolist() for prices in RULES.values()]
    timed = [(order, plain.ends(p, r, order)) for order in orders]
    total = first = 0
    for last in range(1, len(p) + 1):
        states = {
            (frozenset(order[:last]), *(ends[job] - p[job] for job in order[last : last + 1]))
            for order, ends in timed
        }
        if len(states) == 1:
            total += min(sum(w[j] * ends[j] for j in order[first:last]) for order, ends in timed)
            first = last
    return total


@pytest.mark.parametrize("shape", SHAPES)
def test_foresight_is_as_cheap_as_any_choice_of_a_rule_for_each_stretch(shape):
    rng = np.random.default_rng(0)
    for n, kind in zip(range(20, 260, 20), [*WEIGHTS, *[None] * 6], strict=True):
        jobs = generate_shape(shape, n, rng)
        jobs = with_weights(kind, jobs, rng) if kind else jobs
        p, r, w = jobs._ticks.p.tolist(), jobs._ticks.r.tolist(), jobs._ticks.w
        w = [1] * n if w is None else w.tolist()
        found = plain.cost(p, r, solve(jobs, "foresight").order, w)
        assert found <= plain.cost(p, r, solve(jobs, "pmlh", "neural").order, w)
        heavy = sorted(job for job in zip(r, p, w, strict=True) if job[2])
        releases, lengths, weights = map(list, zip(*heavy, strict=True))
        assert found <= cheapest_by_stretches(lengths, releases, weights)


@given(plain.weighted_jobs(most=12, fewest=1), st.randoms(use_true_random=False))
def test_the_rows_have_no_say_and_jobs_of_weight_0_go_last(jobs, random):
    rows = list(zip(*jobs, strict=True))

    def schedule(rows):
        p, r, w = zip(*rows, strict=True)
        return [rows[job] for job in solve(Instance(p, r, weights=w), "foresight").order]

    found = schedule(rows)
    assert found == schedule(random.sample(rows, len(rows)))
    assert found == sorted(found, key=lambda job: job[2] == 0)
