"""Random instances of many shapes, to train the neural model and to try the rules on."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from scheduling._base.arrays import Floats
from scheduling._generate import PAPER_RHOS, generate
from scheduling._instance import Instance


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _light(rng: Generator, n: int) -> Floats:
    if rng.random() < 0.5:
        return rng.uniform(1, _log_uniform(rng, 10, 1000), n)
    return 1 + rng.gamma(_log_uniform(rng, 0.7, 4), 50, n)


def _heavy(rng: Generator, n: int) -> Floats:
    match rng.integers(4):
        case 0:
            p = rng.lognormal(3, rng.uniform(1, 3.5), n)
        case 1:
            p = _log_uniform(rng, 1, 30) * (1 + rng.pareto(rng.uniform(0.5, 1.8), n))
        case 2:
            p = 10 ** rng.uniform(0, rng.uniform(2, 6), n)
        case _:
            long = rng.random(n) < rng.uniform(0.05, 0.6)
            spread = rng.uniform(rng.uniform(1, 9), 10, n)
            p = spread * np.where(long, _log_uniform(rng, 5, 1000), 1)
    return np.minimum(p, 1e8)


def _alike(rng: Generator, n: int) -> Floats:
    """Copies of a few jobs, exact or nearly."""
    kinds = _any_lengths(rng, int(rng.integers(1, 7)))
    return rng.choice(kinds, n) * (1 + rng.choice([0, 0.05, 0.3]) * rng.random(n))


def _any_lengths(rng: Generator, n: int) -> Floats:
    return (_light if rng.random() < 0.5 else _heavy)(rng, n)


def _horizon(rng: Generator, p: Floats, low: float = 0.2, high: float = 3.0) -> float:
    """A span for the releases, as a multiple of the work with or without the longest jobs."""
    work = np.minimum(p, np.sort(p)[int(rng.uniform(0.7, 1) * len(p))]) if rng.random() < 0.3 else p
    return _log_uniform(rng, low, high) * float(work.sum())


def _steady(rng: Generator, p: Floats) -> Floats:
    return _horizon(rng, p) * rng.random(len(p))


def _bursts(rng: Generator, p: Floats) -> Floats:
    n = len(p)
    if rng.random() < 0.4:
        times = np.cumsum(rng.lognormal(0, rng.uniform(1, 3), n))
        return _horizon(rng, p) * times / times[-1]
    centres = rng.random(1 + int(n / _log_uniform(rng, 2, 20)))
    width = _log_uniform(rng, 1e-3, 0.5) / len(centres)
    return _horizon(rng, p) * (rng.choice(centres, n) + width * rng.random(n))


def _on_a_grid(rng: Generator, p: Floats) -> Floats:
    slots = 2 + int(len(p) / _log_uniform(rng, 1, 10))
    return _horizon(rng, p) * rng.integers(slots, size=len(p)) / slots


def _backlog(rng: Generator, p: Floats) -> Floats:
    """A long queue, often with many jobs there from the start."""
    waiting = rng.random(len(p)) < rng.choice([0, 0.2, 0.5])
    return _horizon(rng, p, 0.05, 1) * rng.random(len(p)) * ~waiting


def _long_first(rng: Generator, p: Floats) -> Floats:
    """Releases that fall with the length: by its rank, or in proportion."""
    size = np.argsort(np.argsort(p)) / len(p) if rng.random() < 0.7 else p / p.max()
    return _horizon(rng, p, 0.05, 2) * (1 - size + _log_uniform(rng, 0.01, 1) * rng.random(len(p)))


def _log(rng: Generator, n: int) -> tuple[Floats, Floats]:
    """A shared machine's log: sessions of like jobs, mostly by day and on working days."""
    sizes = np.minimum(rng.zipf(rng.uniform(1.9, 3.5), n), 1 + n // 10)
    session = np.repeat(np.arange(n), sizes)[:n]
    if rng.random() < 0.5:
        typical = 10 ** (rng.uniform(3, 6.5) * rng.beta(rng.uniform(0.7, 2), rng.uniform(1, 4), n))
    else:
        typical = np.exp(np.minimum(rng.normal(0, 1, n), rng.uniform(1.8, 4)) * rng.uniform(2, 3.5))
        typical *= _log_uniform(rng, 3, 300)
    typical /= sizes ** rng.uniform(0, 1.5)  # The large bursts are of tiny jobs.
    p = np.ceil(typical[session] * rng.lognormal(0, rng.uniform(0, 1.5, n)[session]))

    days = max(n / _log_uniform(rng, 15, 500), 0.5)
    clock = rng.uniform(0, 7) + np.linspace(0, days, 2 + int(24 * days))
    rate = np.exp(rng.uniform(0, 1.8) * np.sin(2 * np.pi * clock))
    rate *= np.where(clock % 7 < 5, 1, rng.uniform(0.2, 1))
    rate *= rng.lognormal(0, rng.uniform(0, 0.8), int(days) + 9)[clock.astype(int)]
    begins = np.interp(rng.random(n) * rate.sum(), rate.cumsum(), clock - clock[0])
    spans = sizes * 10 ** rng.uniform(-5, -1.5, n)
    r = begins[session] + spans[session] * rng.random(n)
    return p, r / days * p.sum() / _log_uniform(rng, 0.4, 1.8)


Lengths = Callable[[Generator, int], Floats]
Releases = Callable[[Generator, Floats], Floats]

_RECIPES: dict[str, tuple[Lengths, tuple[Releases, ...]]] = {
    "heavy tails": (_heavy, (_steady, _steady, _bursts)),
    "bursts": (_any_lengths, (_bursts,)),
    "ties": (_alike, (_steady, _bursts, _on_a_grid)),
    "long queues": (_any_lengths, (_backlog, _on_a_grid)),
    "long first": (_any_lengths, (_long_first,)),
}
SHAPES = ("paper", *_RECIPES, "logs")
WEIGHTS = ("uniform", "fractions", "classes", "heavy tails", "by length", "by release")


def generate_shape(shape: str, n: int, rng: Generator) -> Instance:
    """`n` jobs, one or more, with whole times. `shape` is one of `SHAPES`."""
    if shape == "paper":
        return generate(n, float(rng.choice(PAPER_RHOS)), int(rng.integers(2**62)))
    if shape == "logs":
        p, r = _log(rng, n)
        return Instance(p, np.floor(r))
    lengths, releases = _RECIPES[shape]
    p = np.ceil(lengths(rng, n))
    return Instance(p, np.floor(releases[rng.integers(len(releases))](rng, p)))


def with_weights(kind: str, instance: Instance, rng: Generator) -> Instance:
    """The same jobs with random weights. `kind` is one of `WEIGHTS`."""
    p, r, n = instance.processing_times, instance.release_times, len(instance)
    noise = rng.lognormal(0, rng.choice([0, 0.1, 0.5, 1]), n)
    match kind:
        case "uniform":
            w = rng.integers(1, rng.choice([3, 5, 10, 10, 10, 100]), n, endpoint=True) * 1.0
        case "fractions":
            w = rng.random(n) ** _log_uniform(rng, 0.5, 3)
        case "classes":
            levels = _log_uniform(rng, 2, 30) ** np.arange(rng.integers(2, 5))
            w = rng.choice(levels, n, p=rng.dirichlet(np.ones(len(levels))))
        case "heavy tails":
            w = _heavy(rng, n)
        case "by length":
            w = noise * (1.0 + p) ** rng.choice([1, 1, 0.5, rng.uniform(-1, 2)])
        case _:
            w = noise * _log_uniform(rng, 0.02, 50) ** (r / max(r.max(), 1))
    if kind != "uniform" and rng.random() < 0.35:
        w[rng.random(n) < rng.uniform(0.05, 0.75)] = 0
    return Instance(p, r, weights=w)
