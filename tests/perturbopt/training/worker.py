"""One process of the tests on several devices: `worker.py ADDRESS PROCESS` prints its results."""

import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import perturbopt as po

ROOT = Path(__file__).parents[3]


def fits(rows):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(23, 6, 3))
    targets = (features @ [2, -1, 0.5] + rng.normal(size=(23, 6))).argsort().argsort() + 1
    features, targets = features[rows], targets[rows]
    options = {"key": jax.random.key(0), "max_iterations": 4}
    found = [
        po.fit_linear(po.ranks, features, targets, num_samples=m, **options) for m in (None, 20)
    ]
    return [[*(fit.theta / fit.noise_scale), *fit.losses] for fit in found]


def from_cost(rows):
    """The cost that is reported, and those of theta and of the best choices, on all instances."""
    features = np.random.default_rng(0).normal(size=(23, 6, 3))
    prices, key = features @ [2, -1, 0.5], jax.random.key(0)
    options = {"cost": jax.numpy.dot, "cost_args": (prices[rows],), "max_iterations": 40}
    fit = po.fit_linear(po.argmax, features[rows], key=key, **options)
    paid = prices[np.arange(23), (features @ fit.theta).argmax(1)]
    return [fit.losses[-1], paid.mean(), prices.min(1).mean()]


def trained():
    def loss(key, params, instance):
        return (params - instance - jax.random.normal(key)) ** 2

    options = {"key": jax.random.key(0), "num_steps": 5, "batch_size": 7}
    state = po.train(loss, 0.0, np.arange(20.0), **options)
    return [float(state.params), *state.losses]


if __name__ == "__main__":
    address, process = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    # JAX has no option for where its CPU collectives listen, which is by default the host's name.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    rows = (slice(14), slice(14, None))[process]
    results = {"fits": fits(rows), "costs": from_cost(rows), "trained": trained()}
    print(json.dumps({"devices": jax.device_count(), **results}))
