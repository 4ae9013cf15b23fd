import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scheduling
from experiments.cost_model import gap, two_humped
from scheduling import InputError, Instance, train
from scheduling._generate import generate_grid
from scheduling._models.held_out import gaps, split
from scheduling._training import cost
from tests.scheduling import plain

DAYS = two_humped(100, 0)


def quietly(instances, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return train(instances, **options)


@pytest.fixture(scope="module", autouse=True)
def briefly():
    """Repairs take most of the time, so only tiny instances get them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, "_MOST_REPAIRED", 6)
        yield


@pytest.fixture(scope="module")
def model():
    return quietly(DAYS, model="cost")


@given(plain.jobs(most=8, fewest=1), st.integers(0, 2), st.randoms(use_true_random=False))
def test_the_search_sees_the_gaps_of_the_sort_and_of_its_repair(jobs, padding, random):
    p, r = jobs
    scores, bound = random.sample(range(len(p)), len(p)), 7
    order = np.argsort(scores)
    repaired = plain.rdi(p, r, plain.algorithm_1(p, r, order), scores)
    expected = [plain.cost(p, r, order), plain.cost(p, r, repaired) if len(p) <= 6 else bound]
    rows = [np.array([[*row, *[0] * padding]]) for row in (scores, p, r, [True] * len(p))]
    found = cost._gaps(*rows[:3], np.array([[bound]]), rows[3].astype(bool))
    np.testing.assert_allclose(found[0], 100 * (np.array(expected) / bound - 1))


def test_on_two_humped_lengths_costs_beat_imitation(model):
    best = scheduling.solve_many(two_humped(60, 1), "beam")
    imitation = quietly(DAYS, orders=[x.order for x in scheduling.solve_many(DAYS, "beam")])
    assert gap(best, "pmlh", model) < 0.8 * gap(best, "pmlh", imitation)
    assert gap(best[:20], "itmlh", model) < 0.7 * gap(best[:20], "imlh", model)


def test_the_report_is_held_to_the_shipped_cost_model_and_is_saved(model, tmp_path):
    unseen = [DAYS[index] for index in split(len(DAYS), np.random.default_rng(0))[0]]
    shipped = gaps(unseen, scheduling.load_model("cost"))[0]
    assert f"shipped model {shipped:.3f}" in " ".join(model.report.split())
    with pytest.warns(UserWarning, match='use model="cost"'):
        doubted = train(DAYS[:3], model="cost")
    doubted.save(tmp_path / "model.json")
    for copy in scheduling.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(doubted)):
        assert copy.report == doubted.report
        assert copy.scores(DAYS[5]).tolist() == doubted.scores(DAYS[5]).tolist()


def test_the_rows_and_the_clock_change_no_model():
    def moved(jobs):
        return Instance(jobs.processing_times[::-1] / 10, jobs.release_times[::-1] / 10 + 500)

    first, second = (quietly(x, model="cost") for x in (DAYS[:5], map(moved, DAYS[:5])))
    assert first.theta.tolist() == second.theta.tolist()


def test_mixed_sizes_with_times_beyond_32_bits_have_the_loss_of_their_own_sorts():
    rng = np.random.default_rng(0)
    days = [
        Instance(rng.integers(1, 10**11, n), np.sort(rng.integers(0, n * 10**11 // 3, n)))
        for n in (9, 12, 13, 40)
    ]
    model = cost.fit_cost_model(days)
    assert model.losses[-1] == pytest.approx(gaps(days, model)[0], rel=1e-4)


def test_jobs_whose_order_never_matters_give_a_warning_and_a_usable_model():
    with pytest.warns(UserWarning, match="never varies"):
        model = cost.fit_cost_model([Instance([3] * 8, [0] * 8), Instance([0] * 8, [0] * 8)])
    assert scheduling.solve(Instance([3, 3], [0, 0]), "itmlh", model).cost == 9


@pytest.mark.parametrize(
    ("instances", "options", "message"),
    [
        (DAYS, {"orders": []}, "orders is for the linear model"),
        (DAYS, {"steps": 5}, "steps is for the neural model"),
        ([scheduling.generate(9, max_weight=5)], {}, "jobs that all weigh the same"),
    ],
)
def test_what_the_model_would_ignore_is_refused(instances, options, message):
    with pytest.raises(InputError, match=message):
        train(instances, model="cost", **options)


def test_the_shipped_model_beats_imitation_on_fresh_instances():
    best = scheduling.solve_many(generate_grid((50, 100), 5, seed=77))
    assert gap(best, "pmlh", "cost") < 0.7 * gap(best, "pmlh", "linear")
    assert gap(best, "imlh", "cost") < 0.8 * gap(best, "imlh", "linear")
    batch = scheduling.pad([result.instance for result in best[:4]])
    assert scheduling.solve_batch(batch, "pmlh", "cost").total_completion_time.tolist() == [
        scheduling.solve(result.instance, "pmlh", "cost").cost for result in best[:4]
    ]


def test_a_users_file_named_cost_is_still_the_one_that_opens(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheduling.load_model("published").save("cost")
    assert scheduling.load_model("cost").theta[0] == 4.05111
