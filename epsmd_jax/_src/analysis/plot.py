"""Convergence and trajectory plots."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epsmd_jax._src.core.state import History
from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.sampling.population import Population
from epsmd_jax._src.support import checks
from epsmd_jax._src.support.extras import import_extra

_GRID = 200
_CORNERS = {
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower left": (0, 0),
    "lower right": (1, 0),
}
_EXPECTATION_SAMPLES = 64


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("This result has no history; pass one from `solve`.")
    return result.history


def convergence(
    result: Result,
    *,
    optimum: float | None = None,
    label: str | None = None,
    axes: Sequence[Any] | None = None,
) -> Any:
    """Plots the objective, violation and penalty against the step.

    A batch is drawn as its median, in a band from the 10th to the 90th percentile.

    Args:
        result: A result of `solve`, batched or not.
        optimum: If given, the first panel shows the objective's distance from it.
        label: A name for the legend.
        axes: Three matplotlib axes to draw on, such as an earlier figure's `.axes`.

    Returns:
        The figure.
    """
    history = _history(result)
    if axes is None:
        _, axes = _pyplot().subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    objective = np.asarray(history.objective)
    panels = {
        "objective" if optimum is None else "|objective − optimum|": (
            objective if optimum is None else np.abs(objective - optimum)
        ),
        "violation": np.asarray(history.violation),
        "penalty": np.asarray(history.penalty),
    }
    records = objective.shape[-1]
    steps = np.reshape(history.step, (-1, records)).max(axis=0)
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        low, middle, high = np.quantile(
            values.reshape(-1, records)[:, steps > 0], [0.1, 0.5, 0.9], axis=0
        )
        (line,) = ax.plot(steps[steps > 0], middle, label=label)
        if values.ndim > 1:
            ax.fill_between(
                steps[steps > 0], low, high, color=line.get_color(), alpha=0.25, linewidth=0
            )
        ax.set(title=title, xlabel="step", xscale="log")
        if np.any(high > 0) and not np.any(low < 0):
            ax.set_yscale("log")
    if label is not None:
        axes[0].legend()
    return axes[0].figure


def trajectory(
    problem: Problem,
    result: Result,
    *,
    args: Any = (),
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Any = None,
) -> Any:
    """Plots the path of a run with two variables over the objective's contours.

    Equalities are green lines, the side that an inequality forbids is hatched, and the outside of
    the domain is grey behind a red border.

    Args:
        problem: The problem that was solved.
        result: A result of `solve(..., save_iterates=True)`. A batch draws one path a member.
        args: Passed on to the functions.
        limits: `((left, right), (bottom, top))`; by default a margin around the path.
        ax: The matplotlib axes to draw on.

    Returns:
        The figure.
    """
    history = _history(result)
    if history.x is None:
        raise ValueError("A trajectory needs the iterates: pass `save_iterates=True` to `solve`.")
    first = jax.tree.map(lambda leaf: leaf[(0,) * history.step.ndim], history.x)
    flat, unravel = ravel_pytree(first)
    if flat.size != 2:
        raise ValueError(f"A trajectory needs exactly two variables, but x has {flat.size}.")

    def columns(x: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.concatenate(
            [np.reshape(leaf, (*shape, -1)) for leaf in jax.tree.leaves(x)], axis=-1
        )

    ends = columns(result.x, (result.steps.size,))
    paths = columns(history.x, (len(ends), history.step.shape[-1]))
    if limits is None:
        low, high = paths.min(axis=(0, 1)), paths.max(axis=(0, 1))
        margin = 0.3 * (np.max(high - low) or 1)
        limits = (low[0] - margin, high[0] + margin), (low[1] - margin, high[1] + margin)
    if ax is None:
        _, ax = _pyplot().subplots(figsize=(5, 4.5), layout="constrained")
    _draw_problem(ax, Model(problem, checks.as_args(args), first), unravel, limits)
    for path in paths:
        ax.plot(*path.T, color="tab:orange", linewidth=0.9, alpha=0.9)
    ax.plot(
        *paths[:, 0].T, "P", color="white", markeredgecolor="black", markersize=9, label="start"
    )
    ax.plot(*ends.T, "*", color="yellow", markeredgecolor="black", markersize=13, label="answer")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(fontsize="small", loc=_emptiest_corner(np.vstack([paths[:, 0], ends]), limits))
    return ax.figure


def _emptiest_corner(markers: np.ndarray, limits: Any) -> str:
    """Matplotlib's own choice avoids long lines, and may cover a single marker."""
    low, high = np.transpose(limits)
    shares = (markers - low) / (high - low)
    return max(_CORNERS, key=lambda name: np.linalg.norm(shares - _CORNERS[name], axis=1).min())


def _draw_problem(ax: Any, model: Model, unravel: Any, limits: Any) -> None:
    population = Population(model, jax.random.key(0), _EXPECTATION_SAMPLES)
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))

    def evaluate(point: jax.Array) -> tuple[jax.Array, ...]:
        inside = model.domain.project(unravel(point))
        distance = jnp.linalg.norm(ravel_pytree(inside)[0] - point)
        return population.objective(inside), population.constraints(inside), distance

    points = jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), model.dtype)
    objective, constraints, distance = (
        np.reshape(values, (_GRID, _GRID, *values.shape[1:]))
        for values in jax.lax.map(evaluate, points, batch_size=_GRID)
    )
    cell = max(span[1] - span[0] for span in limits) / _GRID
    # Ranks spread the colours evenly, whatever the objective's range.
    ranks = np.searchsorted(np.sort(objective, axis=None), objective)
    ax.contourf(
        *grid, np.ma.masked_where(~np.isfinite(objective), ranks), levels=20, cmap="Blues_r"
    )
    for row, values in enumerate(np.moveaxis(constraints, -1, 0)):
        if np.any(values < 0) and np.any(values > 0):
            ax.contour(*grid, values, levels=[0], colors="limegreen", linewidths=2)
        if row >= model.layout.num_eq and np.any(values > 0):
            hatching = ax.contourf(*grid, values, levels=[0, np.inf], colors="none", hatches=["//"])
            hatching.set_edgecolor("0.45")
            hatching.set_linewidth(0)
    if np.any(distance > cell / 2):
        ax.contourf(*grid, distance, levels=[cell / 2, np.inf], colors="0.85", zorder=2)
        ax.contour(*grid, distance, levels=[cell / 2], colors="red", linewidths=1.2)
