"""What XLA's default compiler does unless it is stopped. CI runs these with that compiler too."""

import jax
import numpy as np

import perturbopt as po
from tests.perturbopt.support import KEY, close


def test_a_solver_sees_the_same_perturbed_scores_in_each_use():
    scores = np.random.default_rng(0).normal(size=(64, 37)).astype(np.float32)

    def chosen(noise):
        layer = po.perturbed(lambda x: x == x.max(), 50, 0.3, noise)
        return jax.vmap(lambda row: layer(KEY, 1.7 * row + 0.1).sum())

    for noise in po.Normal(), po.Gumbel(), po.Multiplicative():
        close(jax.jit(chosen(noise))(scores), 1, 1e-5)


def test_ranks_of_computed_scores_are_a_permutation():
    x = np.random.default_rng(0).integers(0, 9, (2, 64, 100)).astype(np.float32) / 7
    found = jax.jit(lambda a, b: po.ranks(0.3 * a + 0.7 * b - a * b))(*x)
    close(np.sort(found), np.broadcast_to(np.arange(1, 101), (64, 100)), 0)
