"""SciPy's SLSQP, with derivatives from JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import epsmd_jax as ep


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
