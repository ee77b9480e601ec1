"""One contract for every domain, and closed forms for each."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import rel_entr

import epsmd_jax as ep


class AtLeast(ep.Domain):
    def __init__(self, floor):
        self.floor = floor

    def project(self, x):
        return jnp.maximum(x, self.floor)


def on_simplex(x, total, axis=None):
    return x.min() >= 0 and np.allclose(x.sum(axis), total, atol=1e-5)


# Each domain of 3 × 3 arrays, with an independent test of membership.
DOMAINS = {
    "reals": (ep.Reals(), lambda x: np.isfinite(x).all()),
    "box": (ep.Box(-1, [0.0, 1.0, 2.0]), lambda x: (x >= -1).all() and (x <= [0, 1, 2]).all()),
    "ball": (ep.Ball(2.0, center=1.0), lambda x: np.linalg.norm(x - 1) <= 2 + 1e-5),
    "l1": (ep.L1Ball(2.0), lambda x: np.abs(x).sum() <= 2 + 1e-5),
    "entropy": (ep.Simplex(2.0), lambda x: on_simplex(x, 2)),
    "columns": (ep.Simplex(axis=0), lambda x: on_simplex(x, 1, 0)),
    "euclidean": (ep.Simplex(geometry="euclidean"), lambda x: on_simplex(x, 1)),
    "spectrahedron": (
        ep.Spectrahedron(2.0),
        lambda x: np.allclose(x, x.T) and on_simplex(np.linalg.eigvalsh(x) + 1e-6, 2),
    ),
    "projection": (
        ep.Projection(optax.projections.projection_non_negative),
        lambda x: x.min() >= 0,
    ),
    "custom": (AtLeast(0.5), lambda x: x.min() >= 0.5),
}
every_domain = pytest.mark.parametrize(("domain", "contains"), DOMAINS.values(), ids=DOMAINS)
points = arrays(float, (3, 3), elements=st.floats(-5, 5, width=32, allow_subnormal=False))
project = jax.jit(lambda domain, x: domain.project(x))
mirror = jax.jit(lambda domain, y: domain.mirror(y))
coupling = jax.jit(ep.fenchel_coupling)


@every_domain
@given(y=points, other=points)
def test_projection_is_the_nearest_point(domain, contains, y, other):
    image, member = np.array(project(domain, y)), np.array(project(domain, other))
    assert contains(image)
    assert np.vdot(y - image, member - image) <= 1e-9


@every_domain
@given(y=points, other=points)
def test_coupling_obeys_inequality_32(domain, contains, y, other):
    image, member = np.array(mirror(domain, y)), np.array(project(domain, other))
    assert contains(image)
    # Every regulariser here is at least ½-strongly convex.
    assert coupling(domain, member, y) >= np.sum((image - member) ** 2) / 4 - 1e-9


@every_domain
def test_step_keeps_the_dtype_and_to_dual_inverts_mirror(domain, contains, dtype):
    y = jnp.asarray(np.random.default_rng(0).normal(size=(3, 3)), dtype)
    x, y_next = jax.jit(ep.mirror_step)(domain, y, y, 0.25)
    assert x.dtype == y_next.dtype == dtype
    assert contains(np.array(x))
    assert_allclose(y_next, 0.75 * y, rtol=1e-6)
    assert_allclose(mirror(domain, domain.to_dual(x)), x, atol=1e-5)


@every_domain
def test_mirror_slope_matches_differences(domain, contains):
    y, direction = np.random.default_rng(1).normal(size=(2, 3, 3))
    slope = jax.jit(lambda y, d: jax.jvp(domain.mirror, (y,), (d,))[1])(y, direction)
    ahead, behind = (mirror(domain, y + t * direction) for t in (1e-6, -1e-6))
    assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-7)
    reverse = jax.jit(jax.grad(lambda y: jnp.sum(direction * domain.mirror(y))))(y)
    assert_allclose(np.sum(reverse * direction), np.sum(slope * direction), atol=1e-9)


def test_entropy_step_is_exponentiated_gradient():
    x, grad = np.array([0.2, 0.3, 0.5]), np.array([1.0, -2.0, 0.5])
    expected = x * np.exp(-0.3 * grad)
    assert_allclose(
        ep.mirror_step(ep.Simplex(), np.log(x), grad, 0.3)[0], expected / expected.sum()
    )


def test_entropy_coupling_is_the_kl_divergence():
    x, other = np.array([0.0, 0.4, 0.6]), np.array([0.5, 0.25, 0.25])
    assert_allclose(ep.fenchel_coupling(ep.Simplex(), x, np.log(other)), rel_entr(x, other).sum())


def test_matrix_entropy_is_the_normalised_exponential_even_at_repeated_eigenvalues():
    y = np.array([[1.0, 0.5], [0.5, -1.0]])
    assert_allclose(ep.Spectrahedron().mirror(y), expm(y) / np.trace(expm(y)))
    assert_allclose(jax.jvp(ep.Spectrahedron().mirror, (0 * y,), (y,))[1], y / 2, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 5, 13, 24, 200])
def test_simplex_and_l1_projections_match_optax(size):
    x = jnp.asarray(np.random.default_rng(size).normal(size=size))

    @jax.jit
    def both(x):
        theirs = optax.projections.projection_simplex, optax.projections.projection_l1_ball
        ours = ep.Simplex(3.0).project(x), ep.L1Ball(2.0).project(x)
        return ours, (theirs[0](x, 3.0), theirs[1](x, 2.0))

    assert_allclose(*both(x), atol=1e-12)


def test_a_ball_spans_the_pytree_and_a_prefix_splits_it():
    x = {"a": (6.0, 8.0), "b": jnp.array([3.0, -1.0])}
    image, _ = ep.mirror_step({"a": ep.Ball(5.0), "b": ep.Box(0, None)}, x, x, 0.0)
    assert_allclose(image["a"], [3, 4])
    assert_allclose(image["b"], [3, 0])


def test_ball_survives_zero_and_overflow_in_float32():
    assert_allclose(ep.Ball(5.0).project(jnp.array([3e30, 4e30], jnp.float32)), [3, 4], rtol=1e-6)
    assert_allclose(jax.jacobian(ep.Ball(1.0).project)(jnp.zeros(2)), np.eye(2))
    assert_allclose(ep.L1Ball(0.0).project(jnp.ones(2)), 0)


def test_a_users_domain_is_batched_over_its_numbers():
    images = jax.vmap(lambda domain: domain.mirror(jnp.array(1.5)))(AtLeast(jnp.array([1.0, 2.0])))
    assert images.tolist() == [1.5, 2.0]
