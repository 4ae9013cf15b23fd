import itertools
import pickle
import sys

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import perturbopt as po
from perturbopt._core.facts import facts_of
from perturbopt._solvers.programmes import highs
from tests.perturbopt.solvers import awkward_programmes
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


@settings(max_examples=200)
@given(st.integers(0, 10**6))
@example(54772)  # HiGHS's presolve cuts off its optimum.
def test_big_m_rows_in_any_units_give_the_optimum_of_brute_force(seed):
    programme = awkward_programmes.draw(seed)
    with jax.enable_x64():
        programme.assert_solved_by(
            np.asarray(po.linear_program(*programme.arguments())(programme.scores))
        )


INF = np.inf
SITES = np.block([[np.eye(3), -np.eye(3)], [np.ones((1, 3)), np.zeros((1, 3))]])
# The constraints, bounds and integrality; the scores; and the solution.
AWKWARD = {
    **{
        f"an amount needs an open site, M = {m:g}": (
            (
                (SITES * np.where(SITES < 0, m, 1), [-INF] * 3 + [3], [0] * 3 + [INF]),
                (0, [INF] * 3 + [1] * 3),
                [0] * 3 + [1] * 3,
            ),
            [-1, -2, -3, -9, -5, -4],
            [0, 3, 0, 0, 1, 0],
        )
        for m in (1e7, 1e12, 1e25)
    },
    "a small row": ((([2e-8] * 3, -INF, 3e-8), (0, 1)), [3, 2, 1], [1, 0.5, 0]),
    "a large row": ((([2e18] * 3, -INF, 3e18), (0, 1)), [3, 2, 1], [1, 0.5, 0]),
    "a tiny entry": ((([1e-10], -INF, 10), (0, 1e12)), [1], [1e11]),
    "bytes beside units": ((([1e-10, 1], -INF, 3), (0, [1e12, 1])), [1e-10, 2], [2e10, 1]),
    "a tiny demand": ((([1, 1], 1e-9, INF),), [-2, -1], [0, 1e-9]),
    "tiny bounds": ((([1e9, 1], -INF, 2.5), (0, [1e-9, 9]), [0, 1]), [1.5e9, 1], [5e-10, 2]),
    "a rounded 0": ((([6e-17, 1], -INF, 0), (0, 1)), [1, 1], [1, 0]),
    "a large lot": ((([1, -2e5], -INF, 0), ([10, 0], [2e5, 1]), [2, 1]), [1, -1.2e5], [2e5, 1]),
    "large whole lots": ((([1, 1], 0, 5e5), (3e5, 4e5), 3), [2, 1], [4e5, 0]),
    "lots without end": ((([1, 1], 1, INF), ([2e5, 3], INF), 2), [-1e-6, -1], [2e5, 0]),
    "negative lots": ((([1, 1], -3, 9), ([-9, -3], [-4, -2]), 2), [-2, -1], [0, -3]),
    "one entry dwarfs another": (
        (([[100.45, 1e12], [100.45, -1e12]], -INF, [1e12, 0]), (0, 1), 1),
        [1, 1],
        [0, 1],
    ),
    "one over a large capacity": (
        (([1e8, 1e8 + 1, 1e8], 0, 2e8), (0, 1), 1),
        [2, 2.5, 1],
        [1, 0, 1],
    ),
    "a penalty that must be paid": ((([1, 1, 0], 1, 1), (0, 1)), [-1e30, -2e30, 1], [1, 0, 1]),
    "a bonus beside small scores": ((([1] * 4, 2, 2), (0, 1), 1), [1, 1e30, 3, 2], [0, 1, 1, 0]),
}


@pytest.mark.parametrize(("arguments", "scores", "right"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_numbers_give_the_right_solution(arguments, scores, right):
    np.testing.assert_allclose(po.linear_program(*arguments)(np.array(scores, float)), right, 1e-6)


def test_a_whole_number_that_float32_cannot_hold_is_named():
    solver = po.linear_program(([1], -np.inf, 20_000_003), integrality=1)
    with pytest.warns(UserWarning, match="20000003, which float32 cannot hold"):
        solver(np.ones(1))
    with jax.enable_x64():
        assert solver(np.ones(1)) == 20_000_003


@pytest.mark.parametrize("traced", [[0], [1], [2], [3], [4], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("integrality", [0, 1])
def test_each_instance_and_its_samples_have_their_own_constraints(traced, integrality):
    draw = np.random.default_rng(2)
    each = [
        draw.integers(*span, (4, *shape)) * 1.0
        for span, shape in [
            ((0, 4), (2, 5)),
            ((0, 5), ()),
            ((6, 12), (2,)),
            ((-2, 1), (5,)),
            ((1, 4), (5,)),
        ]
    ]
    given = [array if i in traced else array[0] for i, array in enumerate(each)]
    scores = draw.normal(size=5) + draw.normal(0, 0.1, (4, 6, 5))

    def solve(samples, matrix, lb, ub, *bounds):
        both = [(matrix, lb, ub), (np.ones(5), -9, 7)]
        return jax.vmap(po.linear_program(both, bounds, integrality))(samples)

    axes = [0 if i in traced else None for i in range(5)]
    found = jax.jit(jax.vmap(solve, [0, *axes]))(scores, *given)
    for k in range(4):
        matrix, lb, ub, *bounds = (array[k if i in traced else 0] for i, array in enumerate(each))
        rows = [(matrix, lb, ub), (np.ones(5), -9, 7)]
        for j in 0, 5:
            close(
                found[k, j],
                milp(-scores[k, j], constraints=rows, bounds=bounds, integrality=integrality).x,
            )


def test_a_traced_nan_or_an_impossible_limit_spoils_its_instance_alone():
    def solve(entry, room, upper):
        return po.linear_program(([[entry, 1.0]], 0, room), (0, [upper, 1]))([2.0, 1.0])

    given = np.ones((3, 7))
    given[[0, 1, 2, 1, 2], range(1, 6)] = np.nan, np.nan, np.nan, -1, -1
    found = np.asarray(jax.vmap(solve)(*given))
    assert np.isnan(found[1:6]).all() and found[::6].tolist() == [[1, 0]] * 2


def test_other_limits_keep_the_model_and_the_basis(monkeypatch):
    monkeypatch.setenv("PERTURBOPT_NUM_THREADS", "1")
    calls = []
    for name in "_load", "_from_the_start":
        step = getattr(highs.Model, name)
        monkeypatch.setattr(highs.Model, name, lambda *a, f=step: calls.append(f.__name__) or f(*a))
    solve = jax.jit(jax.vmap(lambda room: po.linear_program(([1, 2], 0, room), (0, 1))([3.0, 1.0])))
    for rooms in np.linspace(1.1, 2.9, 64).reshape(2, 32):
        close(solve(rooms), np.c_[np.ones(32), (rooms - 1) / 2])
    assert calls.count("_load") == 1 and calls.count("_from_the_start") == 16


def test_near_scores_start_from_the_last_basis_and_give_what_they_would_alone(monkeypatch):
    starts, start = [], highs.Model._from_the_start
    monkeypatch.setattr(highs.Model, "_from_the_start", lambda *a: starts.append(1) or start(*a))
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
        (lambda: po.linear_program((A, np.inf, np.inf)), ValueError, "lb must not be inf"),
        (lambda: jax.jit(lambda k: po.linear_program(None, None, k))(1), TypeError, "be traced"),
        (lambda: po.linear_program((A, 0, 1), time_limit=0), ValueError, "must be positive"),
        (lambda: po.linear_program((A, 0, 1), time_limit="1"), TypeError, "number of seconds"),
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
