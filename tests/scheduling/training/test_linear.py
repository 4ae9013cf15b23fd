import json
import warnings
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scheduling
from scheduling import Instance, train
from scheduling._features.paper import by_release
from scheduling._models.held_out import split
from scheduling._models.linear import LinearModel
from scheduling._models.report import LinearReport
from scheduling._training.linear import settle_ties
from tests.scheduling import plain

SMALL = [scheduling.generate(20, 0.8, seed) for seed in range(100)]
FRESH = [scheduling.generate(20, 0.8, seed) for seed in range(100, 160)]


def excess(instances, method, model=None):
    """The mean % above the lower bound, with time counted from the first release."""
    moved = [
        Instance(x.processing_times, x.release_times - min(x.release_times)) for x in instances
    ]
    results = [scheduling.solve(instance, method, model) for instance in moved]
    return 100 * np.mean([x.total_completion_time / x.lower_bound - 1 for x in results])


def quietly(*args):
    with warnings.catch_warnings(action="ignore"):
        return train(*args)


def shuffled(instance, rng):
    rows = rng.permutation(len(instance))
    return Instance(instance.processing_times[rows], instance.release_times[rows])


@pytest.fixture(scope="module")
def model():
    return quietly([*SMALL, Instance([], []), Instance([1], [1])])


def test_the_model_labels_for_itself_and_beats_the_published_one(model):
    assert excess(FRESH, "pmlh", model) < excess(FRESH, "pmlh", "published")
    assert model.losses[-1] < model.losses[0]
    assert "The loss went from" in model.report


def test_the_report_gives_held_out_costs_beside_the_shipped_models(model):
    unseen = [SMALL[index] for index in split(100, np.random.default_rng(0))[0]]
    rows = [" ".join(line.split()) for line in model.report.splitlines()]
    assert "Trained on 80 instances." in rows
    assert f"shipped model {excess(unseen, 'pmlh', 'linear'):.3f}" in rows
    assert f"trained model {excess(unseen, 'pmlh', model):.3f}" in rows


def test_a_file_keeps_the_report_and_the_rule_for_ties(model, tmp_path):
    model.save(tmp_path / "model.json")
    copy, ties = scheduling.load_model(tmp_path / "model.json"), Instance([2, 2, 2], [5, 0, 3])
    assert (copy.report, copy.scores(ties).tolist()) == (model.report, model.scores(ties).tolist())
    # The first release would open version 1, and break ties by row.
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2


def test_the_model_imitates_given_orders_and_warns_that_they_cost_more():
    with pytest.warns(UserWarning, match="worse than the shipped one on held-out"):
        model = train(SMALL, [np.argsort(-x.processing_times) for x in SMALL])
    lengths = FRESH[0].processing_times[scheduling.solve(FRESH[0], "pmlh", model).order]
    assert lengths.tolist() == sorted(lengths, reverse=True)


def test_one_instance_is_trained_on_with_a_warning():
    with pytest.warns(UserWarning, match="With only 1 instance,"):
        assert "held-out" not in train(SMALL[:1]).report


def test_few_instances_are_doubted_even_if_the_one_held_out_went_well():
    costs = {"shipped": 2.0, "after": 1.0, "srpt": 1.0, "aprtf": 1.0}
    assert "With only 3 instances" in LinearReport(trained_on=2, held_out=1, **costs).doubt
    assert LinearReport(trained_on=8, held_out=2, **costs).doubt is None


@pytest.mark.parametrize("labelled", [False, True], ids=["own labels", "given labels"])
def test_equal_lengths_teach_first_come_first_served(labelled):
    rng = np.random.default_rng(0)
    days = [Instance([5] * 20, rng.integers(0, 30, 20) * 2) for _ in range(50)]
    orders = [result.order for result in scheduling.label(days[:40])] if labelled else None
    model = quietly(days[:40], orders)
    for day in days[40:]:
        best = plain.cost([5] * 20, day.release_times.tolist(), np.argsort(day.release_times))
        assert scheduling.solve(day, "pmlh", model).total_completion_time == best


def test_the_order_of_the_rows_changes_neither_training_nor_scores():
    rng = np.random.default_rng(0)
    days = [Instance(rng.choice([2, 5, 20], 20), rng.integers(0, 12, 20) * 9) for _ in range(40)]
    model = quietly(days)
    assert np.array_equal(quietly([shuffled(day, rng) for day in days]).theta, model.theta)
    first, second = (
        sorted(zip(x.processing_times, x.release_times, model.scores(x), strict=True))
        for x in (days[0], shuffled(days[0], rng))
    )
    assert first == second


@given(plain.jobs(most=8, fewest=1), st.randoms(use_true_random=False))
def test_settling_ties_keeps_the_cost_and_the_length_at_each_place(jobs, random):
    _, listed = by_release(Instance(np.array(jobs[0]) % 3, jobs[1]))
    p, r = listed.processing_times, listed.release_times
    order = np.array(random.sample(range(len(p)), len(p)))
    settled = settle_ties(listed, order)
    assert sorted(settled) == sorted(order)
    assert p[settled].tolist() == p[order].tolist()
    assert plain.cost(p, r, settled) == plain.cost(p, r, order)


def test_noise_too_small_to_matter_leaves_each_job_its_own_score(model):
    quiet = LinearModel(model.theta, 1e-12 * model.noise_scale, portable=True, ties_by_release=True)
    plainly, noisy = islice(quiet._perturbed_scores(FRESH[0], np.random.default_rng(0)), 2)
    np.testing.assert_allclose(noisy, plainly)
