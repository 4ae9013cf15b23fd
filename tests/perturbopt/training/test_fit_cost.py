"""`fit_linear` from a cost alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perturbopt as po
from perturbopt._training.evolution import _Strategy
from tests.perturbopt.support import KEY, close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(40, 6, 3))
PRICES = FEATURES @ [1.0, -2.0, 0.5]
CHEAPEST = PRICES.min(1).mean()


def fit(solver=po.argmax, features=FEATURES, **options):
    options = {"key": KEY, "cost": jnp.dot, "cost_args": (PRICES,)} | options
    return po.fit_linear(solver, features, **options)


def paid(theta, features=FEATURES, prices=PRICES):
    return prices[np.arange(len(prices)), (features @ theta).argmax(1)].mean()


def test_it_finds_smiths_rule_on_mixed_sizes_whatever_the_features_units(capsys):
    """Jobs by increasing length over weight have the least weighted completion time."""

    def weighted_completion(positions, times, weights):
        order = jnp.argsort(positions)
        return weights[order] @ times[order].cumsum()

    def mean_cost(scores):
        orders = map(np.argsort, scores)
        return np.mean([w[o] @ p[o].cumsum() for o, (p, w) in zip(orders, jobs, strict=True)])

    rng = np.random.default_rng(1)
    jobs = [rng.uniform(1, 9, (2, n)) for n in rng.integers(12, 27, 60)]
    features = [
        np.c_[1e6 * np.log(p), 50 + 1e-2 * np.log(w), p * w, np.log(p / w**2), 7 + 0 * p]
        for p, w in jobs
    ]
    arguments = tuple(map(list, zip(*jobs, strict=True)))
    found = fit(po.ranks, features, cost=weighted_completion, cost_args=arguments, progress=True)
    reached = mean_cost(f @ found.theta for f in features)
    assert found.converged and reached < 1.0001 * mean_cost(p / w for p, w in jobs)
    close(found.losses[[0, -1]] / [mean_cost(np.arange(len(f)) for f in features), reached], [1, 1])
    assert (np.diff(found.losses) <= 0).all() and "Fitting" in capsys.readouterr().err


def test_a_noisy_cost_ends_at_the_best_direction_of_a_fine_grid():
    rng = np.random.default_rng(2)
    features = rng.normal(size=(300, 4, 2))
    prices = np.exp(features @ [1.0, -0.5] + rng.normal(size=(300, 4)))
    found = fit(features=features, cost_args=(prices,))
    grid = [paid([np.cos(a), np.sin(a)], features, prices) for a in np.linspace(0, 2 * np.pi, 720)]
    close(found.losses[-1], paid(found.theta, features, prices))
    assert found.losses[-1] < 1.03 * min(grid)


@pytest.mark.parametrize("unit", [1e-3, 1e5])
def test_a_solvers_own_numbers_fix_the_scale_of_theta(unit):
    fees = unit * (20 + 3 * np.random.default_rng(3).normal(size=(40, 6)))
    found = fit(
        lambda scores, fees: po.argmax(scores - fees),
        solver_args=(fees,),
        cost_args=(unit * PRICES + fees,),
    )
    close(found.theta / unit, [-1, 2, -0.5], 0.4)


def test_a_constant_feature_is_learnt_where_it_matters_and_padding_is_ignored():
    features = np.concatenate([FEATURES[..., :1], np.ones((40, 6, 1))], -1)
    mask = np.arange(6) < RNG.integers(3, 7, (40, 1))
    features[~mask], prices = np.nan, 0.7 - FEATURES[..., 0]
    found = fit(lambda s, mask: (s > 0) & mask, features, mask=mask, cost_args=(prices,))
    close(found.losses[-1], np.minimum(prices * mask, 0).sum(1).mean(), 1e-3)


def in_numpy(y, prices):
    return float(prices[np.flatnonzero(y)[0]])


def in_place(y, prices):
    prices[1:] *= y[1:]
    return prices[1:].sum() + prices[0] * y[0]


@pytest.mark.parametrize("cost", [in_numpy, in_place, po.from_numpy(in_numpy, output_shape=())])
def test_a_cost_may_be_numpy_code(cost):
    close(paid(fit(cost=cost).theta), CHEAPEST, 1e-3)


def test_a_cost_that_padding_would_change_sees_each_instance_at_its_size():
    features = [f[: 3 + i % 2 * 3] for i, f in enumerate(FEATURES)]
    prices = [p[: len(f)] for p, f in zip(PRICES, features, strict=True)]
    found = fit(features=features, cost=lambda y, p: (y * p).mean(), cost_args=(prices,))
    close(found.losses[-1], np.mean([p.min() / len(p) for p in prices]), 1e-3)


def test_targets_give_the_start_and_the_cost_improves_on_them():
    targets = po.argmax(FEATURES @ [-1.0, 0.5, 0.5])
    imitated = po.fit_linear(po.argmax, FEATURES, targets, key=KEY, num_samples=10)
    found = fit(targets=targets, num_samples=10)
    assert paid(imitated.theta) > CHEAPEST + 0.5
    close(found.losses[[0, -1]], [paid(imitated.theta), CHEAPEST], 1e-3)


def test_the_search_goes_on_from_the_imitation():
    """Among 40 weights, three generations from anywhere else would not come near it."""
    rng = np.random.default_rng(4)
    features, hidden = rng.normal(size=(300, 6, 40)), rng.normal(size=40)
    targets = po.ranks(features @ (0.7 * rng.normal(size=40) - hidden))
    prices = features @ hidden
    cost = {"cost": jnp.dot, "cost_args": (prices,), "max_iterations": 3}
    warm, cold = (fit(po.ranks, features, targets=given, **cost) for given in (targets, None))
    assert warm.losses[-1] < warm.losses[0] < cold.losses[-1]


def test_a_cost_that_ignores_the_length_of_theta_gives_the_search_no_reason_to_grow():
    """A longer mean would be turned less by the noise, and be chosen again and again."""
    strategy = _Strategy(np.ones(10), 1.0, has_length=False, size=48, seed=0)
    for best in np.random.default_rng(0).normal(1, 0.1, (60, 10)):
        mean = strategy.tell((-strategy.ask() @ best).argsort().argsort())
    assert np.linalg.norm(strategy._search.mean) < 100
    close(mean, np.full(10, 0.1**0.5), 0.1)


def test_an_infinite_cost_forbids_a_solution():
    def cost(y, prices):
        return jnp.where(y @ prices > prices.mean(), jnp.inf, y @ prices)

    found = fit(cost=cost)
    assert found.converged and found.losses[0] == np.inf
    close(paid(found.theta), CHEAPEST, 1e-3)
    with pytest.warns(UserWarning, match="infinite cost on some instance"):
        assert not fit(cost=cost, features=FEATURES[..., :1], max_iterations=5).converged


def test_a_key_fixes_the_result_and_a_short_search_says_so():
    first, again, other = (fit(max_iterations=3, key=jax.random.key(k)) for k in (0, 0, 1))
    assert first.theta.tolist() == again.theta.tolist() != other.theta.tolist()
    assert not first.converged and "after 3 iterations: max_iterations" in first.status


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cost": lambda y, prices: y.sum()}, "the cost is the same for all"),
        ({"solver": lambda s: jnp.ones_like(s)}, "the same solution whatever"),
        (
            {
                "solver": po.from_numpy(lambda s, k: 0 * s + k[:, None], batched=True),
                "solver_args": (np.ones(40),),
            },
            "the same solution whatever",
        ),
        ({"features": np.ones((40, 6, 2))}, "no feature tells"),
    ],
)
def test_a_cost_that_never_varies_is_explained(change, cause):
    with pytest.warns(UserWarning, match=f"never varies.*{cause}"):
        found = fit(**change)
    assert not found.converged and cause in str(found) and not found.theta.any()


def but_at_17(value):
    return np.where(np.arange(40)[:, None] == 17, value, PRICES)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"cost_args": (but_at_17(np.nan),)}, ValueError, r"17 is NaN.*NaN in cost_args\[0\]"),
        (
            {"cost_args": (but_at_17(0),), "cost": lambda y, p: y @ p / abs(p).sum()},
            ValueError,
            "17 is NaN.*look in the cost",
        ),
        (
            {
                "solver": lambda s, fees: po.argmax(s - fees),
                "solver_args": (but_at_17(np.nan),),
                "cost": lambda y, prices: prices[y.argmax()],
            },
            ValueError,
            "17 is NaN. The solver returned NaN",
        ),
        ({"cost": jnp.multiply}, ValueError, "must return a scalar"),
        ({"cost_args": (PRICES[1:],)}, ValueError, "cost_args needs a first axis of 40"),
        ({"cost_args": PRICES}, TypeError, "must be a tuple"),
        ({"cost": None}, TypeError, "targets or a cost"),
        ({"ridge": 1.0}, ValueError, "are for targets"),
    ],
)
def test_a_bad_cost_is_named(change, error, message):
    with pytest.raises(error, match=message):
        fit(**change)
