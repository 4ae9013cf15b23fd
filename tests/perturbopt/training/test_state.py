"""`train` on models that hold state: batch statistics and random keys."""

import warnings
from collections import namedtuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import perturbopt as po
from tests.perturbopt.support import KEY, close

FEATURES = np.random.default_rng(0).normal([5.0, -3.0], [2.0, 0.5], (64, 2)).astype(np.float32)
DATA = FEATURES, FEATURES @ np.array([0.5, 2.0], np.float32)
# All the data in each batch, and a weight decay that would shrink statistics that it reached.
DECAYING = optax.adamw(0.05, weight_decay=0.02)
OPTIONS = {"key": KEY, "num_steps": 200, "batch_size": 64, "optimizer": DECAYING}


class Flax(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(2, momentum=0.9, axis_name="batch", rngs=rngs)
        self.dropout = nnx.Dropout(0.02, rngs=rngs)
        self.linear = nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, x):
        return self.linear(self.dropout(self.norm(x)))[0]


@pytest.mark.parametrize("whole", [True, False], ids=["model", "split"])
def test_a_flax_model_learns_its_batch_statistics(whole):
    model = Flax(nnx.Rngs(0))
    graph, split = nnx.split(model)

    def built(params):
        return params if whole else nnx.merge(graph, params)

    def loss(key, params, instance):
        return (built(params)(instance[0]) - instance[1]) ** 2

    trained = built(po.train(loss, model if whole else split, DATA, **OPTIONS).params)
    close(
        (trained.norm.mean[...], trained.norm.var[...]), (FEATURES.mean(0), FEATURES.var(0)), 1e-3
    )
    trained.eval()
    close(jax.vmap(trained)(FEATURES), DATA[1], 0.35)
    close(model.norm.mean[...], np.zeros(2), 0)


class Equinox(eqx.Module):
    norm: eqx.nn.BatchNorm
    dropout: eqx.nn.Dropout
    linear: eqx.nn.Linear

    def __init__(self):
        self.norm = eqx.nn.BatchNorm(2, "batch", momentum=0.9, mode="ema")
        self.dropout = eqx.nn.Dropout(0.02)
        self.linear = eqx.nn.Linear(2, "scalar", key=KEY)

    def __call__(self, x, state, key=None):
        x, state = self.norm(x, state)
        return self.linear(self.dropout(x, key=key)), state


def test_an_equinox_model_learns_its_batch_statistics_and_keeps_its_settings():
    @eqx.filter_jit  # Every array comes back as a new one, and only some have changed.
    def loss(key, params, instance):
        model, state = params
        prediction, state = model(instance[0], state, key)
        return (prediction - instance[1]) ** 2, (model, state)

    model, state = po.train(loss, eqx.nn.make_with_state(Equinox)(), DATA, **OPTIONS).params
    close(state.get(model.norm.ema_state_index), (FEATURES.mean(0), FEATURES.var(0)), 1e-3)
    assert model.dropout.p == 0.02
    close(jax.vmap(lambda x: eqx.nn.inference_mode(model)(x, state)[0])(FEATURES), DATA[1], 0.35)


def test_each_instance_and_step_drops_out_other_units():
    def loss(key, params, instance):
        dropout, counts = params
        return -counts @ (dropout(jnp.ones(50)) > 0)

    params = nnx.Dropout(0.5, rngs=nnx.Rngs(0)), jnp.zeros(50)
    options = {"key": KEY, "num_steps": 20, "optimizer": optax.sgd(1 / 20)}
    shares = po.train(loss, params, np.zeros(32), **options).params[1]
    # The mean of 640 fair coins. Masks shared by instances or steps would spread 4 times more.
    assert 0.01 < np.std(shares) < 0.03


def test_state_is_averaged_over_the_batch_and_counters_are_carried():
    def loss(key, params, x):
        return params["w"] ** 2, params | {"sum": params["sum"] + x, "steps": params["steps"] + 1}

    params = {"w": 1.0, "sum": 0.0, "steps": np.int32(0), "name": "a"}
    found = po.train(loss, params, np.arange(5.0), key=KEY, num_steps=3).params
    assert (found["sum"], found["steps"], found["name"]) == (6, 3, "a") and found["w"] < 0.98


def test_state_of_another_structure_is_named():
    with pytest.raises(ValueError, match=r"params\['w'\] is gone"):
        po.train(lambda k, p, x: (p["w"], {"v": x}), {"w": 1.0}, np.ones(2), key=KEY, num_steps=1)


class Tempered(eqx.Module):
    w: jax.Array
    temperature: float
    depth: int | None


@pytest.mark.parametrize("depth", [None, 2])
def test_a_plain_float_is_trained_except_in_an_equinox_module(depth):
    def loss(key, params, x):
        return sum(part.w + part.temperature for part in params)

    Named = namedtuple("Named", "w temperature depth")
    start = Tempered(jnp.zeros(()), 1.0, depth), Named(jnp.zeros(()), 1.0, depth)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = po.train(loss, start, np.ones(2), key=KEY, num_steps=3, optimizer=optax.sgd(1.0))
    assert [(part.w, part.temperature) for part in found.params] == [(-3, 1), (-3, -2)]
    assert sum("params[1].temperature" in str(w.message) for w in caught) == bool(depth)
