"""Input that people write without a thought: −∞, additive masks, loose targets, rows."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import perturbopt as po
from tests.perturbopt.support import KEY, close
from tests.perturbopt.test_conventions import every_loss

INF = np.inf


def test_a_forbidden_choice_drops_out_of_the_cross_entropy():
    loss = po.fenchel_young_loss(po.argmax, 100_000, noise=po.Gumbel(), chunk_size=100_000)
    both, scores = jax.jit(jax.value_and_grad(loss, 1)), np.array([0.3, -INF, 2, 1])
    target = np.eye(4)[0]
    close(both(KEY, scores, target), (logsumexp(scores) - 0.3, softmax(scores) - target), 0.02)
    assert both(KEY, scores, np.eye(4)[1])[0] == INF


@every_loss
def test_minus_infinity_acts_as_a_very_low_score(loss):
    def results(scores):
        return [
            jax.value_and_grad(loss, 1)(solver, scores, np.array(target))
            for solver, target in [(po.ranks, [3, 2, 4, 1]), (po.argmax, [0, 0, 1, 0])]
        ]

    results, kept = jax.jit(results), np.array([True, False, True, False])
    infinite, low = (results(np.where(kept, [0.3, 0, 0.2, 0], floor)) for floor in (-INF, -1e3))
    assert all(np.isfinite(value) and not slope[~kept].any() for value, slope in infinite)
    close((infinite[1][0], infinite[1][1][kept]), (low[1][0], low[1][1][kept]), 1e-3)


@pytest.mark.parametrize("absent", [-INF, -1e9, np.finfo(np.float32).min, -(10**9)])
def test_an_additive_mask_is_read_rightly(absent):
    scores, mask = np.array([1.0, 5.0, 3.0]), np.array([0, absent, 0])

    def results(mask):
        return po.ranks(scores, mask), po.hinge_loss(po.argmax)(scores, np.eye(3)[0], mask)

    with pytest.warns(UserWarning, match="boolean mask"):
        close([results(mask), jax.jit(results)(mask)], [(np.array([1, 0, 2]), 4)] * 2)


def test_a_mask_of_float_zeros_is_ambiguous_and_one_of_nan_is_wrong():
    with pytest.warns(UserWarning, match="leaving nothing present"):
        close(po.ranks(np.ones(3), np.zeros(3)), np.zeros(3))
    with pytest.raises(ValueError, match="no NaN"):
        po.ranks(np.ones(3), np.array([1, np.nan, 1]))


@pytest.mark.parametrize(
    ("solver", "target"),
    [
        (po.ranks, [1, 1, 2]),
        (po.ranks, [0.0, 2.0, 4.0]),
        (po.permutation_matrix, [[1, 0, 0]] * 3),
        (po.argmax, [1, 1, 0]),
        (po.argmax, [2, -1, 0]),
        (functools.partial(po.top_k, k=2), [1, 0, 0]),
    ],
)
def test_a_target_that_is_no_solution_warns_or_gives_nan(solver, target):
    loss, target = po.hinge_loss(solver), np.array(target)
    with pytest.warns(UserWarning, match="no lower bound"):
        loss(np.zeros(3), target)
    assert np.isnan(jax.jit(loss)(np.zeros(3), target))


ranks_are_refused = jax.jit(
    jax.vmap(lambda t, m: jnp.isnan(po.gaussian_ranks_loss(0 * t, t, mask=m)))
)


def test_ranks_are_refused_just_if_the_lowest_sum_to_too_little():
    rng = np.random.default_rng(0)
    mask = np.arange(7) < rng.integers(3, 8, (500, 1))
    first, second = (
        np.where(mask, rng.random(mask.shape), 2).argsort().argsort() + 1.0 for _ in "ab"
    )
    target = first + rng.choice([0, 0, 0.25, 0.5], (500, 1)) * (second - first)
    target[:, :2] += rng.choice([0, 0.5, 1], (500, 1)) * [1, -1]
    surplus = (np.sort(np.where(mask, target, np.inf)) - np.arange(1, 8)).cumsum(1)
    expected = (surplus < 0).any(1)
    assert 100 < expected.sum() < 400
    np.testing.assert_array_equal(ranks_are_refused(target, mask), expected)
    assert ranks_are_refused(np.array([[1, 1, 4.75, 4.75, 4.75, 4.75]]), np.ones((1, 6), bool))


def test_a_target_that_beats_any_solver_warns():
    with pytest.warns(UserWarning, match="target is no solution"):
        po.fenchel_young_loss(lambda s: s > 0, 2, 0.01)(KEY, np.ones(3), np.array([0, 3, 4]))


def test_ranks_from_zero_are_read_as_ranks_from_one():
    loss, scores, target = po.hinge_loss(po.ranks), np.array([9.0, 8.0, 7.0]), np.arange(3)
    with pytest.warns(UserWarning, match="start at 0"):
        # The reversed order leads by 4, and is at a squared distance of 8.
        close([loss(scores, target), jax.jit(loss)(scores, target)], [12, 12])


def test_soft_targets_and_plain_masks_pass_in_silence():
    scores, mask = np.array([0.3, 0.1, 0.2]), np.array([True, True, False])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = [
            po.hinge_loss(po.ranks)(scores, np.array([1.5, 1.5, 3])),
            po.hinge_loss(po.argmax)(scores, np.array([0.9, 0.1, 0.0]), mask.astype(float)),
            po.spo_plus_loss(po.argmax)(scores, scores, mask),
        ]
    assert np.isfinite(found).all()


@pytest.mark.parametrize("make", [po.spo_plus_loss, po.regret])
@pytest.mark.parametrize("dtype", [float, int, bool])
def test_a_target_in_the_place_of_the_mask_is_noticed(make, dtype):
    with pytest.warns(UserWarning, match="`target=`"):
        make(po.argmax)(np.array([1.0, 0, 0.5]), np.array([0.0, 2, 1]), np.eye(3, dtype=dtype)[1])


def test_rows_get_as_good_a_gradient_as_under_vmap():
    scores, pull = np.random.default_rng(0).normal(size=(2, 128, 5)).astype(np.float32)
    layer = po.perturbed(jax.jit(po.ranks))
    by_row = po.expected_cost(po.ranks, lambda y: (y * pull).sum(-1))
    functions = [
        lambda s: (po.gaussian_ranks(s) * pull).sum(),
        lambda s: (layer(KEY, s) * pull).sum(),
        lambda s: by_row(KEY, s),
    ]
    exact, *found = jax.jit(lambda s: [jax.grad(f)(s) for f in functions])(scores)
    assert all(np.linalg.norm(g - exact) < 0.35 * np.linalg.norm(exact) for g in found)


def test_a_nan_spoils_only_its_own_row():
    found = jax.jit(po.perturbed(po.argmax, 2))(KEY, np.array([[np.nan, 0], [99, 0]]))
    assert np.isnan(found[0]).all() and found[1].tolist() == [1, 0]


def test_a_perturbed_function_may_return_anything():
    def summary(scores):
        return {"best": jnp.argmax(scores), "table": jnp.outer(scores > 0, scores > 0)}

    layer, scores = po.perturbed(summary, 50_000, chunk_size=50_000), np.zeros(2)
    value, slope = jax.jit(lambda s: (layer(KEY, s), jax.jacrev(layer, 1)(KEY, s)["best"]))(scores)
    close(value, {"best": 0.5, "table": np.array([[0.5, 0.25], [0.25, 0.5]])}, 0.01)
    close(slope, np.array([-1, 1]) / np.sqrt(4 * np.pi), 0.01)


def test_a_cost_may_use_the_output_as_indices():
    loss = po.expected_cost(jnp.argsort, lambda order: jnp.array([5.0, 7.0])[order[0]], 4)
    close(jax.jit(loss)(KEY, np.array([99.0, 0.0])), 7)


def test_a_host_solver_gets_all_its_samples_even_behind_a_lambda():
    sizes = []
    solver = po.from_numpy(lambda scores: sizes.append(len(scores)) or scores > 0, batched=True)
    loss = po.fenchel_young_loss(lambda scores: solver(scores))
    jax.jit(loss)(KEY, np.zeros(400), np.zeros(400)).block_until_ready()
    assert sizes == [100]


def test_a_wrapper_that_copies_attributes_does_not_inherit_a_check_of_targets():
    @functools.wraps(po.ranks)
    def doubled(scores):
        return 2 * po.ranks(scores)

    close(jax.jit(po.hinge_loss(doubled, 1e-6))(np.array([0.0, 1.0]), np.array([4, 2])), 2, 1e-3)


ON_TARGETS = {
    "fenchel_young": lambda f: functools.partial(po.fenchel_young_loss(f, 4, 1e-3), KEY),
    "hinge": po.hinge_loss,
    "regularized": po.regularized_loss,
    "contrastive": lambda f: po.contrastive_loss(po.Pool.of(f, f(np.ones((1, 2, 3)).cumsum(2)), 2)),
    "spo_plus": lambda f: lambda s, t: po.spo_plus_loss(f)(s, np.ones((2, 3)), target=t),
}


@pytest.mark.parametrize(
    ("loss", "label"),
    [
        *(pytest.param(f(po.argmax), [0, 1, 0], id=name) for name, f in ON_TARGETS.items()),
        (po.hinge_loss(po.ranks), [1, 3, 2]),
        (po.gaussian_ranks_loss, [1, 3, 2]),
    ],
)
def test_a_row_with_no_label_adds_nothing(loss, label):
    both = jax.jit(jax.value_and_grad(loss))
    scores, target = np.array([[1.0, -2.0, 3.0], [-5.0, -7.0, -9.0]]), np.array([label, [0, 0, 0]])
    value, gradient = both(scores, target)
    assert value > 0.5 and gradient[0].any() and not gradient[1].any()
    close(both(scores * [[1], [-3]], target), (value, gradient))
    close(both(scores, 0 * target), (0, 0 * scores))


def test_a_forbidden_item_is_not_chosen_to_make_up_the_number():
    scores, only = np.array([1, -INF, -INF]), np.array([1, 0, 0])
    close([po.top_k(scores, 2), po.soft_top_k(scores, 2), po.argmax(scores[1:])], [only, only, 0])
    loss = jax.jit(lambda target: po.hinge_loss(po.top_k)(scores, target, 2))
    assert loss(only) == 0 and loss(np.array([1, 1, 0])) == INF


@pytest.mark.parametrize("fill", [-1e6, -1e9, 1e9, np.finfo(np.float32).min / 4])
def test_a_huge_fill_leaves_the_losses_of_ranks_precise(fill):
    scores = np.r_[np.linspace(-1, 1, 10), [fill] * 10].astype(np.float32)
    target = np.r_[11:21, 1:11] if fill < 0 else np.r_[1:21]
    gaps = (scores[:, None].astype(float) - scores)[target[:, None] < target] / 2**0.5
    hinges = gaps * norm.cdf(gaps) + norm.pdf(gaps)
    close(po.gaussian_ranks_loss(scores, target), 2**0.5 * hinges.sum(), 1e-3)

    # A solver breaks the fills' ties by index, which these targets reverse at no cost.
    target = np.r_[target[:10][::-1], target[10:][::-1]]
    lead = scores[:10] @ (np.arange(10) - np.arange(10)[::-1])
    close(sharp_losses(scores, target), [lead] * 2, 0.01)


@jax.jit
def sharp_losses(scores, target):
    sampled = po.fenchel_young_loss(po.ranks, 6, 1e-5)(KEY, scores, target)
    return [sampled, po.regularized_loss(po.ranks, 1e-5)(scores, target)]
