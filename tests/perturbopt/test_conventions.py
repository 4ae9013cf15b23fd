"""What holds for every layer and loss alike."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perturbopt as po
from tests.perturbopt.support import KEY, close


def inner(a, b):
    return sum(jax.tree.leaves(jax.tree.map(lambda x, y: (x * y).sum(), a, b)))


def miss(output, target):
    errors = jax.tree.map(jnp.subtract, output, target)
    return inner(errors, errors) / 2


# Each as `loss(solver, scores, target, *args, **kwargs)`, with the noise far below the scores.
LOSSES = {
    "perturbed": lambda f, s, t, *a, **k: miss(po.perturbed(f, 16, 0.1)(KEY, s, *a, **k), t),
    "fenchel_young": lambda f, s, t, *a, **k: po.fenchel_young_loss(f, 16, 0.1)(KEY, s, t, *a, **k),
    "expected_cost": lambda f, s, t, *a, **k: po.expected_cost(f, miss, 16, 0.1)(
        KEY, s, *a, cost_args=(t,), **k
    ),
    "self_imitation": lambda f, s, t, *a, **k: po.self_imitation_loss(f, miss, 16, 0.1)(
        KEY, s, *a, cost_args=(t,), **k
    ),
    "spo_plus": lambda f, s, t, *a, **k: po.spo_plus_loss(f)(
        s, jax.tree.map(jnp.ones_like, jax.lax.stop_gradient(s)), *a, target=t, **k
    ),
    "hinge": lambda f, s, t, *a, **k: po.hinge_loss(f, 0.1)(s, t, *a, **k),
    "blackbox": lambda f, s, t, *a, **k: miss(po.blackbox(f)(s, *a, **k), t),
    "imle": lambda f, s, t, *a, **k: miss(po.imle(f, 16, 0.1)(KEY, s, *a, **k), t),
    "negative_identity": lambda f, s, t, *a, **k: miss(po.negative_identity(f)(s, *a, **k), t),
}
every_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
SCORES, TARGET = np.array([0.3, 0.2, 0.25, 0.1]), np.array([0.0, 1.0, 0.0, 1.0])


def above(scores, floor=0.0, mask=None):
    chosen = jax.tree.map(lambda leaf: leaf > floor, scores)
    return chosen if mask is None else jax.tree.map(jnp.logical_and, chosen, mask)


@every_loss
def test_a_step_against_the_gradient_leads_to_the_target_for_every_solver(loss):
    rng = np.random.default_rng(0)
    row, grid = rng.normal(size=(2, 64, 3)), rng.normal(size=(2, 64, 2, 2))
    cases = [
        (po.ranks, row),
        (po.permutation_matrix, row),
        (po.argmax, row),
        (partial(po.top_k, k=2), row),
        (po.shortest_path, grid),
        (po.assignment, grid),
    ]

    def progress(solver, scores, truth):
        target = solver(truth)
        error = solver(scores) - target
        error = error @ np.arange(1.0, 4.0) if solver is po.permutation_matrix else error
        return inner(jax.grad(partial(loss, solver))(scores, target), error)

    found = jax.jit(
        lambda data: [
            jax.vmap(partial(progress, solver))(*(0.05 * pair)).mean()
            for (solver, _), pair in zip(cases, data, strict=True)
        ]
    )([pair for _, pair in cases])
    assert (np.array(found) > 0.02).all()


@every_loss
def test_the_solvers_arguments_reach_the_backward_pass(loss):
    def gradients(floor):
        gradient = jax.value_and_grad(loss, 1)
        return (
            gradient(above, SCORES, TARGET, floor),
            gradient(above, SCORES, TARGET, floor=floor),
            gradient(lambda s: s > floor, SCORES, TARGET),
        )

    by_place, by_name, bound = jax.jit(jax.vmap(gradients))(np.array([0.22, -20.0]))
    close((by_place, by_name), (bound, bound))
    assert not np.allclose(bound[1][0], bound[1][1])


@every_loss
def test_pytrees_work_padding_is_ignored_and_nan_is_never_hidden(loss):
    def tree(flat):
        return {"a": flat[0], "b": flat[1:].reshape(1, 3)}

    mask = tree(np.array([True, True, True, False]))
    both = jax.jit(jax.value_and_grad(lambda s, t: loss(above, tree(s), tree(t), 0.24, mask)))
    clean = both(SCORES, TARGET)
    assert np.isfinite(clean[0]) and clean[1][3] == 0 and np.any(clean[1] != 0)
    close(both(np.array([*SCORES[:3], np.nan]), TARGET), clean)
    value, gradient = both(np.array([np.nan, *SCORES[1:]]), TARGET)
    assert np.isnan(value) and np.isnan(gradient[:3]).all()


@every_loss
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "int32", "float32", "float64"])
def test_results_have_the_scores_dtype_but_at_least_single_precision(loss, dtype):
    with jax.enable_x64():
        scores, target = jax.ShapeDtypeStruct((4,), jnp.dtype(dtype)), TARGET.astype(np.float32)
        found = jax.eval_shape(lambda s: loss(above, s, target), scores)
    assert found.dtype == ("float64" if dtype == "float64" else "float32")


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_scores_get_fine_noise_and_exact_large_ranks(dtype):
    scores = np.full(300, 1000.0, dtype)  # Noise in this dtype would be lost, and ties go by index.
    loss = po.fenchel_young_loss(po.ranks, 10, 0.1, chunk_size=10)
    layer = po.perturbed(po.ranks, 10, 0.1, po.Normal(antithetic=True))
    mean, gradient = jax.jit(lambda s: (layer(KEY, s), jax.grad(loss, 1)(KEY, s, np.zeros(300))))(
        scores
    )
    close(mean, np.full(300, 150.5), 0.5)
    assert gradient.dtype == dtype


@pytest.mark.parametrize("name", ["blackbox", "imle", "negative_identity"])
def test_second_derivatives_that_do_not_exist_are_refused(name):
    with pytest.raises(TypeError, match=f"no second derivative of {name}"):
        jax.eval_shape(jax.hessian(lambda s: LOSSES[name](above, s, TARGET)), SCORES)


@pytest.mark.parametrize("name", sorted(set(LOSSES) - {"perturbed", "expected_cost"}))
def test_a_solvers_output_of_the_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=r"solver's output has shape \(\), but .* \(4,\)"):
        jax.eval_shape(lambda s: LOSSES[name](jnp.argmax, s, TARGET), SCORES)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: po.perturbed(above, sigma=0), ValueError, "sigma must be positive"),
        (lambda: po.fenchel_young_loss(above, sigma=-1.0), ValueError, "sigma must be positive"),
        (lambda: po.gaussian_ranks(SCORES, 0.0), ValueError, "sigma must be positive"),
        (lambda: po.perturbed(above, 0), ValueError, "num_samples must be at least 1"),
        (lambda: po.perturbed(above, 2.5), TypeError, "num_samples must be an integer"),
        (lambda: po.perturbed(SCORES), TypeError, "solver must be a function"),
        (lambda: po.perturbed(above, noise=po.Normal), TypeError, "with brackets"),
        (lambda: po.perturbed(above, noise="normal"), TypeError, "`sample` method"),
        (lambda: po.perturbed(above, noise=po.Multiplicative(po.Gumbel())), ValueError, "< 1"),
        (lambda: po.perturbed(above)(0, SCORES), TypeError, "key must be one random key"),
        (lambda: po.blackbox(above, 0), ValueError, "strength must be positive"),
        (lambda: po.fenchel_young_loss(above)(KEY, SCORES, [1]), ValueError, "target has shape"),
        (lambda: po.hinge_loss(above)(SCORES, [1]), ValueError, "target has shape"),
        (lambda: po.gaussian_ranks_loss(SCORES, [1]), ValueError, "target has shape"),
        (lambda: po.spo_plus_loss(above)(SCORES, [1]), ValueError, "true_scores has shape"),
        (lambda: po.expected_cost(above, abs)(KEY, SCORES), ValueError, "return a scalar"),
        (lambda: po.linear_gaussian_ranks([1.0], [[1.0, 2.0]]), ValueError, "theta must have"),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(call)


def test_a_traced_sigma_that_is_not_positive_gives_nan():
    def results(sigma):
        return (
            po.perturbed(above, 4, sigma)(KEY, SCORES),
            po.fenchel_young_loss(above, 4, sigma)(KEY, SCORES, TARGET),
            po.gaussian_ranks(SCORES, sigma),
        )

    assert all(np.isnan(result).all() for result in jax.jit(results)(-1.0))


def test_importing_is_silent_and_loads_nothing_optional():
    code = (
        "import sys, perturbopt, jax; assert not jax.config.jax_enable_x64; "
        "assert not {'scheduling', 'jaxopt', 'optax', 'numba'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
