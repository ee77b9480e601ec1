"""An exact objective near one point."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.linear.curvature import hessian, lagrangian
from epsmd_jax._src.linear.jacobian import TreeOperator
from epsmd_jax._src.newton.approximation.sample_average import Evaluate
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.support import PyTree, tree
from epsmd_jax._src.verdict import kkt


class LocalObjective(NamedTuple):
    value: Array
    gradient: PyTree
    hessian: TreeOperator  # Of the Lagrangian.
    curvature: kkt.Curvature
    force: Array  # The gradient's length, in units of the domain's sizes.
    stiffness: Array  # The curvature, likewise.
    terms: Array  # The size of what the objective adds up.

    @classmethod
    def at(
        cls, model: Model, evaluate: Evaluate, x: PyTree, multipliers: Array, x_scales: PyTree
    ) -> Self:
        value, gradient = jax.value_and_grad(lambda z: evaluate(z)[0])(x)
        product = hessian(lagrangian(evaluate, multipliers), x, model.domain)
        curvature = kkt.probe_curvature(product, model.domain, x, x_scales)
        force = tree.norm(tree.mul(gradient, x_scales))
        stiffness = tree.max_abs(tree.mul(curvature.over_x_scales, x_scales))
        terms = jnp.abs(value) + tree.total(jax.tree.map(jnp.abs, tree.mul(gradient, x)))
        return cls(value, gradient, product, curvature, force, stiffness, terms)
