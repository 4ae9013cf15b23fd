"""Pickles of perturbopt's that the second release wrote. They never change."""

import pickle
from pathlib import Path

import numpy as np

import perturbopt as po


def load(name):
    return pickle.loads((Path(__file__).parent / "data" / f"{name}.pickle").read_bytes())


def test_a_noise_and_the_functions_open():
    assert load("SumOfGamma") == po.SumOfGamma(2, 5)
    functions = load("solvers")
    assert len(functions) == 16 and all(f is getattr(po, f.__name__) for f in functions)


def test_pools_open_and_grow():
    pool, scores = load("Pool"), np.array([3.0, 0.0, 2.0])
    assert pool(scores).tolist() == [1, 1, 0] and pool.grow(scores)(scores).tolist() == [1, 0, 1]
    assert po.regret(load("Pool-ranks").grow(-scores[1:]))(-scores[1:], scores[1:]) == 2


def test_data_sets_open_with_their_solvers():
    for name, chosen in ("Dataset", [6, 22, 28]), ("Dataset-path", [4, 5, 6, 19, 20, 28, 33, 38]):
        data = load(name)
        assert np.flatnonzero(data.solver(data.scores[0])).tolist() == chosen
