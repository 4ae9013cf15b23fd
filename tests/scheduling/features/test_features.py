import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import FEATURE_NAMES, Batch, InputError, Instance, features, generate, pad, solve
from scheduling._generate import TRAINING_SIZES, generate_grid
from scheduling._models.linear import TABLE_1, LinearModel
from tests.scheduling import plain
from tests.scheduling.jax.forms import FORMS


def test_the_deviations_match_table_1():
    matrix = np.concatenate([features(x) for x in generate_grid(TRAINING_SIZES, 100, seed=1)])
    np.testing.assert_allclose(
        matrix.std(axis=0), [sigma for _, sigma in TABLE_1], rtol=0.03, equal_nan=False
    )
    assert np.linalg.matrix_rank(matrix[::50]) == 24


def test_the_features_of_three_jobs_worked_out_on_paper():
    # Job 1 interrupts job 0 with 5 left, and job 2 does with 3 left. SRPT completes 1, 2, 0.
    columns = dict(zip(FEATURE_NAMES, features(Instance([6, 2, 1], [1, 2, 6])).T, strict=True))
    expected = {
        "rank(p)/n": [1, 2 / 3, 1 / 3],
        "rank(r+p)/n": [2 / 3, 1 / 3, 1],
        "share(r/p)": [1 / 43, 6 / 43, 36 / 43],
        "(r+p)/sum(r)": [7 / 9, 4 / 9, 7 / 9],
        "share(work left)": [1, 0, 0],
        "decile(r)": [1, 4, 7],
        "rank(SRPT)/n": [1, 1 / 3, 2 / 3],
        "share(shorter jobs before)": [1, 0, 0],
        "share(earlier releases before)": [0, 0, 1],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(columns[name], values, err_msg=name, equal_nan=False)


@given(plain.jobs(most=15, fewest=1, shortest=1))
def test_the_counts_match_a_comparison_of_all_pairs(jobs):
    ends, (p, r) = plain.srpt_completions(*jobs), np.array(jobs)
    ends = np.array([ends[job] for job in range(len(p))])
    pairs = [compare(x, x[:, None]) for compare in (np.less, np.greater) for x in (p, r)]
    counts = np.array([(pair & (ends < ends[:, None])).sum(1) for pair in pairs]).T
    np.testing.assert_allclose(
        features(Instance(p, r))[:, 23:], counts / counts.sum(0).clip(1), equal_nan=False
    )


@given(plain.jobs(most=10))
def test_the_features_are_finite_at_zero_times(jobs):
    matrix = features(Instance(*jobs))
    assert matrix.shape == (len(jobs[0]), 27)
    assert np.isfinite(matrix).all()


@given(plain.jobs(most=30), st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_models_matrix_gives_the_order_of_pmlh(jobs, portable, ties_by_release, seed):
    rng, jobs = np.random.default_rng(seed), Instance(*jobs)
    # A single feature has many ties, and a product with it has no rounding.
    for theta in rng.normal(size=27), np.eye(27)[seed % 27]:
        model = LinearModel(theta, np.ones(27), portable, ties_by_release=ties_by_release)
        order = np.argsort(features(jobs, model) @ theta, kind="stable")
        assert order.tolist() == solve(jobs, "pmlh", model).order.tolist()


def test_a_trained_model_sees_the_first_release_at_the_mean_length():
    seen = features(Instance([6, 2, 1], [50, 51, 56]), "linear")
    np.testing.assert_allclose(seen, features(Instance([6, 2, 1], [3, 4, 9])), equal_nan=False)


MODELS = None, LinearModel(np.ones(27), np.ones(27), True, ties_by_release=True), "linear"
OF_ROWS = [
    form(jax.vmap(lambda row, model=model: features(row, model)))
    for form, model in zip([*FORMS.values(), jax.jit], MODELS, strict=True)
]


@settings(max_examples=60)
@given(st.lists(plain.jobs(most=20), min_size=3, max_size=3), st.permutations(range(20)))
def test_a_batch_has_the_matrices_of_its_instances_wherever_the_padding_is(jobs, places):
    instances = [Instance(*times) for times in jobs]
    mask = np.array(places) < np.array([len(x) for x in instances])[:, None]
    p, r = np.full((2, 3, 20), -7)
    p[mask], r[mask] = (np.concatenate(column) for column in zip(*jobs, strict=True))
    with jax.enable_x64(True):
        for model, of_rows in zip(MODELS, OF_ROWS, strict=True):
            found = np.asarray(of_rows(Batch(p * 2**30, r * 2**30, mask, np.ones(3))))
            expected = np.concatenate([features(x, model) for x in instances])
            np.testing.assert_allclose(found[mask], expected, rtol=1e-12, equal_nan=False)
            assert not found[~mask].any()


def test_a_batch_takes_fractions_through_pad_and_gives_nan_for_bad_times():
    jobs = Instance([0.3, 0.1, 0.2], [0.5, 0.6, 0.6])
    batch = pad([jobs, jobs], size=3)
    found = features(batch._replace(release_times=batch.release_times.at[1, 0].set(-1)))
    np.testing.assert_allclose(found[0], features(jobs), rtol=1e-6, equal_nan=False)
    assert np.isnan(found[1]).all()


def test_what_has_no_features_is_named():
    with pytest.raises(InputError, match="only a linear model"):
        features(generate(3), "neural")
    with pytest.raises(InputError, match="all weigh the same"):
        features(generate(5, max_weight=9), "linear")
    with pytest.raises(InputError, match="expected an Instance"):
        features(([1], [0]))


def test_the_generator_covers_the_papers_ranges():
    drawn = [generate(10, rho=0.2, seed=seed) for seed in range(300)]
    assert {int(p) for x in drawn for p in x.processing_times} == set(range(1, 101))
    assert {int(r) for x in drawn for r in x.release_times} == set(range(1, 102))
    assert drawn[0] == generate(10, 0.2, 0) != drawn[1]


@pytest.mark.parametrize("name, value", [("n", -1), ("n", 2.5), ("rho", np.nan), ("seed", -1)])
def test_the_generator_names_a_bad_argument(name, value):
    with pytest.raises(InputError, match=f"^{name} must"):
        generate(**{"n": 3, name: value})
