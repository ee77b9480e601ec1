"""Ipopt through CasADi, with derivatives compiled by JAX."""

from collections.abc import Callable

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench.peers.classical import Derivatives, box_bounds

IPOPT_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_STRICT = {"ipopt.bound_relax_factor": 0, "ipopt.constr_viol_tol": 1e-7}
_DENSE = casadi.Sparsity.dense


class _Callback(casadi.Callback):
    """Reads and writes Ipopt's own buffers, so that the bridge costs next to nothing."""

    def __init__(self, name: str, function: Callable, inputs: list[int], outputs: list) -> None:
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, index):
        return _DENSE(self.inputs[index])

    def get_sparsity_out(self, index):
        return self.outputs[index]

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, arguments, results):
        values = self.function(*(np.frombuffer(a or b"") for a in arguments))
        for value, result in zip(values, results, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = np.ravel(value)
        return 0


def _solver(
    size: int,
    rows: int,
    values: Callable,
    gradient: Callable,
    jacobian: tuple[Callable, casadi.Sparsity],
    hessian: tuple[Callable, casadi.Sparsity] | None,
    options: dict,
) -> Callable:
    """`gradient` and `jacobian` give the values too. A matrix comes as its entries, by columns."""
    callback = _Callback("values", values, [size], [_DENSE(1), _DENSE(rows)])
    functions = {
        "grad_f": (lambda x, _: gradient(x), [size, 0], [_DENSE(1), _DENSE(size)]),
        "jac_g": (lambda x, _: jacobian[0](x), [size, 0], [_DENSE(rows), jacobian[1]]),
    }
    if hessian is not None:
        functions["hess_lag"] = (
            lambda x, _, *weights: (hessian[0](x, *weights),),
            [size, 0, 1, rows],
            [hessian[1]],
        )
    derivatives = {name: _Callback(name, *parts) for name, parts in functions.items()}
    x = casadi.MX.sym("x", size)
    model = dict(zip("xfg", (x, *callback(x)), strict=True))
    options = options | {"no_nlp_grad": True, "calc_lam_p": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("ipopt", "ipopt", model, IPOPT_QUIET | options | derivatives)

    # The callbacks must live as long as the solver.
    def solve(start, bounds, num_eq: int, _kept=(callback, derivatives)) -> np.ndarray:
        lowest = np.where(np.arange(rows) < num_eq, 0, -np.inf)
        return solver(x0=start, lbx=bounds[0], ubx=bounds[1], lbg=lowest, ubg=0)["x"].full().ravel()

    return solve


def with_dense_derivatives(d: Derivatives, noise: float, seed: int) -> np.ndarray:
    """With the exact Hessian. Under noise it never stops by itself, so it gets 50 iterations."""
    random, size = np.random.default_rng(seed), d.start.size
    triangle = np.tril_indices(size)
    solve = _solver(
        size,
        d.size,
        lambda x: (d.objective(x), d.constraints(x)),
        lambda x: (d.objective(x), d.gradient(x, noise, random)),
        (lambda x: (d.constraints(x), np.asarray(d.jacobian(x)).T), _DENSE(d.size, size)),
        (lambda x, w, y: np.asarray(d.hessian(x, w[0], y))[triangle], casadi.Sparsity.upper(size)),
        _STRICT | {"ipopt.max_iter": 50 if noise else 1000},
    )
    return solve(d.start, d.bounds, d.num_eq)


def _by_columns(pattern, keep: np.ndarray) -> tuple[casadi.Sparsity, np.ndarray]:
    order = np.lexsort((pattern.rows, pattern.cols))
    order = order[keep[order]]
    rows, columns = pattern.rows[order].tolist(), pattern.cols[order].tolist()
    return casadi.Sparsity.triplet(*pattern.shape, rows, columns), order


def with_sparse_derivatives(problem: ep.Problem, start: np.ndarray, seconds: float) -> Callable:
    """A function that solves the problem, with the exact sparse Jacobian and Hessian."""
    import asdex

    def constraints(x):
        return jnp.concatenate([fn(x) for fn in (problem.eq, problem.ineq) if fn is not None])

    def lagrangian(x, weight, multipliers):
        return weight[0] * problem.objective(x) + multipliers @ constraints(x)

    size, rows = start.size, constraints(start).size
    first = asdex.jacobian_coloring(_folded(constraints), start)
    second = asdex.hessian_coloring(_folded(lagrangian), start, np.ones(1), np.ones(rows))
    jacobian, hessian = (
        asdex.jacobian_from_coloring(constraints, first),
        asdex.hessian_from_coloring(lagrangian, second),
    )
    jacobian_shape, jacobian_order = _by_columns(first.sparsity, first.sparsity.rows >= 0)
    hessian_shape, hessian_order = _by_columns(
        second.sparsity, second.sparsity.rows <= second.sparsity.cols
    )
    solve = _solver(
        size,
        rows,
        jax.jit(lambda x: (problem.objective(x), constraints(x))),
        jax.jit(jax.value_and_grad(problem.objective)),
        (jax.jit(lambda x: (constraints(x), jacobian(x).data[jacobian_order])), jacobian_shape),
        (jax.jit(lambda *inputs: hessian(*inputs).data[hessian_order]), hessian_shape),
        _STRICT | {"ipopt.max_wall_time": seconds},
    )
    bounds, num_eq = box_bounds(problem, size), problem.eq(start).size if problem.eq else 0
    return lambda: solve(start, bounds, num_eq)


def _folded(function: Callable) -> Callable:
    """Works out indices while tracing: asdex takes an unknown one to reach everything."""

    def folded(*inputs):
        with jax.ensure_compile_time_eval():
            return function(*inputs)

    return folded


def limited_memory(
    objective: Callable, row: Callable, slope: Callable, start: np.ndarray, bounds, tolerance: float
) -> np.ndarray:
    """For one inequality. `objective` gives a value and a gradient."""
    options = {
        "ipopt.hessian_approximation": "limited-memory",
        "ipopt.tol": max(tolerance, 1e-9),
        "ipopt.max_iter": 300,
    }
    jacobian = (lambda x: (row(x), slope(x))), _DENSE(1, start.size)
    solve = _solver(
        start.size, 1, lambda x: (objective(x)[0], row(x)), objective, jacobian, None, options
    )
    return solve(start, bounds, 0)
