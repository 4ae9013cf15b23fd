"""Small programmes with big-M rows in odd units, and their optima by brute force."""

import itertools
from typing import NamedTuple

import numpy as np

INF = np.inf


class Awkward(NamedTuple):
    """In whole numbers, so that brute force is exact. Each row is then given in its own units."""

    matrix: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    upper: np.ndarray
    kinds: np.ndarray
    scores: np.ndarray
    units: np.ndarray
    best: float

    def arguments(self):
        limits = self.units * self.row_lower, self.units * self.row_upper
        return (self.units[:, None] * self.matrix, *limits), (0, self.upper), self.kinds

    def assert_solved_by(self, y):
        if self.best == -INF:
            assert np.isnan(y).all()
            return
        sums = self.matrix @ y
        assert ((self.row_lower - 1e-5 <= sums) & (sums <= self.row_upper + 1e-5)).all()
        assert ((y >= 0) & (y <= self.upper) & ((y == y.round()) | (self.kinds == 0))).all()
        assert abs(y @ self.scores - self.best) < 1e-4


def draw(seed):
    """Three amounts and four switches.

    Continuous amounts get only rows of consecutive ones, so that every corner is whole. One
    without a bound has a negative score, and no row asks for more than 6.
    """
    rng = np.random.default_rng(seed)
    is_whole, is_bounded = rng.random(2) < 0.5
    rows = []
    for _ in range(rng.integers(2, 8)):
        first, last = np.sort(rng.choice(4, 2, replace=False))
        amounts = np.r_[[0] * first, [1] * (last - first), [0] * (7 - last)]
        if is_whole:
            amounts = amounts * rng.integers(1, 4, 7)
        switch, other = np.eye(7)[3 + rng.choice(4, 2, replace=False)]
        m, k = np.rint(10 ** rng.uniform(3, 9) if rng.random() < 0.5 else 1e9), rng.integers(7)
        rows += [
            [(amounts - m * switch, -INF, 0)],
            [(amounts - m * (switch + other), -INF, k // 2)],
            [(amounts + m * switch, -INF, m + k)],
            [(amounts + m * switch, k, INF)],
            [(amounts - m * switch, k - m, INF), (amounts + m * switch, -INF, k + m)],
            [(amounts + m * (switch - other), -INF, k)],
            [(amounts, k, INF)],
            [(amounts, k, k + rng.integers(2))],
            [(switch + other, rng.integers(2), 1)],
        ][rng.integers(9)]
    matrix, row_lower, row_upper = (np.array(part, float) for part in zip(*rows, strict=True))
    scores = np.r_[rng.normal(size=3), 3 * rng.normal(size=4)]
    scores[:3] = scores[:3] if is_bounded else -abs(scores[:3])
    points = np.array(list(itertools.product(*[range(7)] * 3, *[range(2)] * 4)), float)
    sums = points @ matrix.T
    best = (points @ scores)[((row_lower <= sums) & (sums <= row_upper)).all(1)].max(initial=-INF)
    return Awkward(
        matrix=matrix,
        row_lower=row_lower,
        row_upper=row_upper,
        upper=np.r_[[6 if is_bounded else INF] * 3, [1] * 4],
        kinds=np.r_[[int(is_whole)] * 3, [1] * 4],
        scores=scores,
        units=10 ** rng.choice([rng.uniform(-9, 9, len(rows)), rng.integers(-9, 10, len(rows))]),
        best=best,
    )
