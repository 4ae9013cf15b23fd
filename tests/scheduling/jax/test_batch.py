import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduling import (
    InputError,
    Instance,
    features,
    generate,
    load_model,
    local_search,
    pad,
    rdi,
    solve,
    solve_batch,
)
from tests.scheduling import plain
from tests.scheduling.jax.forms import in_lockstep


def four(*instances):
    """Every batch here has one shape, so that it compiles once."""
    return pad([*instances, *[generate(5)] * (4 - len(instances))], size=48)


def check_against_solve(instances, method="imlh", model=None):
    found = solve_batch(four(*instances), method, model)
    for row, instance in enumerate(instances):
        expected = solve(instance, method, model)
        assert found.order[row].tolist() == [*expected.order, *range(len(instance), 48)]
        total = float(found.total_completion_time[row])
        assert total == pytest.approx(expected.total_completion_time, rel=1e-6)
        assert not found.is_exact[row] or total == expected.total_completion_time
    return found


@settings(max_examples=60)
@given(st.lists(plain.jobs(most=14), min_size=4, max_size=4))
def test_a_batch_has_the_schedules_of_solve_with_ties_and_zeros(jobs):
    assert check_against_solve([Instance(p, r) for p, r in jobs]).is_exact.all()


@pytest.mark.parametrize("method, model", [("imlh", "linear"), ("pmlh", "published")])
def test_a_batch_has_the_schedules_of_solve_on_mixed_sizes(method, model):
    for rho in 0.2, 0.8, 2.0:
        check_against_solve([generate(n, rho) for n in (48, 30, 7, 41)], method, model)


def test_large_and_fractional_times_keep_their_schedule_and_flag_a_rounded_total():
    p, r = generate(45, 0.6).processing_times, generate(45, 0.6).release_times
    instances = [Instance(p, r), Instance(p * 999_983, r * 999_983 + 1), Instance(p / 10, r / 10)]
    assert check_against_solve(instances).is_exact[:3].tolist() == [True, False, False]


@pytest.mark.parametrize("p, r", [([1], [2**31]), ([1, np.pi], [0, np.e])])
def test_times_beyond_int32_are_refused_unless_x64_is_on(p, r):
    with pytest.raises(InputError, match=r"instances\[1\].*int32"):
        pad([generate(3), Instance(p, r)])
    with jax.enable_x64(True):
        batch = pad([Instance(p, r)])
        assert (batch.release_times * batch.unit)[0, len(r) - 1] == pytest.approx(r[-1], rel=1e-14)


def test_a_step_can_trace_the_weights_and_needs_no_callback():
    instances, theta = [generate(40, 0.5, seed) for seed in range(4)], load_model("linear").theta
    step = jax.jit(lambda batch, theta: solve_batch(batch, "pmlh", theta=theta))
    batch = four(*instances)
    assert "callback" not in step.lower(batch, theta).as_text()
    totals = step(batch, theta).total_completion_time
    assert totals.tolist() == [solve(jobs, "pmlh").total_completion_time for jobs in instances]
    assert (step(batch, -theta).total_completion_time > totals).all()
    assert jnp.isnan(step(batch, theta * np.nan).total_completion_time).all()
    negative = batch._replace(release_times=batch.release_times.at[2, 0].set(-1))
    assert jnp.isnan(step(negative, theta).total_completion_time).tolist() == [0, 0, 1, 0]


def test_sizes_up_to_500_share_a_few_shapes():
    sizes = {n: pad([generate(n)]).mask.shape[1] for n in range(1, 500, 7)}
    assert len(set(sizes.values())) <= 11
    assert all(n <= size <= max(16, 1.5 * n) for n, size in sizes.items())


def test_a_batch_follows_a_model_that_breaks_ties_by_release():
    shipped = load_model("linear")
    model = type(shipped)(shipped.theta, shipped.noise_scale, True, ties_by_release=True)
    rng = np.random.default_rng(0)
    tied = [Instance(rng.integers(1, 4, n), rng.integers(0, n, n)) for n in (48, 30, 7, 41)]
    check_against_solve(tied, "pmlh", model)


def test_equal_jobs_tie_by_row_for_a_model_that_ignores_ranks():
    rng = np.random.default_rng(0)
    for _ in range(10):
        theta = np.pad(rng.normal(size=11), (3, 13))
        model = type(load_model("linear"))(theta, np.ones(27), True)
        tied = [Instance(*rng.integers(1, 3, (2, n))) for n in (48, 30, 7, 41)]
        found = check_against_solve(tied, "pmlh", model)
        scores = (features(tied[0], model) * theta).sum(1)
        assert np.argsort(scores, kind="stable").tolist() == found.order[0].tolist()


def test_weights_are_refused_unless_they_are_equal():
    with pytest.raises(InputError, match=r"instances\[1\] has weights.*solve_many"):
        pad([generate(3), generate(5, max_weight=9)])
    check_against_solve([Instance([9, 1], [0, 1], weights=[3, 3])])


def test_misuse_is_named():
    with pytest.raises(InputError, match="5 or more"):
        pad([generate(5)], size=4)
    with pytest.raises(InputError, match="make one with pad"):
        solve_batch([generate(5)])
    with pytest.raises(InputError, match="pmlh, imlh or itmlh"):
        solve_batch(four(), "exact")
    with pytest.raises(InputError, match=r"shape \(27,\)"):
        solve_batch(four(), theta=np.ones(3))
    for key in None, 0, jax.random.split(jax.random.key(0)):
        with pytest.raises(InputError, match="itmlh needs one random key"):
            solve_batch(four(), "itmlh", key=key)
    with pytest.raises(InputError, match="one shape"):
        solve_batch(four()._replace(mask=np.ones(48, bool)))


def itmlh_in_numpy(jobs, model, normal):
    p, r, orders = jobs.processing_times, jobs.release_times, {}
    thetas = np.vstack([model.theta, model.theta + normal * model.noise_scale])
    for scores in thetas @ features(jobs, model).T:
        start = local_search(p, r, np.argsort(scores, kind="stable"))
        if tuple(start) not in orders:
            orders[tuple(start)] = rdi(p, r, start, scores).tolist()
    return min(orders.values(), key=lambda order: plain.cost(p, r, order))


@pytest.mark.parametrize("form, sizes", [(jax.jit, (48, 41)), (in_lockstep, (12, 9))])
def test_itmlh_keeps_the_first_best_of_its_draws(form, sizes):
    model, gains = load_model("linear"), 0
    run = form(lambda batch, key: solve_batch(batch, "itmlh", key=key).order)
    for seed in 0, 1, 2, 15:  # With the last, it matters that a repeated order is skipped.
        instances, key = [generate(n, 0.6, seed) for n in sizes], jax.random.PRNGKey(0)
        normal = np.asarray(jax.random.normal(key, (150, 27)))
        for jobs, found in zip(instances, run(pad(instances, sizes[0]), key), strict=True):
            expected = itmlh_in_numpy(jobs, model, normal)
            assert found[: len(jobs)].tolist() == expected
            gains += (
                plain.cost(jobs.processing_times, jobs.release_times, expected)
                < solve(jobs, "imlh").cost
            )
    assert gains


def test_memory_is_linear_in_the_number_of_jobs():
    """In lockstep, which holds all instances at once, no array has a row for each pair of jobs."""
    export = jax.export.export(jax.jit(solve_batch), platforms=["cuda"])
    program = export(pad([generate(5)] * 2, size=1000)).mlir_module()
    shapes = re.findall(r"tensor<([\dx]+)x[a-z]", program)
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) == 2 * 1000 * 27


FRESH = """
import sys, jax, scheduling as s

def step(batch, key):
    def decode(p, r, mask, scores):
        order = s.local_search(p, r, s.spt(scores, mask), mask)
        return s.total_completion_time(p, r, s.rdi(p, r, order, scores, mask), mask)

    scores = s.features(batch, "linear") @ s.load_model("linear").theta
    return jax.vmap(decode)(*batch[:3], scores), s.solve_batch(batch, "itmlh", key=key)[1]

arguments = s.pad([s.Instance([9, 1], [0, 1])], size=2), jax.random.key(0)
exported = jax.export.export(jax.jit(step), platforms=["cpu", "cuda", "tpu"])(*arguments)
print(*exported.call(*arguments), "custom_call" in exported.mlir_module(), "numba" in sys.modules)
"""


def test_the_pipeline_exports_for_cuda_and_tpu_and_loads_no_numba():
    command = [sys.executable, "-c", FRESH]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.stdout == "[13.] [13.] False False\n", done.stderr
