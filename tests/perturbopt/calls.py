"""An ordinary call of each public name, as a function of one instance's scores."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import perturbopt as po


class Call(NamedTuple):
    function: Callable
    shape: tuple = (4,)


def key():
    return jax.random.key(0)


def like(scores, values):
    return jnp.asarray(values, scores.dtype)


MASK = np.array([True, True, False, True])
RANKS, ONE_HOT, TRUTH = np.array([2, 3, 0, 1]), np.array([0, 1, 0, 0]), [0.5, 2.0, 0.0, -1.0]
FEATURES = np.arange(16.0).reshape(4, 4) % 3
EDGES = np.array([[0, 1], [1, 2], [0, 2], [2, 3]])
CHUNKS = {"num_samples": 6, "chunk_size": 4}


def pool(scores):
    return po.Pool.of(po.argmax, like(scores, np.eye(4)[:2]), 4).grow(scores, share=0.5)


def columns(scores, mask=None):
    return jnp.stack([po.argmax(scores, mask), po.argmax(-scores, mask)])


both_ends = po.with_objective(
    columns, lambda y, mask=None: y[0] - y[1], lambda y, mask=None: 0 * y.sum()
)

CALLS = {
    "Gumbel": Call(lambda s: po.perturbed(po.argmax, 4, noise=po.Gumbel())(key(), s)),
    "Multiplicative": Call(
        lambda s: po.perturbed(po.argmax, 4, 0.5, po.Multiplicative(po.Gumbel()))(key(), s)
    ),
    "Normal": Call(lambda s: po.perturbed(po.argmax, 1, noise=po.Normal())(key(), s)),
    "Pool": Call(lambda s: po.spo_plus_loss(pool(s))(s, like(s, TRUTH), mask=MASK)),
    "SumOfGamma": Call(
        lambda s: po.imle(po.argmax, 2, noise=po.SumOfGamma(2), adaptive=True)(key(), s)
    ),
    "argmax": Call(lambda s: po.argmax(s, MASK)),
    "assignment": Call(po.assignment, (2, 3)),
    "assignment/on_device": Call(lambda s: po.assignment(s, on_device=True), (2, 3)),
    "blackbox": Call(lambda s: po.blackbox(po.permutation_matrix)(s, MASK)),
    "contrastive_loss": Call(lambda s: po.contrastive_loss(pool(s), hardest=True)(s, ONE_HOT)),
    "expected_cost": Call(
        lambda s: po.expected_cost(po.ranks, lambda y: (y[0], y), local=True, **CHUNKS)(key(), s)
    ),
    "fenchel_young_loss": Call(
        lambda s: po.fenchel_young_loss(po.ranks, **CHUNKS)(key(), s, RANKS, MASK)
    ),
    "from_minimizer": Call(po.from_minimizer(po.argmax)),
    "from_numpy": Call(lambda s: po.from_numpy(np.greater)(s, 0.1)),
    "gaussian_grades_loss": Call(lambda s: po.gaussian_grades_loss(s, ONE_HOT, mask=MASK)),
    "gaussian_ranks": Call(lambda s: po.gaussian_ranks(s, mask=MASK)),
    "gaussian_ranks_loss": Call(lambda s: po.gaussian_ranks_loss(s, RANKS, mask=MASK)),
    "graph_path": Call(lambda s: po.graph_path(s, EDGES, 0, 2)),
    "graph_path/on_device": Call(lambda s: po.graph_path(s, EDGES, 0, 2, on_device=True)),
    "hinge_loss": Call(lambda s: po.hinge_loss(po.top_k)(s, ONE_HOT, 1)),
    "imle": Call(lambda s: po.imle(po.argmax, **CHUNKS)(key(), s)),
    "knapsack": Call(lambda s: po.knapsack(s, [1, 2, 3, 1], 3, MASK)),
    "knapsack/on_device": Call(lambda s: po.knapsack(s, [1, 2, 3, 1], 3, MASK, on_device=True)),
    "linear_fenchel_young_loss": Call(
        lambda s: po.linear_fenchel_young_loss(po.argmax, 4)(key(), s, like(s, FEATURES), ONE_HOT)
    ),
    "linear_gaussian_ranks": Call(lambda s: po.linear_gaussian_ranks(s, like(s, FEATURES))),
    "linear_gaussian_ranks_loss": Call(
        lambda s: po.linear_gaussian_ranks_loss(s, like(s, FEATURES), RANKS, mask=MASK)
    ),
    "linear_program": Call(po.linear_program(([1, 2, 3, 1], 0, 3), (0, 1))),
    "negative_identity": Call(po.negative_identity(po.ranks)),
    "normalized_regret": Call(
        lambda s: po.normalized_regret(po.argmax)(s, like(s, [TRUTH] * 2)), (2, 4)
    ),
    "permutation_matrix": Call(lambda s: po.permutation_matrix(s, MASK)),
    "perturbation_gradient_loss": Call(
        lambda s: po.perturbation_gradient_loss(both_ends, central=True)(s, like(s, TRUTH))
    ),
    "perturbed": Call(lambda s: po.perturbed(po.ranks, **CHUNKS)(key(), s), (2, 4)),
    "ranking_loss": Call(lambda s: po.ranking_loss(pool(s))(s, like(s, TRUTH))),
    "ranks": Call(po.ranks, (2, 4)),
    "regret": Call(lambda s: po.regret(both_ends, ties="worst")(s, like(s, TRUTH), mask=MASK)),
    "regularized": Call(lambda s: po.regularized(both_ends, 3.0)(s, MASK)),
    "regularized_loss": Call(lambda s: po.regularized_loss(po.top_k)(s, ONE_HOT, 1, MASK)),
    "self_imitation_loss": Call(
        lambda s: po.self_imitation_loss(po.ranks, lambda y: y[0], 4)(key(), s, MASK)
    ),
    "shortest_path": Call(po.shortest_path, (2, 3)),
    "shortest_path/mask": Call(lambda s: po.shortest_path(s, MASK.reshape(2, 2)), (2, 2)),
    "shortest_path/neighbors": Call(lambda s: po.shortest_path(s, neighbors=8), (2, 3)),
    "soft_ranks": Call(lambda s: po.soft_ranks(s, mask=MASK)),
    "soft_ranks/on_device": Call(lambda s: po.soft_ranks(s, mask=MASK, on_device=True)),
    "soft_sort": Call(lambda s: po.soft_sort(s, 3.0), (2, 4)),
    "soft_top_k": Call(lambda s: po.soft_top_k(s, 2, mask=MASK)),
    "spanning_tree": Call(lambda s: po.spanning_tree(s, EDGES)),
    "spo_plus_loss": Call(lambda s: po.spo_plus_loss(po.ranks)(s, like(s, TRUTH))),
    "top_k": Call(lambda s: po.top_k(s, 2, MASK)),
    "tour": Call(po.tour, (6,)),
    "with_objective": Call(lambda s: po.blackbox(po.with_objective(po.argmax, lambda y: 2 * y))(s)),
}


def trained(features, targets):
    def loss(key, theta, instance):
        scores = jnp.inner(instance[0], theta)
        return po.fenchel_young_loss(po.argmax, 4)(key, scores, instance[1])

    start = np.zeros(2, np.float32)
    return po.train(loss, start, (features, targets), key=key(), num_steps=3).params


# These run a loop on the host, and so cannot be transformed. They take features and targets.
TRAINERS = {
    "fit_linear": lambda x, y: po.fit_linear(po.argmax, x, y, key=key(), num_samples=4).theta,
    "train": trained,
}
# Types, and modules that use NumPy alone.
NOT_CALLED = {"Fit", "Noise", "TrainState", "datasets"}
