"""The subproblem, the step-size rules, the penalty rule and the stopping test, each alone."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epsmd_jax as ep
from epsmd_jax._src.backends.jaxprs import share_subexpressions
from epsmd_jax._src.feasibility.linearization import Linearization
from epsmd_jax._src.newton.projected import penalty_rule, step_size, stopping
from epsmd_jax._src.newton.projected.newton import newton_correction
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.verdict import kkt

YES, NO, ONES = jnp.asarray(True), jnp.asarray(False), jnp.ones(2)


@functools.partial(jax.jit, static_argnums=0)
def solve_subproblem(matrix_free, rows, values, gradient, penalty):
    x, layout = jnp.zeros(4), Layout.of(jnp.zeros(2), jnp.zeros(5))
    here = Linearization.at(lambda z: values + rows @ z, layout, x, jnp.ones(4), None, matrix_free)
    subproblem = here.subproblem(ep.Box(-0.5, 0.5), jnp.ones(7), jnp.full(4, 0.7), penalty)
    return subproblem.solve(gradient, jnp.zeros(7))


@pytest.mark.parametrize("matrix_free", [False, True])
@given(
    seed=st.integers(0, 10**6),
    penalty=st.sampled_from([0.1, 3.0, 100.0]),
    spread=st.sampled_from([0.0, 0.1, 1.0]),
)
@pytest.mark.slow
def test_subproblem_closes_the_duality_gap(matrix_free, seed, penalty, spread):
    random = np.random.default_rng(seed)
    rows, values, gradient = (
        random.normal(size=(7, 4)) / 2,
        spread * random.normal(size=7),
        random.normal(size=4),
    )
    solution = solve_subproblem(matrix_free, rows, values, gradient, penalty)
    z, multipliers = np.array(solution.x), np.array(solution.multipliers)
    linearized = values + rows @ z
    violation = np.r_[linearized[:2], np.maximum(linearized[2:], 0)]
    assert np.linalg.norm(multipliers) <= penalty * (1 + 1e-12)
    assert multipliers[2:].min() >= 0
    assert_allclose(z, np.clip(-0.7 * (gradient + rows.T @ multipliers), -0.5, 0.5), atol=1e-9)
    assert penalty * np.linalg.norm(violation) - multipliers @ linearized <= 1e-6 * penalty


def correct(curvatures, radius):
    return newton_correction(
        lambda d: curvatures * d, lambda d: d, lambda d: d, ONES, ONES, jnp.asarray(radius), 1e-10
    )


def test_newton_correction_solves_a_convex_model_and_stops_at_the_radius_on_a_concave_one():
    assert_allclose(-correct(jnp.array([4.0, 0.01]), 1e3).gradient_shift, [0.25, 100])
    concave = correct(jnp.array([4.0, -1.0]), 5.0)
    assert concave.concave
    assert_allclose(concave.length, 5)


@pytest.mark.parametrize(
    ("curvature", "accepted", "factor"),
    [(0.5, True, 2), (8.0, True, 1 / 8), (0.0, True, 4), (0.5, False, 1 / 4)],
)
def test_step_size_follows_curvature_and_falls_after_a_refusal(curvature, accepted, factor):
    move = 0.01 * ONES
    subproblem = types.SimpleNamespace(domain=ep.Reals(), x=0 * ONES, metric=ONES, x_scales=ONES)
    step = types.SimpleNamespace(
        subproblem=subproblem,
        solution=types.SimpleNamespace(x=move),
        move=move,
        bent_move=curvature * move,
        shift=jnp.zeros(()),
    )
    assert_allclose(step_size.growth(step, accepted, True), factor)


def test_penalty_rises_on_a_stall_jumps_on_a_stray_and_sinks_to_the_demand():
    weights = penalty_rule.Weights(jnp.asarray(100.0), jnp.asarray(1.0), ONES)

    def adapt(stalled=NO, straying=NO, demand=50.0, force=1.0):
        return penalty_rule.adapt(
            weights,
            stalled=stalled,
            straying=straying,
            demand=demand,
            force=force,
            combinatorial=False,
        ).penalty

    assert adapt() == 100
    assert adapt(stalled=YES) == 300
    assert adapt(straying=YES, force=1e4) == 1e4
    assert adapt(demand=5.0) == 50


def test_rescaling_keeps_the_penalty_in_the_users_units():
    weights = penalty_rule.Weights(jnp.asarray(6.0), jnp.asarray(1.0), 2 * ONES)
    rescaled = penalty_rule.rescale(weights, 50 * ONES, ONES, jnp.asarray(1.0), False)
    assert_allclose(rescaled.scales, 50)
    assert_allclose(rescaled.in_user_units, 3)


def verdicts(steps, **facts):
    counters, seen = stopping.Counters.start(), []
    for _ in range(steps):
        counters, verdict = stopping.review(
            counters, **{name: jnp.asarray(f) for name, f in facts.items()}
        )
        seen.append(ep.Status(int(verdict)).name)
    return seen


def test_stopping_needs_a_failed_probe_and_short_steps_prove_nothing():
    assert verdicts(1, feasible=True, probe_failed=True, concave=False, progressed=False) == [
        "CONVERGED"
    ]
    assert (
        verdicts(2, feasible=True, probe_failed=True, concave=True, progressed=False)
        == ["RUNNING"] * 2
    )
    assert verdicts(1, feasible=False, probe_failed=True, concave=False, progressed=False) == [
        "INFEASIBLE"
    ]
    assert set(
        verdicts(60, feasible=True, probe_failed=False, concave=False, progressed=False)
    ) == {"RUNNING", "STALLED"}


def test_stationarity_ignores_what_the_domain_blocks():
    def passes(gradient):
        x = jnp.array([0.0, 0.5])
        return kkt.is_stationary(ep.Box(0, 1), x, jnp.array(gradient), ONES, ONES / 100, None)

    assert passes([7.0, 0.0])
    assert not passes([-7.0, 0.0])


def test_shared_work_is_differentiated_once_and_unlike_work_is_kept_apart():
    data = jnp.arange(6.0).reshape(3, 2)

    def both(w):
        return jnp.sum(jnp.tanh(data @ w + 1)) + jnp.sum(jnp.tanh(data @ w + 2) ** 2)

    gradient = jax.grad(share_subexpressions(both, ONES))
    assert str(jax.make_jaxpr(gradient)(ONES)).count("dot_general") == 2
    assert_allclose(gradient(-ONES / 5), jax.grad(both)(-ONES / 5))
