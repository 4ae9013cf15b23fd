from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import perturbopt as po
from perturbopt._training import lbfgs
from tests.perturbopt.support import KEY, close, distances, noisy_orders, normal_ranks_loss

FEATURES, TARGETS = noisy_orders()
SCALE = FEATURES.std((0, 1))


def exact_minimum(features, targets, sigma=1.0):
    """The standardised weights and the loss, from SciPy's search on SciPy's formula."""
    scale = np.concatenate(features).std(0)
    data = [
        (f / scale, t, sigma * distances(f / scale)) for f, t in zip(features, targets, strict=True)
    ]
    found = minimize(
        lambda w: np.mean([normal_ranks_loss(f @ w, t, v) for f, t, v in data]), np.zeros(3)
    )
    return found.x, found.fun


def test_mixed_sizes_reach_the_minimum_that_scipy_finds(capsys):
    features = [f[: 3 + i % 4] for i, f in enumerate(FEATURES[:12])]
    targets = [t[: len(f)].argsort().argsort() + 1 for f, t in zip(features, TARGETS, strict=False)]
    fit = po.fit_linear(po.ranks, features, targets, key=KEY, sigma=2.0, progress=True)
    weights, loss = exact_minimum(features, targets, sigma=2.0)
    scale = np.concatenate(features).std(0)
    assert fit.converged and str(fit).startswith("Converged")
    close((fit.theta * scale, fit.losses[-1]), (weights, loss), 0.01)
    close(fit.noise_scale * scale, np.full(3, 2.0))
    assert "Fitting" in capsys.readouterr().err


def test_scaling_the_noise_only_scales_theta():
    """The appendix's claim, on the loss itself: `fit_linear` relies on it."""

    @jax.jit
    @jax.value_and_grad
    def mean_loss(theta, sigma):
        loss = po.linear_fenchel_young_loss(po.ranks, 50, sigma)
        keys = jax.random.split(KEY, len(FEATURES))
        return jax.vmap(loss, (0, None, 0, 0))(keys, theta, FEATURES / SCALE, TARGETS).mean()

    with jax.enable_x64():
        small, large = (
            minimize(mean_loss, np.zeros(3), args=(sigma,), jac=True) for sigma in (0.5, 4.0)
        )
    assert np.abs(small.x).max() > 0.3
    close((large.x, large.fun), (8 * small.x, 8 * small.fun), 1e-3)


def test_the_sampled_loss_comes_close_to_the_closed_form():
    sampled = po.fit_linear(po.ranks, FEATURES, TARGETS, key=KEY, num_samples=1000)
    weights, loss = exact_minimum(FEATURES, TARGETS)
    assert sampled.converged
    close((sampled.theta * SCALE, sampled.losses[-1]), (weights, loss), 0.08)


def test_any_solver_learns_with_arguments_of_its_own():
    rng = np.random.default_rng(0)
    features, k = rng.normal(size=(200, 6, 2)), rng.integers(1, 5, 200)
    scores = features @ [1.0, -2.0] + 0.3 * rng.normal(size=(200, 6))
    targets = (-scores).argsort().argsort() < k[:, None]
    fit = po.fit_linear(po.top_k, features, targets, key=KEY, solver_args=(k,))
    assert fit.converged and fit.theta[0] > 0
    close(fit.theta[1] / fit.theta[0], -2, 0.2)


def test_a_solver_keeps_its_closed_form_under_jit_and_an_additive_mask_is_read_rightly():
    targets = np.pad(TARGETS[:, :5].argsort().argsort() + 1, [(0, 0), (0, 1)])
    mask = np.where(targets > 0, 0, -np.inf)
    with pytest.warns(UserWarning, match="0 is present"):
        fit = po.fit_linear(jax.jit(po.ranks), FEATURES, targets, key=KEY, mask=mask)
    weights, loss = exact_minimum(FEATURES[:, :5], targets[:, :5])
    close((fit.theta * FEATURES[:, :5].std((0, 1)), fit.losses[-1]), (weights, loss), 0.01)


@pytest.mark.parametrize("graded", [False, True])
def test_a_search_for_the_ridge_compiles_once(graded, compilations):
    fit = partial(po.fit_linear, po.ranks, key=KEY, graded=graded)
    loose = fit(FEATURES, TARGETS, ridge=0.01)
    compilations.clear()
    tight, mirrored = fit(FEATURES, TARGETS, ridge=10.0), fit(-FEATURES, TARGETS, ridge=0.01)
    assert not compilations
    assert np.linalg.norm(tight.theta * SCALE) < np.linalg.norm(loose.theta * SCALE) / 2
    close(mirrored.theta, -loose.theta, 1e-2)


def test_grades_with_a_ridge_reach_the_minimum_that_scipy_finds():
    features = [f[: 3 + i % 4] for i, f in enumerate(FEATURES)]
    grades = [
        2**40 * (t[: len(f)].astype(int) // 3) for f, t in zip(features, TARGETS, strict=True)
    ]
    grades[0][:], scale, v = 7, np.concatenate(features).std(0), 2 * 2**0.5

    def mean_loss(weights):
        losses = []
        for f, g in zip(features, grades, strict=True):
            high, low = np.nonzero(g[:, None] > g)
            z = (f[low] - f[high]) / scale @ weights / v
            losses.append(v * (z * norm.cdf(z) + norm.pdf(z)).sum() / max(1, len(z)))
        return np.mean(losses) + 0.1 * weights @ weights / (2 * 2)

    right = minimize(mean_loss, np.zeros(3))
    fit = po.fit_linear(po.ranks, features, grades, key=KEY, sigma=2.0, graded=True, ridge=0.1)
    assert fit.converged and not fit.noise_scale.any()
    close((fit.theta * scale, fit.losses[-1]), (right.x, right.fun), 2e-3)


@pytest.mark.parametrize("in_lambda", [False, True])
def test_a_declared_objective_fixes_the_scale_of_theta_as_in_a_probit_model(in_lambda):
    """The choice is an index, and known prices give the scores their unit."""
    rng = np.random.default_rng(0)
    features, prices = rng.normal(size=(60, 2, 1)), 3 * rng.normal(size=(60, 2))
    choices = (2 * features[..., 0] - prices + rng.normal(size=(60, 2))).argmax(1)
    solver = po.with_objective(
        lambda scores, prices: {"index": jnp.argmax(scores - prices)},
        linear=lambda y, prices: jax.nn.one_hot(y["index"], 2),
        known=lambda y, prices: -prices[y["index"]],
    )
    targets = [{"index": choice} for choice in choices]
    given = (lambda scores, prices: solver(scores, prices)) if in_lambda else solver
    fit = po.fit_linear(
        given, features, targets, key=KEY, sigma=0.5, num_samples=2000, solver_args=(prices,)
    )

    def mean_loss(theta):
        gap = np.diff(features[..., 0])[:, 0]
        v, lead = 0.5 * abs(gap) / features.std(), theta * gap - np.diff(prices)[:, 0]
        return np.mean(lead * (norm.cdf(lead / v) - choices) + v * norm.pdf(lead / v))

    right = minimize(mean_loss, 0.0)
    close((fit.theta, fit.losses[-1]), (right.x, right.fun), 0.02)


def test_a_host_solver_gets_whole_batches_and_arguments_with_all_their_bits():
    rng, batches = np.random.default_rng(0), set()
    features, times = rng.normal(size=(30, 100, 2)), 3 * 10**9 + rng.integers(2, size=(30, 100))

    def early_and_good(scores, times):
        batches.add(len(scores))
        return (scores > 0) & (times == 3 * 10**9)

    targets = early_and_good(features @ [1, -2] + 0.3 * rng.normal(size=(30, 100)), times)
    solver, devices = po.from_numpy(early_and_good, batched=True), jax.devices()[:1]
    fit = po.fit_linear(
        solver, features, targets, key=KEY, num_samples=300, solver_args=(times,), devices=devices
    )
    assert fit.converged and batches == {30, 30 * 300}
    close(fit.theta[1] / fit.theta[0], -2, 0.2)


def test_targets_that_beat_the_solver_are_reported():
    with pytest.warns(UserWarning, match="no lower bound"):
        fit = po.fit_linear(lambda s: s > 0, FEATURES, 3 * TARGETS, key=KEY, num_samples=4)
    assert not fit.converged and "no lower bound" in fit.status


def test_collinear_features_and_identical_items_end_in_a_finite_theta():
    extra = FEATURES[..., :1] + FEATURES[..., 1:2], np.full((40, 6, 1), 7.0), np.zeros((40, 6, 1))
    features = np.concatenate([FEATURES, *extra], -1)
    features[:, 1] = features[:, 0]
    fit = po.fit_linear(po.ranks, features, TARGETS, key=KEY)
    assert fit.converged and np.isfinite(fit.theta).all()
    assert fit.losses[-1] < 0.8 * fit.losses[0]
    close(fit.theta[4:], np.zeros(2))


def test_features_that_tell_nothing_apart_give_zero():
    fit = po.fit_linear(po.ranks, np.ones((40, 6, 2)), TARGETS, key=KEY)
    assert fit.converged and not fit.theta.any() and "no feature" in fit.status


def test_running_out_of_iterations_is_reported():
    matrices = np.eye(6)[TARGETS.astype(int) - 1]
    fit = po.fit_linear(po.permutation_matrix, FEATURES, matrices, key=KEY, max_iterations=1)
    assert not fit.converged and "max_iterations" in fit.status
    assert len(fit.losses) == 2 and fit.losses[1] < fit.losses[0]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: (x @ x, np.ones_like(x)),
        lambda x: (np.float32(np.nan if x.any() else 1), np.ones_like(x)),
    ],
    ids=["a false gradient", "nan"],
)
def test_a_stalled_line_search_is_reported_and_keeps_the_last_good_point(objective):
    found = lbfgs.minimize(objective, np.zeros(3, np.float32), 50, 1e-4, False)
    assert not found.converged and "stalled" in found.status
    close(found.point, np.zeros(3))


def spoilt(array, value):
    array = array.copy()
    array[3, 1] = value
    return array


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"features": spoilt(FEATURES, np.nan)}, ValueError, "features of instance 3"),
        ({"targets": spoilt(TARGETS, np.inf)}, ValueError, "targets of instance 3"),
        ({"targets": TARGETS + 1}, ValueError, "are not ranks"),
        ({"targets": TARGETS[:, 1:]}, ValueError, "targets has shape"),
        ({"features": FEATURES[0]}, ValueError, "features must have shape"),
        ({"mask": TARGETS < 0}, ValueError, "nothing to learn"),
        ({"mask": TARGETS > 0, "solver": lambda s: s}, TypeError, "`mask` argument"),
        ({"solver_args": (np.ones(3),)}, ValueError, "first axis of 40"),
        ({"targets": np.tile([1, 1, 1, 6, 6, 6], (40, 1))}, ValueError, "graded=True"),
        ({"solver": partial(po.top_k, k=2)}, ValueError, "instance 0 are no solution"),
        ({"solver": po.argmax, "graded": True}, ValueError, "need the solver `ranks`"),
        ({"targets": spoilt(TARGETS, np.nan), "graded": True}, ValueError, "of instance 3"),
        ({"targets": 0 * TARGETS, "graded": True}, ValueError, "two different grades"),
        ({"ridge": -1}, ValueError, "ridge must be"),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"num_samples": 0}, ValueError, "num_samples must be at least 1"),
    ],
)
def test_bad_training_data_is_named(change, error, message):
    arguments = {"solver": po.ranks, "features": FEATURES, "targets": TARGETS, "key": KEY}
    with pytest.raises(error, match=message):
        po.fit_linear(**(arguments | change))


def same_fit(first, second):
    close((first.theta, first.losses), (second.theta, second.losses), 1e-3)


def test_arguments_may_be_lists_of_numbers_or_of_arrays_of_mixed_sizes():
    def solver(scores, k, extra, mask):
        return po.top_k(scores - extra["fees"], k, mask)

    mask = np.arange(6) < 4 + np.arange(40)[:, None] % 3
    k, fees = 1 + np.arange(40) % 2, 0.01 * TARGETS * mask
    targets = np.asarray(jax.vmap(po.top_k)(TARGETS, k, mask))
    fit = partial(po.fit_linear, solver, key=KEY, num_samples=8, max_iterations=3)
    padded = fit(FEATURES, targets, mask=mask, solver_args=(k, {"fees": fees}))
    x, y, f = ([a[m] for a, m in zip(b, mask, strict=True)] for b in (FEATURES, targets, fees))
    same_fit(fit(x, y, solver_args=(k.tolist(), [{"fees": each} for each in f])), padded)
    same_fit(fit(x, y, solver_args=(tuple(k), {"fees": fees})), padded)


def test_a_list_has_one_item_for_each_instance_even_if_the_items_are_as_long():
    allowed = np.tri(6, dtype=bool)
    targets = (FEATURES[:6, :, 0] > 0.2) & allowed
    fit = partial(po.fit_linear, lambda s, ok: (s > 0) & ok, key=KEY, num_samples=8)
    same_fit(*(fit(FEATURES[:6], targets, solver_args=(a,)) for a in (allowed, list(allowed))))


def test_edges_of_graphs_of_mixed_sizes_fit_as_if_padded_by_hand():
    """As for `tour`, the edges of four nodes are not the first edges of five."""

    def best_edge_of_node_0(scores, mask):
        return po.argmax(scores, mask & (np.arange(len(scores)) < {6: 3, 10: 4}[len(scores)]))

    def by_hand(scores, mask):
        return po.argmax(scores, mask & (jnp.arange(10) < 3 + mask.all()))

    rng = np.random.default_rng(0)
    features = rng.normal(size=(30, 10, 2))
    mask = np.arange(10) < np.tile([6, 10], 15)[:, None]
    targets = jax.vmap(by_hand)(features @ [1, -2] + rng.normal(size=(30, 10)), mask)
    listed = ([np.asarray(a)[m] for a, m in zip(b, mask, strict=True)] for b in (features, targets))
    fit = partial(po.fit_linear, key=KEY, num_samples=20, max_iterations=3)
    same_fit(fit(best_edge_of_node_0, *listed), fit(by_hand, features, targets, mask=mask))


def test_mixed_sizes_need_no_mask():
    features = [f[: 4 + i % 2] for i, f in enumerate(FEATURES)]
    targets = [t[: len(f)] > 3 for f, t in zip(features, TARGETS, strict=True)]
    fit = partial(po.fit_linear, features=features, targets=targets, key=KEY, max_iterations=3)
    same_fit(fit(lambda s: s > 0), fit(lambda s, mask: (s > 0) & mask))


def test_ranks_from_zero_are_read_as_the_losses_read_them():
    with pytest.warns(UserWarning, match="start at 0"):
        found = po.fit_linear(po.ranks, FEATURES, TARGETS - 1, key=KEY)
    close(found.theta, po.fit_linear(po.ranks, FEATURES, TARGETS, key=KEY).theta, 0)
