import itertools
import pickle
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import perturbopt as po
from perturbopt._core.facts import facts_of
from perturbopt._solvers import highs
from tests.perturbopt.solvers.strategies import assert_best, masks_of, scores_of, thorough
from tests.perturbopt.support import close

rng = np.random.default_rng(0)
A = rng.integers(0, 5, (3, 5))
POINTS = np.array(list(itertools.product(range(3), repeat=5)))


@thorough
@given(scores_of(5), masks_of(5))
def test_the_whole_solution_is_the_best_of_all_points(scores, mask):
    solver = po.linear_program((A, 4, 11), bounds=(0, 2), integrality=1)
    loads = POINTS @ A.T
    assert_best(solver(scores, mask), POINTS[((loads >= 4) & (loads <= 11)).all(1)], scores, mask)


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint(A, 1, 9),
        LinearConstraint(sparse.coo_array(A), ub=[9, 8, 7]),
        (sparse.csr_matrix(A), -np.inf, 9),
        (A[:, :5].tolist(), [1, 1, 1], [9, 9, 9]),
        [LinearConstraint(A[0], 5, 5), LinearConstraint(sparse.csr_array(A[1:]), ub=9)],
        [(row, 1, 9) for row in A],
        None,
    ],
)
@pytest.mark.parametrize("integrality", [None, [0, 1, 2, 3, 0]])
def test_every_form_that_scipy_takes_gives_its_optimum(constraints, integrality):
    bounds, scores = Bounds([-1, 0, 0.5, 1, 0], 2), np.random.default_rng(1).normal(size=(3, 4))
    solver = po.linear_program(constraints, bounds, integrality)
    for row in scores:
        best = milp(np.r_[-row, 0], constraints=constraints, bounds=bounds, integrality=integrality)
        close(np.asarray(solver(row)) @ row, -best.fun)


@pytest.mark.parametrize("scale", [1e-12, 1e25])
def test_the_size_of_the_scores_does_not_matter(scale):
    solver = po.linear_program(([[2, 2, 2]], 0, 3), (0, 1))
    close(solver(scale * np.array([2.0, 1.0, 3.0])), np.array([0.5, 0, 1]))


@pytest.mark.parametrize("integrality", [0, 1])
@pytest.mark.parametrize("penalty", [-1e9, -1e15, -1e30])
def test_a_large_penalty_does_not_hide_the_other_scores(penalty, integrality):
    solver = po.linear_program(([[1, 1, 1, 1]], 0, 1), (0, 1), integrality)
    close(solver([0.002, penalty, 0.003, 0.001]), np.array([0, 0, 1, 0]))


def test_near_scores_start_from_the_last_basis_and_give_what_they_would_alone(monkeypatch):
    starts, start = [], highs._Model.from_the_start
    monkeypatch.setattr(highs._Model, "from_the_start", lambda *a: starts.append(1) or start(*a))
    solver = po.linear_program((np.r_[A, [[1] * 5]], -np.inf, [30, 30, 30, 2]), (0, 1))
    distinct, tied = rng.normal(5, 0.5, (64, 5)), rng.integers(5, 7, (64, 5))
    jax.vmap(solver)(distinct)
    assert len(starts) == 8
    for scores in distinct, tied:
        close(jax.vmap(solver)(scores), np.array([solver(row) for row in scores]), 1e-9)


def test_not_even_the_last_bits_depend_on_the_threads_or_on_earlier_solves(monkeypatch):
    draw = np.random.default_rng(0)
    matrix = draw.random((8, 20)) * 10 ** draw.uniform(-2, 2, 20)
    scores = draw.normal(1, 0.2, (48, 20)) * 10 ** draw.uniform(-3, 0, (12, 20)).repeat(4, 0)
    scores[::7, 3] = -np.inf
    found = []
    with jax.enable_x64():
        for threads in range(1, 4):
            monkeypatch.setenv("PERTURBOPT_NUM_THREADS", str(threads))
            solver = po.linear_program((matrix, -np.inf, 9), (0, 1))
            solver(scores[threads] ** 2 if threads > 1 else np.ones(20))
            found.append(jax.vmap(solver)(scores))
    close(found[1:], found[:-1], 0)


def test_an_infeasible_instance_alone_is_nan():
    solver = po.linear_program(([[1, 1]], 1, np.inf), ([0, 0], 1))
    masks = np.array([[True, True], [False, False], [False, True]])
    found = jax.jit(jax.vmap(solver, (None, 0)))(np.array([-1.0, -2.0]), masks)
    np.testing.assert_array_equal(found, [[1, 0], [np.nan, np.nan], [0, 1]])
    assert np.isnan(po.linear_program(None, ([1, 1], 2))([1.0, -np.inf])).all()
    assert np.isnan(po.linear_program(([[2, 0]], 1, 1), integrality=1)([1.0, 1.0])).all()


@pytest.mark.parametrize("integrality", [0, 1])
def test_an_unbounded_programme_is_an_error_only_for_such_scores(integrality):
    solver = po.linear_program(([[1, -1]], -np.inf, 1), integrality=integrality)
    with pytest.raises(ValueError, match="unbounded"):
        solver([1.0, 1.0])
    close(solver([1.0, -2.0]), np.array([1, 0]))


def test_a_solver_and_its_pool_pickle_without_the_warm_models():
    solver = po.linear_program(([[1, 1, 1]], 1, 1))
    cold = pickle.dumps(solver)
    pool = po.Pool.of(solver, np.eye(3)[:1])
    assert pickle.dumps(solver) == cold and pickle.loads(cold) == solver
    close(pickle.loads(cold)([1.0, 3.0, 2.0]), np.array([0, 1, 0]))
    close(pickle.loads(pickle.dumps(pool)).grow(np.arange(3.0))(np.arange(3.0)), np.eye(3)[2])


def test_solvers_are_equal_if_their_programmes_are():
    solver = po.linear_program((A, 0, 9), (0, 1), 1)
    same = po.linear_program([(sparse.csr_array(A[:1]), -0.0, 9), (A[1:], 0, [9, 9])], (0, 1), 1)
    assert solver == same and hash(solver) == hash(same)
    assert repr(solver) == "linear_program(constraints: 3, variables: 5, whole: 5)"
    others = [((A + 1, 0, 9), (0, 1), 1), ((A, 1, 9), (0, 1), 1), ((A, 0, 8), (0, 1), 1)]
    others += [((A, 0, 9), (-1, 1), 1), ((A, 0, 9), (0, 2), 1), ((A, 0, 9), (0, 1), 0)]
    assert len({solver, *(po.linear_program(*other) for other in others)}) == 7


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.csc_array])
def test_a_solver_owns_its_arrays(kind):
    matrix, room, upper = kind([[1.0, 1.0]]), np.array([1.0]), np.ones(2)
    solver = po.linear_program((matrix, 0, room), (0, upper))
    matrix *= 9
    room[:], upper[:] = 0, 0
    close(pickle.loads(pickle.dumps(solver))([1.0, 2.0]), np.array([0, 1]))


def test_only_a_programme_of_zeros_and_ones_is_on_a_sphere():
    kinds = [((0, 1), 1), ((0, 2), 1), ((-1, 1), 1), ((0, 1), [1, 1, 1, 1, 0])]
    found = [facts_of(po.linear_program((A, 0, 9), *kind)).on_sphere for kind in kinds]
    assert found == [True, False, False, False]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: po.linear_program(A), TypeError, "must be a LinearConstraint"),
        (lambda: po.linear_program((A, 9)), ValueError, r"or \(A, lb, ub\)"),
        (lambda: po.linear_program((A, 0, [1, 2])), ValueError, r"ub must .* shape \(3,\)"),
        (lambda: po.linear_program([(A, 0, 1), (A.T, 0, 1)]), ValueError, "as many columns"),
        (lambda: po.linear_program((A * np.nan, 0, 1)), ValueError, "must be finite"),
        (lambda: po.linear_program((A * 1e16, 0, 1)), ValueError, "HiGHS refuses"),
        (lambda: po.linear_program((A, 0, 1), (0, None)), ValueError, "no NaN or None"),
        (lambda: po.linear_program((A, 0, 1), [(0, 1)] * 5), ValueError, "a pair"),
        (lambda: po.linear_program((A, 0, 1), integrality=0.5), ValueError, "only 0, 1, 2 and 3"),
        (lambda: po.linear_program((A, 0, 1))(np.ones(6)), ValueError, "of the 5 variables"),
    ],
)
def test_a_bad_programme_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_without_highspy_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ModuleNotFoundError, match="pip install highspy"):
        po.linear_program((A, 0, 1))
