"""The mirror step and the Fenchel coupling."""

import jax
from jax import Array

from epsmd_jax._src.domains.base import Domain, as_floats
from epsmd_jax._src.domains.product import as_domain
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.tree import PyTree, Scalar


def mirror_descent(
    domain: Domain, y: PyTree, grad: PyTree, step_size: Scalar
) -> tuple[PyTree, PyTree]:
    """The core of `mirror_step`."""
    y_next = tree.add_scaled(y, -step_size, tree.cast_like(grad, y))
    return domain.mirror(y_next), y_next


def mirror_step(
    domain: PyTree, y: PyTree, grad: PyTree, step_size: Scalar
) -> tuple[PyTree, PyTree]:
    """One step of mirror descent (equations 27 and 28).

        y⁺ = y − γ·G,    x⁺ = mirror(y⁺)

    Args:
        domain: A domain, or a pytree prefix of domains.
        y: The dual point; `domain.to_dual(x)` gives one for a point `x`.
        grad: G, shaped like `y`.
        step_size: γ.

    Returns:
        `(x⁺, y⁺)`.

    >>> x, y = ep.mirror_step(ep.Box(0.0, 1.0), jnp.array([0.5]), jnp.array([2.0]), 0.5)
    >>> print(x, y)
    [0.] [-0.5]
    """
    y, grad = as_floats(checks.lists_to_arrays((y, grad)))
    return mirror_descent(as_domain(domain), y, grad, step_size)


def fenchel_coupling(domain: PyTree, x: PyTree, y: PyTree) -> Array:
    """How far the dual point `y` is from the point `x` of X (definition 9).

        F(x, y) = h(x) + h*(y) − ⟨y, x⟩

    It is half the squared distance on `Reals()`, and the Kullback–Leibler divergence from
    `mirror(y)` on the entropic simplex.

    >>> print(ep.fenchel_coupling(ep.Reals(), jnp.array([3.0]), jnp.array([1.0])))
    2.0
    """
    domain = as_domain(domain)
    x, y = checks.as_point((x, y))
    # The image maximises the conjugate's objective, so its own change has no first-order effect.
    image = jax.lax.stop_gradient(domain.mirror(y))
    return domain.regularizer(x) - domain.regularizer(image) + tree.vdot(y, tree.sub(image, x))
