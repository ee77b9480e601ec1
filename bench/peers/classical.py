"""SciPy's SLSQP and Ipopt, with derivatives from JAX."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import epsmd_jax as ep

IPOPT_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def box_bounds(problem: ep.Problem, size: int) -> tuple[np.ndarray, np.ndarray]:
    box = problem.domain if isinstance(problem.domain, ep.Box) else ep.Box(None, None)
    return np.broadcast_to(box.lower, size), np.broadcast_to(box.upper, size)


class Derivatives:
    """A problem's compiled functions. `noise` is added to each entry of the gradient."""

    def __init__(self, problem: ep.Problem, start: np.ndarray) -> None:
        def constraints(x):
            return jnp.concatenate([fn(x) for fn in (problem.eq, problem.ineq) if fn is not None])

        def lagrangian(x, weight, multipliers):
            return weight * problem.objective(x) + multipliers @ constraints(x)

        self.start, self.bounds = start, box_bounds(problem, start.size)
        self.num_eq = 0 if problem.eq is None else jax.eval_shape(problem.eq, start).size
        self.size = jax.eval_shape(constraints, start).size
        self.objective, self._gradient = (
            jax.jit(problem.objective),
            jax.jit(jax.grad(problem.objective)),
        )
        self.constraints, self.jacobian = jax.jit(constraints), jax.jit(jax.jacfwd(constraints))
        self.hessian = jax.jit(jax.hessian(lagrangian))

    def gradient(self, x, noise, random):
        return np.asarray(self._gradient(x)) + noise * random.standard_normal(x.shape)


def slsqp(d: Derivatives, noise: float, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: -np.array(d.constraints(x))[rows],
            "jac": lambda x, rows=rows: -np.array(d.jacobian(x))[rows],
        }
        for kind, rows in (("eq", range(d.num_eq)), ("ineq", range(d.num_eq, d.size)))
        if rows
    ]
    return scipy.optimize.minimize(
        lambda x: float(d.objective(x)),
        d.start,
        jac=lambda x: d.gradient(x, noise, random),
        bounds=scipy.optimize.Bounds(*d.bounds),
        constraints=constraints,
        method="SLSQP",
        options={"maxiter": 1000, "ftol": 1e-10},
    ).x


class _Callback(casadi.Callback):
    def __init__(self, name, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, index):
        return casadi.Sparsity.dense(self.inputs[index])

    def get_sparsity_out(self, index):
        return self.outputs[index]

    def eval(self, arguments):
        values = self.function(*(np.array(argument).ravel() for argument in arguments))
        pairs = zip(values, self.outputs, strict=True)
        return [casadi.project(casadi.DM(np.array(value)), shape) for value, shape in pairs]


def ipopt(d: Derivatives, noise: float, seed: int) -> np.ndarray:
    """With the exact Hessian. Under noise it never stops by itself, so it gets 50 iterations."""
    random, n, m, dense = np.random.default_rng(seed), d.start.size, d.size, casadi.Sparsity.dense
    values = _Callback(
        "values", lambda x: (d.objective(x), d.constraints(x)), [n], [dense(1), dense(m)]
    )
    derivatives = {
        "grad_f": _Callback(
            "grad_f",
            lambda x, _: (d.objective(x), d.gradient(x, noise, random)),
            [n, 0],
            [dense(1), dense(n)],
        ),
        "jac_g": _Callback(
            "jac_g", lambda x, _: (d.constraints(x), d.jacobian(x)), [n, 0], [dense(m), dense(m, n)]
        ),
        "hess_lag": _Callback(
            "hess_lag",
            lambda x, _, w, lam: (d.hessian(x, w[0], lam),),
            [n, 0, 1, m],
            [casadi.Sparsity.upper(n)],
        ),
    }
    x = casadi.MX.sym("x", n)
    objective, constraints = values(x)
    options = {
        "ipopt.max_iter": 50 if noise else 1000,
        "ipopt.bound_relax_factor": 0,
        "ipopt.constr_viol_tol": 1e-7,
    }
    options |= {"no_nlp_grad": True, "calc_lam_p": False, "show_eval_warnings": False}
    solver = casadi.nlpsol(
        "ipopt",
        "ipopt",
        {"x": x, "f": objective, "g": constraints},
        IPOPT_QUIET | options | derivatives,
    )
    lowest = np.where(np.arange(m) < d.num_eq, 0, -np.inf)
    return np.array(
        solver(x0=d.start, lbx=d.bounds[0], ubx=d.bounds[1], lbg=lowest, ubg=0)["x"]
    ).ravel()
