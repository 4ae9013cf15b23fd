import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

import perturbopt as po
from tests.perturbopt.solvers.strategies import assert_best, masks_of, scores_of, thorough
from tests.perturbopt.support import close


def tours(nodes, n, is_directed):
    found = []
    for rest in itertools.permutations(nodes[1:]):
        order, y = np.array([*nodes[:1], *rest], int), np.zeros((n, n))
        y[order, np.roll(order, 1)] = len(order) > 1
        found.append(y if is_directed else (y + y.T)[np.triu_indices(n, 1)])
    return found


def best_score(scores):
    """The dynamic programme over the sets of nodes that a path from the last node has visited."""
    n = len(scores) - 1
    best, sets = np.full((2**n, n), -np.inf), np.arange(2**n)
    best[1 << np.arange(n), range(n)] = scores[n, :n]
    for size, last in itertools.product(range(2, n + 1), range(n)):
        chosen = sets[(np.bitwise_count(sets) == size) & (sets >> last & 1 == 1)]
        best[chosen, last] = (best[chosen ^ 1 << last] + scores[:n, last]).max(1)
    return (best[-1] + scores[:n, n]).max()


@pytest.mark.parametrize("is_directed", [False, True])
@thorough
@given(st.data(), st.integers(1, 6))
def test_the_tour_is_the_best_of_all_tours(is_directed, data, n):
    shape = (n, n) if is_directed else (n * (n - 1) // 2,)
    scores, mask, kept = (data.draw(s) for s in (scores_of(*shape), masks_of(*shape), masks_of(n)))
    between = np.outer(kept, kept) & ~np.eye(n, dtype=bool)
    mask &= between if is_directed else between[np.triu_indices(n, 1)]
    links = mask if is_directed else squareform(mask)
    nodes = np.flatnonzero(links.any(0) | links.any(1))
    found = po.tour(np.where(mask, scores, np.nan), mask)
    assert_best(found, tours(nodes, n, is_directed), scores, mask)


@pytest.mark.parametrize("is_directed", [False, True])
@pytest.mark.parametrize("kind", ["short", "long", "clusters", "ties", "sparse", "penalties"])
def test_tours_that_need_a_search_agree_with_the_dynamic_programme(kind, is_directed, monkeypatch):
    rng, n = np.random.default_rng(0), 12
    for patience in [-1] * 10 + [0, 1]:  # The last two go to the integer programme.
        monkeypatch.setattr("perturbopt._solvers.tour._patience", lambda *_, p=patience: p)
        noise, distances = rng.random((n, n)), squareform(pdist(rng.random((n, 2))))
        matrix = {
            "short": -distances * (1 + noise / 5),
            "long": distances + noise / 100,
            "clusters": -distances - 9 * (np.arange(n)[:, None] % 3 != np.arange(n) % 3),
            "ties": -np.rint(4 * distances + noise),
            "sparse": np.where(noise < 0.4, distances, -np.inf),
            "penalties": np.where(noise < 0.3, distances, -1e30),
        }[kind]
        scores = matrix if is_directed else matrix[np.triu_indices(n, 1)]
        found, best = po.tour(scores), best_score(matrix if is_directed else squareform(scores))
        if best == -np.inf:
            assert np.isnan(found).all()
        else:
            assert scores[found == 1].sum() == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("is_directed", [False, True])
def test_the_integer_programme_leaves_out_padding(is_directed, monkeypatch):
    monkeypatch.setattr("perturbopt._solvers.tour._patience", lambda *_: 0)
    kept, scores = np.arange(7) != 2, np.random.default_rng(0).normal(size=(7, 7))
    entries = ... if is_directed else np.triu_indices(7, 1)
    scores, mask = scores[entries], np.outer(kept, kept)[entries]
    assert_best(po.tour(scores, mask), tours(np.flatnonzero(kept), 7, is_directed), scores, mask)


@pytest.mark.parametrize("is_directed", [False, True])
@pytest.mark.parametrize(
    "huge", [[1e9], [1e30], [1e9, 1e30], [1e12] * 3, [-1e30] * 11, [2e15, 3e15, 4e15]]
)
def test_a_huge_bonus_or_penalty_does_not_spoil_the_rest(huge, is_directed):
    """All are at node 0, so a penalty must be paid, and not all of three bonuses can be had."""
    rng = np.random.default_rng(0)
    for _ in range(4):
        matrix = -rng.random((12, 12)) if is_directed else -squareform(rng.random(66))
        mild = matrix.copy()
        mild[0, 1 : len(huge) + 1] = (
            100 * np.sign(huge) * (1 + np.unique(huge, return_inverse=True)[1])
        )
        matrix[0, 1 : len(huge) + 1] = huge
        if not is_directed:
            matrix, mild = (array[np.triu_indices(12, 1)] for array in (matrix, mild))
        best = best_score(mild if is_directed else squareform(mild))
        assert mild[po.tour(matrix) == 1].sum() == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("is_directed", [False, True])
@pytest.mark.parametrize("start", ["none", "poor"])
def test_the_programme_alone_finds_the_best_tour(start, is_directed):
    from perturbopt._solvers.tour_cuts import TourProgramme

    rng, stop = np.random.default_rng(1), np.array([0, np.inf])
    for _ in range(4):
        matrix = -squareform(pdist(rng.random((12, 2)))) - is_directed * rng.random((12, 12)) / 9
        entries = np.unravel_index(range(144), (12, 12)) if is_directed else np.triu_indices(12, 1)
        ring = np.roll(np.eye(12), 1, 1)
        y = (ring if is_directed else ring + ring.T)[entries] * (np.nan if start == "none" else 1)
        programme = TourProgramme(y, matrix[entries], np.ones(len(y), bool), 12, is_directed)
        assert (
            y @ matrix[entries] + programme.relax(stop) >= best_score(matrix) - 1e-9
            or start == "none"
        )
        assert programme.solve(stop, np.inf)
        assert y @ matrix[entries] == pytest.approx(best_score(matrix), rel=1e-10)


def test_the_search_on_few_edges_agrees_with_the_programme(monkeypatch):
    """At this size, the search rules out so many edges that it follows lists of the rest."""
    rng = np.random.default_rng(3)
    for is_directed in False, False, True, True:
        lengths = pdist(rng.random((26 if is_directed else 45, 2)))
        lengths = squareform(lengths) + rng.random((26, 26)) / 7 if is_directed else lengths
        found = po.tour(-lengths)
        with monkeypatch.context() as patch:
            patch.setattr("perturbopt._solvers.tour._patience", lambda *_: 0)
            close(found, po.tour(-lengths), 0)


def test_a_long_search_that_tries_its_decisions_agrees_with_cp_sat():
    rng = np.random.default_rng(100)
    points = 200 * rng.random((60, 2))
    lengths = np.rint(abs(points[:, None] - points).sum(2) + rng.integers(30, size=(60, 60)))
    assert np.vdot(po.tour(-lengths), lengths) == 2222


def test_many_points_on_a_circle_are_visited_in_turn():
    places = np.random.default_rng(0).permutation(80)
    points = np.c_[np.cos(places * np.pi / 40), np.sin(places * np.pi / 40)]
    close(po.tour(-pdist(points)), np.isin(pdist(places[:, None]), (1, 79)), 0)


def test_the_diagonal_of_a_directed_tour_is_ignored():
    scores = np.array([[np.nan, 1, 0], [0, np.inf, 1], [1, 0, -np.inf]])
    close(po.tour(scores), scores == 1, 0)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((4,), "must have shape"), ((2, 3), "must have shape"), ((1001, 1001), "too much memory")],
)
def test_a_bad_tour_is_named(shape, message):
    with pytest.raises(ValueError, match=message):
        po.tour(np.zeros(shape))
