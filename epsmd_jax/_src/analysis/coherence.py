"""A sampling search for a point that breaks variational coherence."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from epsmd_jax._src.analysis.finding import Finding
from epsmd_jax._src.core.kernels import beta_requirement
from epsmd_jax._src.domains import Domain
from epsmd_jax._src.interfaces.kernels import directional_derivative, penalty_value
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem, require_problem
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.support import PyTree, checks, tree

_EXPECTATION_SAMPLES = 256
_NEIGHBOURHOOD = 1e-2
_FAR = 1e6


def check_coherence(
    problem: Problem,
    minimizer: PyTree,
    penalty: float,
    *,
    key: Array,
    args: Any = (),
    beta: float = 2.0,
    other_minimizers: Sequence[PyTree] = (),
    weak: bool = False,
    radius: float | None = None,
    num_points: int = 4096,
) -> Finding:
    """Looks for a point of X from which `P_p` does not descend towards a minimiser.

    The paper's convergence theorems assume that there is none (definition 8). The weak form
    (definition 14) asks it of one minimiser everywhere, and of the others only nearby. The witness
    is that point. An `Expectation` is averaged over 256 fixed samples.

    Args:
        problem: The problem.
        minimizer: A global minimiser of `P_p`, such as a result's `x`.
        penalty: p.
        key: Draws the points.
        args: Passed on to the functions.
        beta: The norm's order.
        other_minimizers: Further global minimisers, if there are several.
        weak: Whether to check definition 14.
        radius: How far from a minimiser to look. By default, across a bounded domain, and ten
            times the minimiser's size in any other.
        num_points: How many points to try for each minimiser.

    >>> wells = ep.Problem(lambda x: (x**2 - 1) ** 2)
    >>> ep.diagnostics.check_coherence(wells, 1.0, 1.0, key=jax.random.key(0)).violated
    True
    """
    require_problem(problem)
    checks.enforce([checks.non_negative("penalty", penalty), beta_requirement(beta)])
    checks.enforce([] if radius is None else [checks.positive("radius", radius)])
    minimizers = [checks.as_point(point, "minimizer") for point in (minimizer, *other_minimizers)]
    model = Model(problem, checks.as_args(args), minimizers[0])
    sample_key, point_key = jax.random.split(checks.as_key(key))
    keys = jax.random.split(point_key, checks.require_count("num_points", num_points, 1))
    population, num_eq = Population(model, sample_key, _EXPECTATION_SAMPLES), model.layout.num_eq
    fixed = Problem(
        population.objective,
        eq=lambda x: population.constraints(x)[:num_eq],
        ineq=lambda x: population.constraints(x)[num_eq:],
    )

    @jax.jit
    def search(target: PyTree, reach: Array) -> tuple[PyTree, Array, Array, Array]:
        lowest = penalty_value(fixed, target, penalty, beta=beta)

        def examine(key: Array) -> tuple[PyTree, Array, Array]:
            x = _draw_point(model.domain, target, reach, key)
            slope = directional_derivative(fixed, x, tree.sub(target, x), penalty, beta=beta)
            return x, slope, penalty_value(fixed, x, penalty, beta=beta) - lowest

        points, slopes, gaps = jax.lax.map(examine, keys, batch_size=64)
        noise = tree.eps(target) ** 0.5 * (
            jnp.nanmedian(jnp.abs(gaps)) + tree.eps(target) ** 0.25 * jnp.abs(lowest)
        )
        broken = (slopes > noise) | ((slopes >= 0) & (gaps > noise))
        worst = jnp.argmax(jnp.where(broken, slopes, -jnp.inf))
        worst = jnp.where(jnp.any(gaps < -noise), jnp.nanargmin(gaps), worst)
        found = jnp.where(gaps[worst] < -noise, -1, broken[worst].astype(int))
        witness = jax.tree.map(lambda leaf: leaf[worst], points)
        return witness, slopes[worst], found, jnp.isfinite(slopes).sum()

    def finding(target: PyTree, share: float) -> Finding:
        reach = _extent(model.domain, target) if radius is None else jnp.asarray(radius)
        point, slope, found, tried = search(target, (share * reach).astype(model.dtype))
        if not tried:
            raise ValueError(
                "`P_p` or its slope was not finite at any point tried; check `minimizer`."
            )
        if found < 0:
            reason = "P_p is lower at the witness: a wrong minimiser, or the penalty is too small."
            return Finding(True, point, reason)
        if found:
            reason = f"Not coherent: at the witness, P_p has slope {slope:.3g} towards a minimiser."
            return Finding(True, point, reason)
        return Finding(
            False, None, f"None of {tried} points breaks coherence. Finding none is no proof."
        )

    findings = [finding(target, 1.0) for target in minimizers]
    if weak:
        findings = [min(findings, key=lambda f: f.violated)]
        findings += [finding(target, _NEIGHBOURHOOD) for target in minimizers]
    return max(findings, key=lambda f: f.violated)


def _extent(domain: Domain, x: PyTree) -> Array:
    size = tree.max_abs(domain._x_scales(x))
    corners = [
        domain.project(tree.add_scaled(x, sign * _FAR * size, tree.scatter(x, 0)))
        for sign in (1, -1)
    ]
    span = tree.max_abs(tree.sub(*corners))
    return jnp.where(span < 0.1 * _FAR * size, span, 10 * size)


def _draw_point(domain: Domain, center: PyTree, reach: Array, key: Array) -> PyTree:
    """Half the points spread over the whole reach, and half crowd towards the centre."""
    direction_key, length_key = jax.random.split(key)
    offset = optax.tree.random_like(
        direction_key, center, lambda k, s, d: jax.random.uniform(k, s, d, -1, 1)
    )
    length = reach * 10 ** jnp.minimum(jax.random.uniform(length_key, minval=-2, maxval=2), 0)
    return domain.project(tree.add_scaled(center, length, offset))
