"""Layers, losses and built solvers are plain values, and their facts pass through wrappers."""

import copy
import dataclasses
import inspect
import pickle
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perturbopt as po
from perturbopt._core.values import Value
from tests.perturbopt.support import KEY, close

SCORES, TRUTH, PRICES = np.array([[9.0, 0], [5, 4], [3, 0]])


def net_of(scores, prices):
    return po.argmax(scores - prices)


def price_of(y, prices):
    return -y @ prices


choose = po.with_objective(net_of, known=price_of)
POOL = po.Pool.of(choose, np.eye(2), 2)
ARGUMENTS = {
    "contrastive_loss": (POOL,),
    "ranking_loss": (POOL, "pairwise"),
    "expected_cost": (choose, jnp.sum, 7),
    "self_imitation_loss": (choose, jnp.sum, 7),
    "from_numpy": (np.sign,),
    "linear_program": (([[1, 1]], 0, 1),),
}
NAMES = [name for name in po.__all__ if isinstance(getattr(po, name), type) and name.islower()]


@pytest.mark.parametrize("name", NAMES)
def test_a_value_pickles_compares_prints_and_is_frozen(name):
    value = getattr(po, name)(*ARGUMENTS.get(name, (choose,)))
    again = pickle.loads(pickle.dumps(value))
    assert isinstance(value, Value) and type(again) is type(value) and repr(again) == repr(value)
    assert repr(value).startswith(f"{name}(") and " at 0x" not in repr(value).replace(
        repr(POOL), ""
    )
    if not hasattr(value, "pool"):  # Its arrays make a pool equal to itself alone.
        assert value == again == copy.deepcopy(value) and hash(value) == hash(again)
    with pytest.raises(dataclasses.FrozenInstanceError):
        value.solver = None


def test_every_factory_gives_a_value():
    functions = [getattr(po, name) for name in po.__all__]
    returns = [inspect.signature(f).return_annotation for f in functions if inspect.isfunction(f)]
    assert len(NAMES) > 15 and not [kind for kind in returns if "Callable" in str(kind)]


def test_a_copy_computes_the_same_and_any_argument_tells_values_apart():
    loss = po.spo_plus_loss(partial(choose, prices=PRICES))
    close(pickle.loads(pickle.dumps(loss))(SCORES, TRUTH), 14)
    layer = po.perturbed(po.ranks, 8, 2)
    assert layer == po.perturbed(po.ranks, num_samples=8, sigma=np.float32(2))
    others = [po.perturbed(po.argmax, 8, 2), po.perturbed(po.ranks, 8), po.imle(po.ranks, 8, 2)]
    assert len({layer, *others}) == 4
    assert repr(po.hinge_loss(partial(po.top_k, k=2))) == (
        "hinge_loss(solver=partial(top_k, k=2), margin=1.0)"
    )


def test_jit_takes_a_value_around_a_solver_that_cannot_be_hashed():
    @dataclasses.dataclass
    class Above:
        floor: np.ndarray

        def __call__(self, scores):
            return scores > self.floor

    layers = [po.blackbox(Above(np.array([floor, 0.0]))) for floor in (0, 10)]
    close([jax.jit(layer)(SCORES) for layer in layers], [np.array([1, 0]), np.zeros(2)])


@po.from_minimizer
@po.from_numpy
def cheapest(costs):
    """The least cost."""
    return costs == costs.min()


def test_a_decorated_solver_keeps_its_name_and_pickles_by_it(monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, type("Module", (), {"cheapest": cheapest}))
    assert (cheapest.__name__, cheapest.__doc__) == ("cheapest", "The least cost.")
    assert list(inspect.signature(cheapest).parameters) == ["costs"]
    assert pickle.loads(pickle.dumps(po.regret(cheapest))) == po.regret(cheapest)


def test_a_solver_decorated_in_a_notebook_reaches_another_process():
    code = (
        "import sys, cloudpickle, perturbopt as po\n"
        "@po.from_minimizer\n@po.from_numpy\ndef least(costs): return costs == costs.min()\n"
        "sys.stdout.buffer.write(cloudpickle.dumps(least))"
    )
    saved = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    close(pickle.loads(saved)(SCORES), np.array([1, 0]))


def by_name(prices, scores):
    return choose(scores=scores, prices=prices)


cheap = po.with_objective(lambda c, prices: po.argmax(-c - prices), known=lambda y, p: y @ p)
UNTOUCHED = {
    "lambda": lambda prices: lambda s: choose(s, prices),
    "derived": lambda prices: lambda s: choose(s, 2 * prices[: len(s)] / 2),
    "jit": lambda prices: jax.jit(lambda s: choose(s, prices)),
    "partial": lambda prices: partial(by_name, prices),
    "nested": lambda prices: lambda s: (lambda t: partial(choose, prices=prices)(t))(s),
    "pool": lambda prices: lambda s: POOL(s, prices),
    "in a pool": lambda prices: po.Pool.of(lambda s: choose(s, prices), np.eye(2), 2),
    "minimiser": lambda prices: po.from_minimizer(lambda c: cheap(c, prices)),
    "declared again": lambda prices: po.with_objective(lambda s: choose(s, prices), lambda y: y),
}


@pytest.mark.parametrize("wrap", UNTOUCHED.values(), ids=UNTOUCHED)
def test_an_objective_passes_through_a_wrapper_that_touches_neither_scores_nor_output(wrap):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        both = jax.value_and_grad(lambda prices: po.regret(wrap(prices))(SCORES, TRUTH))
        close(jax.jit(both)(PRICES), (2, np.array([1, -1])))  # Net, the items are worth 2 and 4.


compiled = jax.jit(choose)


@pytest.mark.parametrize(
    "solver",
    [
        lambda s: choose(2 * s, PRICES),
        lambda s: 1 - choose(s, PRICES),
        lambda s: choose(s, PRICES * s),
        lambda s: choose(s, s),
        lambda s: compiled(s, PRICES),
    ],
)
def test_any_other_wrapper_of_an_objective_warns_until_it_declares_its_own(solver):
    for _ in range(2):  # The second time, JAX has traced an inner `jit` already.
        with pytest.warns(UserWarning, match="that objective is lost"):
            jax.eval_shape(lambda: po.regret(solver)(SCORES, TRUTH))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jax.eval_shape(po.regret(po.with_objective(solver)), SCORES, TRUTH)
        jax.eval_shape(po.perturbed(solver), KEY, SCORES)


def test_rows_stay_independent_behind_a_lambda():
    def by_row(solver):
        return po.expected_cost(solver, lambda y: y.sum(-1), 8)(KEY, np.zeros((5, 6)))

    close(jax.jit(lambda: by_row(lambda s: po.top_k(s, 2)))(), 10)
    with pytest.raises(ValueError, match="hands on the scores and the output untouched"):
        jax.eval_shape(lambda: by_row(lambda s: po.top_k(s - s.mean(), 2)))


def test_looking_behind_a_wrapper_solves_nothing_and_needs_no_trace():
    solves = []
    counted = po.from_numpy(lambda scores: solves.append(1) or scores == scores.max())
    close(po.regret(lambda s: counted(s))(SCORES, TRUTH[::-1]), 1)
    assert len(solves) == 2
    close(po.regret(lambda s: np.eye(2)[np.argmax(np.asarray(s))])(SCORES, TRUTH[::-1]), 1)
