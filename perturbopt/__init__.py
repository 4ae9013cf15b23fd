"""Make any combinatorial solver differentiable, in JAX.

A solver is a function `solver(scores, *args, **kwargs) -> y` that maximises ⟨scores, y⟩, with `y`
shaped like `scores`. Every layer and loss takes any solver, and one instance: `jax.vmap` batches.
"""

from _perturbopt_common import __version__ as __version__
from perturbopt import datasets
from perturbopt._closed_forms.gaussian_grades import gaussian_grades_loss
from perturbopt._closed_forms.gaussian_ranks import (
    gaussian_ranks,
    gaussian_ranks_loss,
    linear_gaussian_ranks,
    linear_gaussian_ranks_loss,
)
from perturbopt._closed_forms.soft_ranks import soft_ranks, soft_sort
from perturbopt._closed_forms.soft_top_k import soft_top_k
from perturbopt._layers.identity import negative_identity
from perturbopt._layers.interpolated import blackbox, imle
from perturbopt._layers.perturbed import perturbed
from perturbopt._layers.regularized import regularized
from perturbopt._losses.expected_cost import expected_cost
from perturbopt._losses.fenchel_young import fenchel_young_loss, linear_fenchel_young_loss
from perturbopt._losses.hinge import hinge_loss
from perturbopt._losses.perturbation_gradient import perturbation_gradient_loss
from perturbopt._losses.pooled import contrastive_loss, ranking_loss
from perturbopt._losses.regret import normalized_regret, regret
from perturbopt._losses.regularized import regularized_loss
from perturbopt._losses.self_imitation import self_imitation_loss
from perturbopt._losses.spo_plus import spo_plus_loss
from perturbopt._noise import Gumbel, Multiplicative, Noise, Normal, SumOfGamma
from perturbopt._solvers.assignment import assignment
from perturbopt._solvers.graph_path import graph_path
from perturbopt._solvers.grid import shortest_path
from perturbopt._solvers.host import from_numpy
from perturbopt._solvers.knapsack import knapsack
from perturbopt._solvers.linear_program import linear_program
from perturbopt._solvers.minimizer import from_minimizer
from perturbopt._solvers.objective import with_objective
from perturbopt._solvers.permutation import permutation_matrix
from perturbopt._solvers.pool import Pool
from perturbopt._solvers.ranks import ranks
from perturbopt._solvers.selection import argmax, top_k
from perturbopt._solvers.spanning_tree import spanning_tree
from perturbopt._solvers.tour import tour
from perturbopt._training.linear import Fit, fit_linear
from perturbopt._training.stochastic import TrainState, train

__all__ = [
    "Fit",
    "Gumbel",
    "Multiplicative",
    "Noise",
    "Normal",
    "Pool",
    "SumOfGamma",
    "TrainState",
    "argmax",
    "assignment",
    "blackbox",
    "contrastive_loss",
    "datasets",
    "expected_cost",
    "fenchel_young_loss",
    "fit_linear",
    "from_minimizer",
    "from_numpy",
    "gaussian_grades_loss",
    "gaussian_ranks",
    "gaussian_ranks_loss",
    "graph_path",
    "hinge_loss",
    "imle",
    "knapsack",
    "linear_fenchel_young_loss",
    "linear_gaussian_ranks",
    "linear_gaussian_ranks_loss",
    "linear_program",
    "negative_identity",
    "normalized_regret",
    "permutation_matrix",
    "perturbation_gradient_loss",
    "perturbed",
    "ranking_loss",
    "ranks",
    "regret",
    "regularized",
    "regularized_loss",
    "self_imitation_loss",
    "shortest_path",
    "soft_ranks",
    "soft_sort",
    "soft_top_k",
    "spanning_tree",
    "spo_plus_loss",
    "top_k",
    "tour",
    "train",
    "with_objective",
]
