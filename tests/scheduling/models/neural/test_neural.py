import subprocess
import sys
import tracemalloc
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scheduling
from experiments.job_shapes import SHAPES, WEIGHTS, generate_shape, with_weights
from scheduling import InputError, Instance, load_model, solve
from scheduling._models.load import shipped
from scheduling._models.neural import network_v1
from tests.scheduling import plain

WEIGHTED = scheduling.generate(30, 0.6, max_weight=10)


def excess(instances, method, model=None):
    """The mean cost above the preemptive bound."""
    return (
        np.mean([solve(x, method, model).cost / x._srpt.bound for x in map(in_ticks, instances)])
        - 1
    )


def in_ticks(instance):
    return Instance(instance._ticks.p, instance._ticks.r, weights=instance._ticks.w)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_shipped_sort_beats_both_rules_on_fresh_instances(shape):
    rng = np.random.default_rng(2024)
    instances = [generate_shape(shape, 60, rng) for _ in range(30)]
    assert excess(instances, "pmlh", "neural") < 0.75 * excess(instances, "srpt")
    assert excess(instances, "pmlh", "neural") < excess(instances, "aprtf")


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_shipped_sort_beats_both_rules_with_weights(kind):
    rng = np.random.default_rng(2024)
    instances = [with_weights(kind, generate_shape(x, 40, rng), rng) for x in SHAPES * 3]
    assert excess(instances, "pmlh", "neural") < min(excess(instances, x) for x in ("srpt", "wspt"))


def test_the_shipped_sort_halves_the_flow_time_of_srpts_order_on_a_long_log():
    log = generate_shape("logs", 10_000, np.random.default_rng(0))
    ours, theirs = (
        x.cost - log.release_times.sum() for x in (solve(log, "pmlh", "neural"), solve(log, "srpt"))
    )
    assert ours < theirs / 2


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("paper", 0.08),
        ("large", 0.014),
        ("odd", 0.25),
        ("server-days", 0.105),
        ("weighted", 0.15),
        ("weighted-odd", 1.4),
        ("weighted-days", 0.33),
    ],
)
def test_the_shipped_sort_is_near_the_best_known_costs(reference_set, name, most):
    gaps = []
    for case in reference_set(name):
        p, r, w = case["p"], case["r"], case.get("w")
        order = solve(Instance(p, r, weights=w), "pmlh", "neural").order
        gaps.append(100 * (plain.cost(p, r, order, w) / case["best_known"] - 1))
    assert np.mean(gaps) <= most


@given(plain.weighted_jobs(most=7))
def test_with_weights_each_method_is_between_the_last_and_the_optimum(jobs):
    p, r, w = jobs
    results = [solve(Instance(p, r, weights=w), x, "neural") for x in ("itmlh", "imlh", "pmlh")]
    costs = [plain.cost(p, r, result.order, w) for result in results]
    assert costs == [result.cost for result in results]
    assert results[0].lower_bound <= plain.brute_force(p, r, w) <= costs[0] <= costs[1] <= costs[2]


@given(plain.weighted_jobs(most=10), st.sampled_from([3, 0.25, 10**6]), st.sampled_from([0, 10**9]))
def test_scores_ignore_the_units_and_the_origin(jobs, unit, origin):
    p, r, w = np.array(jobs)
    for model, weights in (load_model("neural"), w), (shipped("neural_v1"), 0 * w + 1):
        scores = model.scores(Instance(p, r, weights=weights))
        moved = Instance(p * unit, r * unit + origin, weights=weights / 4)
        assert scores.shape == p.shape
        assert np.array_equal(scores, model.scores(moved))


@given(plain.weighted_jobs(most=14), st.randoms(use_true_random=False))
def test_the_order_of_the_rows_does_not_change_the_schedule(jobs, random):
    def schedule(p, r, w):
        order = solve(Instance(p, r, weights=w), "pmlh", "neural").order
        return [(p[job], r[job], w[job]) for job in order]

    rows = random.sample(range(len(jobs[0])), len(jobs[0]))
    assert schedule(*jobs) == schedule(*([x[row] for row in rows] for x in jobs))


@pytest.mark.parametrize("model", ["linear", "published", shipped("neural_v1")])
def test_a_model_that_knows_no_weights_refuses_them_and_names_the_neural_one(model):
    for call in (
        lambda: solve(WEIGHTED, "imlh", model),
        lambda: scheduling.solve_many([WEIGHTED], "pmlh", model),
        lambda: load_model(model).scores(WEIGHTED),
        lambda: scheduling.features(WEIGHTED),
    ):
        with pytest.raises(InputError, match=r'weigh the same.*"neural"'):
            call()
    alike = Instance([9, 1], [0, 1], weights=[3, 3])
    assert (
        solve(alike, "pmlh", model).cost == 3 * solve(Instance([9, 1], [0, 1]), "pmlh", model).cost
    )


@pytest.mark.parametrize("model", [load_model("neural"), shipped("neural_v1")])
def test_draws_start_with_the_plain_scores_and_then_vary(model):
    instance = scheduling.generate(60, 0.6)
    draws = list(islice(model._perturbed_scores(instance, np.random.default_rng(0)), 30))
    assert np.array_equal(draws[0], model.scores(instance))
    assert len({tuple(draw.argsort()) for draw in draws}) > 20


@pytest.mark.parametrize("heaviest", [1, 10])
def test_perturbations_improve_on_one_repair(heaviest):
    instances = [scheduling.generate(70, 0.6, seed, max_weight=heaviest) for seed in range(8)]
    assert excess(instances, "itmlh", "neural") < excess(instances, "imlh", "neural")


def test_blocks_do_not_change_the_scores_of_version_1(monkeypatch):
    instance = generate_shape("logs", 500, np.random.default_rng(0))
    whole = shipped("neural_v1").scores(instance)
    monkeypatch.setattr(network_v1, "_BLOCK", 64)
    in_blocks = next(shipped("neural_v1")._perturbed_scores(instance, np.random.default_rng(0)))
    assert np.allclose(in_blocks, whole, atol=1e-3)


@pytest.mark.parametrize("model", ["linear", "neural", shipped("neural_v1")])
def test_itmlh_keeps_to_the_memory_limit(model, monkeypatch):
    monkeypatch.setattr("scheduling._methods.learned.PERTURBATIONS", 2)
    monkeypatch.setattr("scheduling._methods.learned.core_count", lambda: 64)
    solve(scheduling.generate(9), "itmlh", model)
    instance = scheduling.generate(40_000, 3.0)
    solve(instance, "srpt")
    tracemalloc.start()
    try:
        solve(instance, "itmlh", model, memory_limit=40)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


def test_solving_imports_no_jax():
    code = (
        "import sys, scheduling; scheduling.solve(scheduling.generate(9), 'pmlh', 'neural');"
        "sys.exit('jax' in sys.modules)"
    )
    root = Path(__file__).parents[4]
    assert subprocess.run([sys.executable, "-c", code], cwd=root, check=False).returncode == 0
