"""`train` on values that are not finite: what it says, and what an optimiser may skip."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import perturbopt as po
from tests.perturbopt.support import KEY, close


def squared(key, p, x):
    return ((p - x) ** 2).sum()


def ones_but(value, row=321):
    data = np.ones((500, 2))
    data[row, 0] = value
    return data


def wrong_target(key, p, target):
    return jax.jit(po.spo_plus_loss(po.argmax))(p, jnp.ones(2), target=target / 2)


def centred(key, p, x):
    return squared(key, p, x - jax.lax.pmean(x, "batch"))


CASES = {
    "data": (
        lambda k, p, x: squared(k, p, x["b"]),
        {"a": ones_but(1), "b": ones_but(np.nan)},
        r"instance 321 of the data \(1 of the batch's 32 fail\). There is NaN in data\['b'\]\.",
    ),
    "stream": (
        squared,
        lambda step: ones_but(np.inf if step == 11 else 1, row=5)[:7],
        "at step 11, for instance 5 of its batch .* an infinity in data",
    ),
    "target": (wrong_target, ones_but(3), "instance 321 of the data .* target is no solution:"),
    "gradient": (
        lambda k, p, x: jnp.sqrt(x[0] * (1 + p @ p)) + p[0],
        ones_but(0),
        "instance 321 of the data .* Its loss is finite",
    ),
    "loss alone": (lambda k, p, x: p[0] + x[0], ones_but(np.inf), "instance 321 of the data"),
    "across the batch": (centred, ones_but(np.nan), "instance 321 of the data .32 of the batch's"),
}


@pytest.mark.parametrize(("loss", "data", "message"), CASES.values(), ids=CASES)
def test_the_instance_and_the_cause_are_named(loss, data, message):
    with pytest.raises(FloatingPointError, match=message):
        po.train(loss, jnp.zeros(2), data, key=KEY, num_steps=60)


def test_the_step_is_the_first_that_fails():
    def loss(key, p, x):
        return -p + jnp.where(p > 36.5, jnp.nan, 0)

    with pytest.raises(FloatingPointError, match="at step 37,"):
        po.train(loss, 0.0, np.ones(4), key=KEY, num_steps=99, optimizer=optax.sgd(1.0))


def test_the_data_is_not_blamed_for_the_parameters():
    options = {"key": KEY, "num_steps": 99, "optimizer": optax.sgd(9.0)}
    with pytest.raises(FloatingPointError, match="Lower the learning rate"):
        po.train(squared, jnp.zeros(2), ones_but(1), **options)
    with pytest.raises(FloatingPointError, match=r"step 0: There is NaN in params\[0\]"):
        po.train(lambda k, p, x: p[0], [np.nan], ones_but(1), **options)


SKIPPERS = {
    "apply_if_finite": lambda: optax.apply_if_finite(optax.sgd(1.0), 1),
    "zero_nans": lambda: optax.chain(optax.zero_nans(), optax.sgd(1.0)),
}


@pytest.mark.parametrize("make", SKIPPERS.values(), ids=SKIPPERS)
def test_a_batch_that_the_optimiser_skips_changes_neither_weights_nor_statistics(make):
    def loss(key, params, x):
        return -params["w"] * x, params | {"sum": params["sum"] + x}

    start, data = {"w": 0.0, "sum": 0.0}, np.array([1, 2, np.nan, 4])
    state = po.train(loss, start, data, key=KEY, num_steps=4, batch_size=1, optimizer=make())
    close((state.params["w"], state.params["sum"]), (7, 7))
    assert np.isnan(state.losses).sum() == 1


def test_skipping_every_batch_is_reported():
    options = {"key": KEY, "optimizer": optax.apply_if_finite(optax.sgd(1.0), 3)}
    with pytest.warns(UserWarning, match="skipped batches"):
        po.train(squared, 0.0, np.full(4, np.nan), num_steps=3, **options)
    with pytest.raises(FloatingPointError, match="at step 3,"):
        po.train(squared, 0.0, np.full(4, np.nan), num_steps=9, **options)
