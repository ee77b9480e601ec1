"""Exact problems whose minimum lies on a kink, each with an optimum from cvxpy or a closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep


class Kinked(NamedTuple):
    problem: ep.Problem
    start: Any
    optimum: Callable[[], float]


def daily_returns(days: int = 2500) -> np.ndarray:
    """The last `days` returns of the 20 S&P 500 stocks that ship with skfolio, as fractions."""
    from skfolio.datasets import load_sp500_dataset

    prices = load_sp500_dataset().to_numpy()[-days - 1 :]
    return prices[1:] / prices[:-1] - 1


def convex_optimum(shape, build: Callable, unit: float = 1.0) -> Callable[[], float]:
    """`build(cvxpy, x)` gives the objective and the constraints; `unit` is the objective's size."""

    def optimum() -> float:
        import cvxpy

        objective, *constraints = build(cvxpy, cvxpy.Variable(shape))
        tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-9}
        program = cvxpy.Problem(cvxpy.Minimize(objective / unit), constraints)
        return unit * program.solve("CLARABEL", **tight)

    return optimum


def _regression(rows: int, columns: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(rows, columns)) * np.logspace(-1, 1, columns)[None]
    weights = random.normal(size=columns) * (random.random(columns) < 0.5)
    return inputs, inputs @ weights + random.standard_t(3, rows)


def symmetric_matrices(count: int, size: int, seed: int) -> np.ndarray:
    matrices = np.random.default_rng(seed).normal(size=(count, size, size))
    return matrices + matrices.transpose(0, 2, 1)


def tip_of_a_norm() -> Kinked:
    near, far = np.array([30.0, 10.0]), np.array([-20.0, 40.0])
    problem = ep.Problem(lambda x: 0.8 * jnp.linalg.norm(x - near) + 0.2 * jnp.linalg.norm(x - far))
    return Kinked(problem, far + 1e-10, lambda: 0.2 * np.linalg.norm(near - far))


def _turnover(objective: Callable, optimum: Callable[[], float]) -> Kinked:
    problem = ep.Problem(
        objective, ineq=lambda w: jnp.sum(jnp.abs(w - 0.05)) - 0.3, domain=ep.Simplex()
    )
    return Kinked(problem, np.full(20, 0.05), optimum)


def least_variance() -> Kinked:
    covariance = np.cov(daily_returns().T)

    def build(cp, w):
        return cp.quad_form(w, covariance), w >= 0, cp.sum(w) == 1, cp.norm1(w - 0.05) <= 0.3

    return _turnover(lambda w: w @ covariance @ w, convex_optimum(20, build, 1e-4))


def best_sharpe_ratio() -> Kinked:
    means, covariance = daily_returns().mean(axis=0), np.cov(daily_returns().T)

    def build(cp, y):
        """In weights scaled to a fixed mean return, the ratio is convex."""
        limit = cp.norm1(y - 0.05 * cp.sum(y)) <= 0.3 * cp.sum(y)
        return cp.quad_form(y, covariance), y >= 0, 1e3 * means @ y == 1, limit

    variance = convex_optimum(20, build, 1e-4)
    return _turnover(
        lambda w: -means @ w / jnp.sqrt(w @ covariance @ w), lambda: -1e-3 / variance() ** 0.5
    )


def _cvar_optimum(returns: np.ndarray, floor: float) -> Callable[[], float]:
    def build(cp, v):
        w, t = v[:-1], v[-1]
        risk = t + cp.mean(cp.pos(-returns @ w - t)) / 0.05
        return risk, w >= 0, cp.sum(w) == 1, 1e3 * returns.mean(axis=0) @ w >= 1e3 * floor

    return convex_optimum(returns.shape[1] + 1, build, 1e-2)


def cvar() -> Kinked:
    returns = daily_returns()
    problem = ep.Problem(
        lambda x: x["t"] + jnp.mean(jax.nn.relu(-returns @ x["w"] - x["t"])) / 0.05,
        ineq=lambda x: 8e-4 - returns.mean(axis=0) @ x["w"],
        domain={"w": ep.Simplex(), "t": ep.Reals()},
    )
    return Kinked(problem, {"w": np.full(20, 0.05), "t": 0.0}, _cvar_optimum(returns, 8e-4))


def cvar_by_sorting() -> Kinked:
    returns = daily_returns(400)
    problem = ep.Problem(lambda w: jnp.mean(jnp.sort(-returns @ w)[-20:]), domain=ep.Simplex())
    return Kinked(problem, np.full(20, 0.05), _cvar_optimum(returns, -1.0))


def lasso() -> Kinked:
    a, b = _regression(40, 60, 0)
    problem = ep.Problem(lambda x: jnp.sum((a @ x - b) ** 2) + 20 * jnp.sum(jnp.abs(x)))
    return Kinked(
        problem,
        np.zeros(60),
        convex_optimum(60, lambda cp, x: [cp.sum_squares(a @ x - b) + 20 * cp.norm1(x)]),
    )


def minimax_fit() -> Kinked:
    a, b = _regression(200, 10, 1)
    problem = ep.Problem(lambda x: jnp.max(jnp.abs(a @ x - b)))
    return Kinked(problem, np.zeros(10), convex_optimum(10, lambda cp, x: [cp.norm_inf(a @ x - b)]))


def quantile_regression() -> Kinked:
    a, b = _regression(300, 8, 2)

    def pinball(x):
        errors = b - a @ x
        return jnp.mean(jnp.where(errors > 0, 0.9 * errors, -0.1 * errors))

    def build(cp, x):
        return [cp.mean(cp.maximum(0.9 * (b - a @ x), -0.1 * (b - a @ x)))]

    return Kinked(ep.Problem(pinball), np.zeros(8), convex_optimum(8, build))


def hinge_loss_in_a_ball() -> Kinked:
    a, b = _regression(300, 10, 3)
    signed = a * np.sign(b)[:, None]
    problem = ep.Problem(lambda x: jnp.mean(jnp.maximum(1 - signed @ x, 0)), domain=ep.Ball(0.5))
    optimum = convex_optimum(10, lambda cp, x: [cp.mean(cp.pos(1 - signed @ x)), cp.norm(x) <= 0.5])
    return Kinked(problem, np.zeros(10), optimum)


def group_lasso() -> Kinked:
    a, b = _regression(50, 24, 4)

    def objective(x):
        return jnp.sum((a @ x.ravel() - b) ** 2) + 150 * jnp.sum(jnp.linalg.norm(x, axis=1))

    def build(cp, x):
        return [cp.sum_squares(a @ cp.vec(x, "C") - b) + 150 * cp.sum(cp.norm(x, axis=1))]

    return Kinked(ep.Problem(objective), np.zeros((8, 3)), convex_optimum((8, 3), build))


def largest_eigenvalue() -> Kinked:
    matrices = symmetric_matrices(8, 5, 0)
    problem = ep.Problem(
        lambda x: jnp.linalg.eigvalsh(jnp.tensordot(x, matrices, 1))[-1], domain=ep.Simplex()
    )

    def build(cp, x):
        return cp.lambda_max(sum(x[i] * matrices[i] for i in range(8))), x >= 0, cp.sum(x) == 1

    return Kinked(problem, np.full(8, 1 / 8), convex_optimum(8, build))


def nuclear_norm() -> Kinked:
    target = np.random.default_rng(5).normal(size=(5, 4))
    values = np.linalg.svd(target, compute_uv=False)
    problem = ep.Problem(lambda x: jnp.sum((x - target) ** 2) / 2 + 1.5 * jnp.linalg.norm(x, "nuc"))
    return Kinked(
        problem, target, lambda: np.sum(np.where(values > 1.5, 1.5 * values - 1.125, values**2 / 2))
    )


def total_variation() -> Kinked:
    signal = np.repeat([0.0, 3.0, -1.0, 2.0], 100) + np.random.default_rng(6).normal(size=400)
    problem = ep.Problem(lambda x: jnp.sum((x - signal) ** 2) + 8 * jnp.sum(jnp.abs(jnp.diff(x))))
    return Kinked(
        problem,
        np.zeros(400),
        convex_optimum(400, lambda cp, x: [cp.sum_squares(x - signal) + 8 * cp.tv(x)]),
    )


def inventory() -> Kinked:
    demands = np.random.default_rng(7).uniform(20, 180, 24)

    def cost(orders):
        def month(stock, flow):
            return stock + flow, jnp.maximum(0.5 * (stock + flow), -4 * (stock + flow))

        return jnp.sum(
            jax.lax.scan(
                month, jnp.zeros((), orders.dtype), orders - jnp.asarray(demands, orders.dtype)
            )[1]
        )

    def build(cp, orders):
        stock = cp.cumsum(orders - demands)
        return cp.sum(cp.maximum(0.5 * stock, -4 * stock)), orders >= 0, orders <= 110

    return Kinked(ep.Problem(cost, domain=ep.Box(0, 110)), np.zeros(24), convex_optimum(24, build))


def nonsmooth_rosenbrock() -> Kinked:
    problem = ep.Problem(lambda x: 1 + (1 - x[0]) ** 2 + 8 * jnp.abs(x[1] - x[0] ** 2))
    return Kinked(problem, np.array([-1.2, 1.0]), lambda: 1.0)


PROBLEMS = {
    build.__name__: build
    for build in (
        tip_of_a_norm,
        least_variance,
        best_sharpe_ratio,
        cvar,
        cvar_by_sorting,
        lasso,
        minimax_fit,
        quantile_regression,
        hinge_loss_in_a_ball,
        group_lasso,
        largest_eigenvalue,
        nuclear_norm,
        total_variation,
        inventory,
        nonsmooth_rosenbrock,
    )
}
