"""The neural model's arithmetic: jobs vote, and each stretch follows the rule that wins."""

from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from scheduling._base.arrays import Floats, Ints
from scheduling._base.ticks import Ticks
from scheduling._kernels.foresight import RULES
from scheduling._models.neural.ballot import NUM_FEATURES, Ballot

Weights = dict[str, Any]  # Of NumPy arrays for inference, and JAX arrays for training.

BYTES_PER_JOB = 400  # What `draws` holds on to, and needs for one draw.

# What itMLH adds, at most. The sizes were chosen on generated instances.
_VOTE_NOISE, _PLACE_NOISE, _RATIO_NOISE = 3.0, 2.0, 0.3


def weight_shapes(width: int, depth: int) -> dict[str, tuple[int, ...]]:
    """The weights of a network with `depth` residual layers."""
    shapes: dict[str, tuple[int, ...]] = {"in": (NUM_FEATURES, width), "in bias": (width,)}
    for layer in range(depth):
        shapes |= {f"mix {layer}": (width, width), f"mix {layer} bias": (width,)}
        shapes[f"add {layer}"] = width, width
    return shapes | {"vote": (width,)}


def depth_of(weights: Mapping[str, object]) -> int:
    return sum(name.startswith("add ") for name in weights)


def votes(weights: Weights, features: Any, xp: ModuleType = np) -> Any:
    """For each row of features, a vote: positive for its rule, and negative for the base."""
    state = xp.maximum(features @ weights["in"] + weights["in bias"], 0)
    for layer in range(depth_of(weights)):
        mixed = xp.maximum(state @ weights[f"mix {layer}"] + weights[f"mix {layer} bias"], 0)
        state = state + mixed @ weights[f"add {layer}"]
    return state @ weights["vote"]


def tally(weights: Weights, ballot: Ballot) -> Floats:
    """(len(RULES), stretches): the votes for each rule, as a share of all the say in a stretch."""
    totals = np.zeros((len(RULES), ballot.stretch[-1] + 1))
    says = np.zeros(totals.shape[1])
    for voters in ballot.voters():
        stretch = ballot.stretch[voters.jobs]
        np.add.at(totals[voters.rule], stretch, voters.says * votes(weights, voters.features))
        np.add.at(says, stretch, voters.says)
    return totals / np.where(says > 0, says, 1)


def scores(weights: Weights, ticks: Ticks) -> Floats:
    ballot = Ballot(ticks)
    return _by_job(ballot, _elected(ballot, tally(weights, ballot)))


def draws(weights: Weights, ticks: Ticks, rng: np.random.Generator) -> Iterator[Floats]:
    """The plain scores, then endless draws with noise: on the votes and places, or on the rules."""
    ballot = Ballot(ticks)
    totals = tally(weights, ballot)
    yield _by_job(ballot, _elected(ballot, totals))
    while True:
        places = _elected(ballot, totals + rng.gumbel(0, _VOTE_NOISE, totals.shape))
        yield _by_job(ballot, places + rng.normal(0, _PLACE_NOISE * rng.random(), len(places)))
        # No rule prefers a job because it fills a gap better. With noise on p/w, some draws do.
        factors = rng.lognormal(0, _RATIO_NOISE * rng.random(), len(places))
        yield _by_job(ballot, ballot.replay(int(rng.integers(len(RULES))), factors))


def _elected(ballot: Ballot, totals: Floats) -> Floats:
    """Each job's place under the rule that has the greatest total in its stretch."""
    return ballot.places[totals.argmax(0)[ballot.stretch], np.arange(len(ballot.jobs))] * 1.0


def _by_job(ballot: Ballot, places: Floats | Ints) -> Floats:
    """The places by the jobs' indices in the instance, with the weightless jobs after the rest."""
    by_job = np.empty(len(ballot.jobs) + len(ballot.weightless))
    by_job[ballot.jobs] = places
    by_job[ballot.weightless] = places.max() + 1 + np.arange(len(ballot.weightless))
    return by_job
