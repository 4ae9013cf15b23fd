"""The arithmetic of neural models of version 1, once for NumPy (inference) and JAX (training).

A job's score is its place in SRPT's completion order, moved to a blend of four anchors and shifted.
"""

from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from scheduling._base.arrays import Floats, Singles
from scheduling._base.ticks import Ticks
from scheduling._features.paper import positions
from scheduling._models.neural.features_v1 import ANCHORS, LINKS, NUM_FEATURES, Surroundings, View
from scheduling._models.neural.network import Weights

BYTES_PER_JOB = 450  # What `draws` holds on to, at the width that `train` gave.

_BLOCK = 4608  # Jobs in work at once: a multiple of the tiles that BLAS works in.
_NOISE = [5.0] * len(ANCHORS) + [8.0]  # What itMLH adds to a typical job's logits and shift.
_MESSAGE = 16  # The numbers that a job passes along each link.


def weight_shapes(width: int, depth: int) -> dict[str, tuple[int, ...]]:
    """The weights of a network with `depth` rounds of messages between linked jobs."""
    inputs = NUM_FEATURES
    shapes = {"centre": (inputs,), "spread": (inputs,), "in": (inputs, width), "in bias": (width,)}
    for layer in range(depth):
        shapes[f"send {layer}"] = width, _MESSAGE
        shapes[f"mix {layer}"] = width + len(LINKS) * _MESSAGE, width
        shapes[f"mix {layer} bias"] = (width,)
        shapes[f"add {layer}"] = width, width
    return shapes | {"out": (width, len(ANCHORS) + 1), "out bias": (len(ANCHORS) + 1,)}


def depth_of(weights: Mapping[str, object]) -> int:
    return sum(name.startswith("send ") for name in weights)


def scores(weights: Weights, ticks: Ticks) -> Floats:
    """In one piece, as the first release did: threads of BLAS may round blocks in another way."""
    jobs = Surroundings(ticks.p, ticks.r)
    return places(outputs(weights, jobs.view()), jobs.anchors)[positions(jobs.order)]


def draws(weights: Weights, ticks: Ticks, rng: np.random.Generator) -> Iterator[Floats]:
    """The plain scores, then endless draws with noise. This works in blocks, to save memory."""
    jobs = Surroundings(ticks.p, ticks.r)
    state, rows, anchors = _final_state(weights, jobs), positions(jobs.order), jobs.anchors
    del jobs
    plain = read_out(weights, state)
    yield places(plain, anchors)[rows]
    # The last layer is linear in the state, so its weights get the noise that θ gets in the
    # paper. That changes similar jobs alike, and finds more than noise on each job's score.
    squares = np.concatenate([np.square(state[block]).sum(1) for block in _blocks(len(state))])
    state /= np.sqrt(squares.mean()) or 1
    while True:
        noise = rng.normal(0, _NOISE, (state.shape[1], len(_NOISE))).astype(np.float32)
        yield places(plain + state @ noise, anchors)[rows]


def outputs(weights: Weights, view: View, xp: ModuleType = np) -> Any:
    """For each job, a logit for each anchor, and last a shift."""
    state = _encode(weights, view.features, xp)
    for layer in range(depth_of(weights)):
        state += _hear(weights, layer, state, (state @ weights[f"send {layer}"])[view.links], xp)
    return read_out(weights, state)


def _final_state(weights: Weights, jobs: Surroundings) -> Singles:
    """The state that `outputs` reads, without ever holding all the features or messages."""
    state = np.empty((jobs.n, len(weights["in bias"])), np.float32)
    for block in _blocks(jobs.n):
        state[block] = _encode(weights, jobs.features(np.arange(block.start, block.stop)), np)
    sent = np.empty((jobs.n, _MESSAGE), np.float32)
    for layer in range(depth_of(weights)):
        np.matmul(state, weights[f"send {layer}"], out=sent)
        for block in _blocks(jobs.n):
            state[block] += _hear(weights, layer, state[block], sent[jobs.links[block]], np)
    return state


def _blocks(n: int) -> Iterator[slice]:
    """The last takes the remainder too, as BLAS rounds a short block in another way."""
    bounds = [*range(0, max(n - _BLOCK, 0) + 1, _BLOCK), n]
    return map(slice, bounds, bounds[1:])


def _encode(weights: Weights, features: Any, xp: ModuleType) -> Any:
    standard = (features - weights["centre"]) / weights["spread"]
    return xp.maximum(standard @ weights["in"] + weights["in bias"], 0)


def _hear(weights: Weights, layer: int, state: Any, messages: Any, xp: ModuleType) -> Any:
    """What one round adds to the state."""
    mixed = xp.concatenate([state, messages.reshape(len(state), -1)], 1) @ weights[f"mix {layer}"]
    return xp.maximum(mixed + weights[f"mix {layer} bias"], 0) @ weights[f"add {layer}"]


def read_out(weights: Weights, state: Any) -> Any:
    return state @ weights["out"] + weights["out bias"]


def shares(outputs: Any, xp: ModuleType = np) -> Any:
    """The softmax over the anchors."""
    odds = xp.exp(outputs[:, :-1] - outputs[:, :-1].max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


def places(outputs: Any, anchors: Any, xp: ModuleType = np) -> Any:
    """The scores: each job's place in SRPT, moved to the blend of its anchors, and shifted."""
    return xp.arange(len(outputs)) + (shares(outputs, xp) * anchors).sum(1) + outputs[:, -1]
