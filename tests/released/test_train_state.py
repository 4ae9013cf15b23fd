"""What `a337453` saved from `train` and `fit_linear`. The expected values are its own results."""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import perturbopt as po

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = np.arange(16.0).reshape(8, 2)


def load(name):
    return pickle.loads((Path(__file__).parent / "data" / f"{name}.pickle").read_bytes())


def resume(name, **options):
    def loss(key, p, x):
        return ((p["w"] + p["b"] - x - jax.random.normal(key)) ** 2).sum()

    key = jax.random.key(0)
    return po.train(loss, load(name), DATA, key=key, num_steps=6, batch_size=4, **options)


def test_a_state_of_the_default_optimiser_resumes():
    params, _, losses = resume("TrainState-default")
    np.testing.assert_allclose([*params["w"], losses[5]], [0.0597545, 0.0598398, 125.5491], 1e-5)


def test_a_state_of_a_users_optimiser_resumes_with_it():
    params, _, losses = resume("TrainState-momentum", optimizer=optax.sgd(0.01, momentum=0.9))
    np.testing.assert_allclose([*params["w"], losses[5]], [2.070763, 2.404096, 33.42737], 1e-5)
    with pytest.raises(ValueError, match="give it again"):
        resume("TrainState-momentum")


def test_a_float_that_a_state_held_fixed_stays_fixed():
    """Its params are a named tuple of an integer `count`, an array `mu` and a float `nu`."""

    def loss(key, p, x):
        return ((p.mu * p.nu - x) ** 2).sum()

    state = po.train(loss, load("TrainState-setting"), DATA, key=jax.random.key(0), num_steps=6)
    np.testing.assert_allclose([*state.params.mu, state.params.nu], [0.059994, 0.059995, 0.5], 1e-4)


def test_a_fit_opens():
    fit = load("Fit-a337453")
    assert fit.converged and fit.theta.tolist() == [1.0292101042332102, -1.6527361943516672]
    assert fit.noise_scale.tolist() == [1.0311752212746024, 1.058530386884533]
    assert str(fit).endswith("The loss went from 7.19392 to 4.0347.")
