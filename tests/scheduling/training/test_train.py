import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import scheduling
from experiments.job_shapes import generate_shape
from scheduling import InputError, Instance, train
from scheduling._base.lock import sole_writer
from scheduling._models.load import shipped
from scheduling._models.neural.training import recipe

_RNG = np.random.default_rng(0)
SMALL = [generate_shape("long first", 20, _RNG) for _ in range(200)]
FRESH = [generate_shape("long first", 20, _RNG) for _ in range(100)]
WEIGHTED = [scheduling.generate(40, 0.6, seed, max_weight=10) for seed in range(10)]
OPTIONS = {"model": "neural", "from_scratch": True, "steps": 60}


def excess(instances, method, model=None):
    """The mean % above the lower bound, with time counted from the first release."""
    moved = [
        Instance(x.processing_times, x.release_times - min(x.release_times), weights=x.weights)
        for x in instances
    ]
    results = [scheduling.solve(instance, method, model) for instance in moved]
    return 100 * np.mean([x.cost / x.instance._srpt.bound - 1 for x in results])


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """A small network, and one compilation for all the runs that are alike."""
    before = jax.config.jax_compilation_cache_dir
    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(tmp_path_factory.mktemp("compiled")))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ("WIDTH", 24), ("DEPTH", 1), ("BATCH", 32), ("FRESH_RATE", 0.01):
            patch.setattr(recipe, name, value)
        yield
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture(scope="module")
def trained(quick):
    return train(SMALL, **OPTIONS)


def test_a_network_learns_without_labels_to_beat_its_base_rule(trained):
    silent = type(trained)(trained._weights | {"vote": np.zeros(24)})
    assert excess(FRESH, "pmlh", trained) < 0.95 * excess(FRESH, "pmlh", silent)
    report = trained.report
    assert (report.steps, report.trained_on, report.held_out) == (60, 160, 40)
    assert report.after < report.before
    assert len(trained.losses) == 60


@pytest.mark.parametrize("given, rule", [(FRESH[:10], "aprtf"), (WEIGHTED, "wspt")])
def test_tuning_reports_the_costs_of_instances_that_it_did_not_see(
    given, rule, trained, tmp_path, monkeypatch
):
    seen, stretches = [], recipe.stretches
    monkeypatch.setattr(recipe, "stretches", lambda x, rng: seen.extend(x) or stretches(seen, rng))
    trained.save(tmp_path / "start.json")
    tuned = train(given, model=tmp_path / "start.json", steps=20)
    unseen = [instance for instance in given if instance not in seen]
    report = tuned.report
    assert len(unseen) == report.held_out == 2
    assert report.before == pytest.approx(excess(unseen, "pmlh", trained))
    assert report.after == pytest.approx(excess(unseen, "pmlh", tuned))
    assert report.srpt == pytest.approx(excess(unseen, "srpt"))
    assert f"{rule.upper()} {excess(unseen, rule):.3f}" in " ".join(str(report).split())
    assert 0 < np.abs(tuned._weights["in"] - trained._weights["in"]).max() < 0.05
    tuned.save(tmp_path / "tuned.json")
    assert scheduling.load_model(tmp_path / "tuned.json").report == report


def test_equal_lengths_leave_nothing_to_learn_and_are_served_as_they_come(trained):
    rng = np.random.default_rng(0)
    days = [Instance([5] * 30, rng.integers(0, 100, 30)) for _ in range(6)]
    order = scheduling.solve(days[0], "pmlh", train(days[1:], model=trained, steps=20)).order
    assert (np.diff(days[0].release_times[order]) >= 0).all()


def test_the_order_of_the_rows_does_not_change_what_is_learned(trained):
    backwards = [Instance(x.processing_times[::-1], x.release_times[::-1]) for x in SMALL]
    assert np.array_equal(train(backwards, **OPTIONS).losses, trained.losses)


def test_an_interrupted_run_resumes_to_the_same_model(trained, tmp_path, monkeypatch):
    path, asked, batch_at = tmp_path / "state", [], recipe.batch_at

    def interrupted_once(*args):
        asked.append(args[-1])
        if len(asked) == 40:
            raise KeyboardInterrupt
        return batch_at(*args)

    monkeypatch.setattr(recipe, "batch_at", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, **OPTIONS, checkpoint=path)
    resumed = train(SMALL, **OPTIONS, checkpoint=path)
    assert asked[40:] == list(range(30, 60))
    assert np.array_equal(resumed.scores(FRESH[0]), trained.scores(FRESH[0]))
    assert np.array_equal(resumed.losses, trained.losses)

    with pytest.raises(InputError, match="from a run with other instances"):
        train(FRESH, **OPTIONS, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        train(SMALL, **OPTIONS, checkpoint=path)


def test_a_checkpoint_is_refused_for_the_same_jobs_with_other_weights(trained, tmp_path):
    options = {"model": trained, "steps": 20, "checkpoint": tmp_path / "state"}
    train(WEIGHTED, **options)
    other = [Instance(x.processing_times, x.release_times, weights=x.weights + 1) for x in WEIGHTED]
    with pytest.raises(InputError, match="from a run with other instances"):
        train(other, **options)


def test_two_runs_do_not_share_a_checkpoint(tmp_path):
    with sole_writer(tmp_path / "state"), pytest.raises(InputError, match="another run"):
        train(SMALL, model="neural", checkpoint=tmp_path / "state")


def test_a_checkpoint_that_cannot_be_written_fails_before_training(tmp_path):
    with pytest.raises(FileNotFoundError):
        train(SMALL, model="neural", checkpoint=tmp_path / "missing" / "state")


@pytest.mark.parametrize(
    ("instances", "options", "message"),
    [
        (SMALL[0], {}, r"write \[instance\]"),
        ([SMALL[0], 3], {}, r"instances\[1\]"),
        ([], {}, "nothing to learn from"),
        ([scheduling.Instance([1], [0])], {}, "nothing to learn from"),
        (SMALL, {"orders": [range(20)]}, "1 orders for 200 instances"),
        (SMALL[:1], {"orders": [[0] * 20]}, r"orders\[0\] must list each job"),
        (SMALL, {"seed": -1}, "seed must be"),
        (SMALL, {"steps": 5}, "steps is for the neural model"),
        (SMALL, {"from_scratch": True}, "from_scratch is for the neural model"),
        (SMALL, {"model": "published"}, "only a neural model can be trained further"),
        (SMALL, {"model": "neural", "steps": 0}, "steps must be"),
        (SMALL, {"model": "neural", "orders": []}, "orders is for the linear model"),
        (SMALL, {"model": "neural", "num_samples": 9}, "num_samples is for the linear model"),
        (SMALL, {"model": "neural", "checkpoint": 3}, "checkpoint must be a path"),
        (WEIGHTED, {}, 'linear model is for jobs that all weigh the same.*model="neural"'),
        (WEIGHTED, {"model": shipped("neural_v1")}, 'version 1.*use the shipped model, "neural"'),
        (SMALL[:1], {"model": "neural"}, "at least two instances"),
    ],
)
def test_misuse_is_named(instances, options, message):
    with pytest.raises(InputError, match=message):
        train(instances, **options)


def test_from_scratch_does_not_silently_drop_a_given_model():
    with pytest.raises(InputError, match="would ignore the given model"):
        train(SMALL, model=scheduling.load_model("neural"), from_scratch=True)
