"""CUTEst problems (Gould, Orban and Toint), as defined by the package `sif2jax` 0.0.8."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import epsmd_jax as ep

# Problems with over 1,000 variables or constraints. The optima are Ipopt's, but for CVXQP2, whose
# figure is the best that this library has found.
LARGE = {
    "OET6": 0.00206975363,
    "OET7": 4.45181958e-05,
    "HYDROELL": -3592960.29,
    "LISWET1": 7.22190304,
    "READING1": -0.160477163,
    "OPTCDEG2": 227.702328,
    "HAGER2": 0.432082257,
    "ORTHREGD": 762.064322,
    "DTOC1NA": 4.1388672,
    "DTOC5": 1.53511153,
    "LUKVLE1": 6.23245863,
    "CVXQP2": 81842458.3,
}


class Case(NamedTuple):
    problem: ep.Problem
    start: np.ndarray
    optimum: float


def _definition(title: str):
    """Imports one problem without running the package's `__init__` files, which take minutes."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    (path,) = root.glob(f"cutest/*/{title.lower()}.py")
    name = "sif2jax"
    for folder in (root, path.parent.parent, path.parent):
        name = name if folder == root else f"{name}.{folder.name}"
        if name not in sys.modules:
            spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
            sys.modules[name] = importlib.util.module_from_spec(spec)
    return getattr(importlib.import_module(f"{name}.{path.stem}"), title)()


def load(title: str, optimum: float) -> Case:
    source = _definition(title)
    start = np.asarray(source.y0, float)
    has_eq, has_ineq = (part is not None for part in jax.eval_shape(source.constraint, source.y0))
    bounds = source.bounds
    problem = ep.Problem(
        lambda x: jnp.reshape(source.objective(jnp.asarray(x), source.args), ()),
        eq=(lambda x: ravel_pytree(source.constraint(jnp.asarray(x))[0])[0]) if has_eq else None,
        ineq=(lambda x: -ravel_pytree(source.constraint(jnp.asarray(x))[1])[0])
        if has_ineq
        else None,
        domain=ep.Reals() if bounds is None else ep.Box(*(np.asarray(b, float) for b in bounds)),
    )
    return Case(problem, start, optimum)
