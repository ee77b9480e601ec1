"""The constraints' values and first derivatives at one point."""

import dataclasses
from collections.abc import Callable

from jax import Array

from epsmd_jax._src.domains import Domain
from epsmd_jax._src.feasibility.subproblem import Subproblem
from epsmd_jax._src.linear.jacobian import Jacobian, factored, linearize
from epsmd_jax._src.linear.kkt_solver import KKTSolver
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.support import PyTree, Scalar, tree
from epsmd_jax._src.verdict import kkt


@dataclasses.dataclass(frozen=True)
class Linearization:
    layout: Layout
    x: PyTree
    x_scales: PyTree
    values: Array
    jacobian: Jacobian
    rows: kkt.Rows

    @classmethod
    def at(
        cls,
        constraints: Callable[[PyTree], Array],
        layout: Layout,
        x: PyTree,
        x_scales: PyTree,
        feasibility_tol: Scalar | None = None,
        matrix_free: bool | None = None,
        kkt_solver: KKTSolver | None = None,
    ) -> "Linearization":
        values, jacobian = (
            linearize(constraints, x, matrix_free)
            if kkt_solver is None
            else factored(kkt_solver, constraints, x)
        )
        rows = kkt.measure_rows(x, x_scales, values, jacobian, feasibility_tol)
        return cls(layout, x, x_scales, values, jacobian, rows)

    @property
    def feasible(self) -> Array:
        return tree.every(abs(self.layout.clip(self.values)) <= self.rows.tolerance)

    def subproblem(
        self, domain: Domain, scales: Array, metric: PyTree, penalty: Array
    ) -> Subproblem:
        """The subproblem in which each constraint is divided by its entry of `scales`."""
        return Subproblem(
            domain,
            self.layout,
            self.x,
            self.values / scales,
            self.jacobian.scaled(1 / scales),
            self.rows.round_off / scales,
            self.x_scales,
            metric,
            penalty,
        )
