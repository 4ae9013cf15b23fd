"""What the neural model learns from: stretches in which the rules' costs differ."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduling._base.arrays import Floats, Ints, Singles
from scheduling._instance import Instance
from scheduling._kernels.foresight import RULES
from scheduling._models.neural.ballot import NUM_FEATURES, Ballot

SEATS = 16  # The votes that stand for all those of a stretch.
_MOST_STRETCHES = 64  # Of one instance, so that a long log fills no memory.


class Stretches(NamedTuple):
    """Examples along the first axis."""

    features: NDArray[np.float16]  # (SEATS, NUM_FEATURES)
    says: Singles  # (SEATS, len(RULES)): what each seat's vote adds to each rule's total.
    costs: Singles  # (len(RULES),): from 0 for the best rule to 1 for the worst.
    stake: Singles  # What a cost of 1 is worth, beside those of other stretches.


def stretches(instances: Iterable[Instance], rng: np.random.Generator) -> Stretches:
    """The examples of all the instances. If there are none, it is one that teaches nothing."""
    found = [examples for instance in instances if (examples := _examples(instance, rng))]
    if not found:
        return _empty(1)._replace(stake=np.ones(1, np.float32))
    return Stretches(*map(np.concatenate, zip(*found, strict=True)))


def stretch_costs(ballot: Ballot) -> Ints:
    """(stretches, len(RULES)): what each rule costs in each stretch, above the best of them."""
    firsts = np.flatnonzero(np.diff(ballot.stretch, prepend=-1))
    costs = np.array(
        [np.add.reduceat(ballot.w * ballot.ends(rule), firsts) for rule in range(len(RULES))]
    )
    return (costs - costs.min(0)).T


def _examples(instance: Instance, rng: np.random.Generator) -> Stretches | None:
    ballot = Ballot(instance._ticks)
    costs = stretch_costs(ballot)
    # The unit is about what the best of the rules cost above the bound. So an instance with heavy
    # tails, where mistakes are large, does not drown the others, and nor does a rule's blunder.
    best = int(ballot.w @ ballot.ends(0) - costs[:, 0].sum())
    unit = max(best - instance._srpt.bound, 0) + 0.003 * (best - int(ballot.w @ ballot.r)) + 1
    softened = np.arcsinh(costs / unit)
    stakes = softened.max(1)
    if not stakes.any():
        return None
    chosen, worth = _sample(stakes, _MOST_STRETCHES, rng)
    examples = _empty(len(chosen))
    examples.costs[:], examples.stake[:] = softened[chosen] / stakes[chosen, None], worth

    blocks = list(ballot.voters())
    rules = np.concatenate([np.full(len(block.jobs), block.rule) for block in blocks])
    jobs, says, features = map(np.concatenate, list(zip(*blocks, strict=True))[1:])
    for row, stretch in enumerate(chosen):
        voters = np.flatnonzero(ballot.stretch[jobs] == stretch)
        seated, shares = _sample(says[voters] / says[voters].sum(), SEATS, rng)
        examples.features[row, : len(seated)] = features[voters[seated]]
        examples.says[row, np.arange(len(seated)), rules[voters[seated]]] = shares
    return examples


def _sample(sizes: Floats, most: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """At most `most` items with new sizes, such that each item's expected size is its old one.

    This is priority sampling. It keeps the large items as they are, and draws among the small.
    """
    items = np.flatnonzero(sizes)
    if len(items) <= most:
        return items, sizes[items]
    priorities = sizes / (1 - rng.random(len(sizes)))
    ranked = np.argsort(-priorities)
    return ranked[:most], np.maximum(sizes[ranked[:most]], priorities[ranked[most]])


def _empty(count: int) -> Stretches:
    return Stretches(
        features=np.zeros((count, SEATS, NUM_FEATURES), np.float16),
        says=np.zeros((count, SEATS, len(RULES)), np.float32),
        costs=np.zeros((count, len(RULES)), np.float32),
        stake=np.zeros(count, np.float32),
    )
