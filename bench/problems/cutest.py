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

# Small problems, with the objective that Ipopt reaches from their start. Many are not convex.
SMALL = {
    "BT5": 961.715172,
    "CSFI2": 1.25385057e-05,
    "DECONVC": 0.00256950078,
    "DEGENLPB": -30.7312314,
    "EXPFITA": 0.00113664101,
    "EXPFITC": 0.0233047702,
    "FLT": 0.0,
    "HIMMELBC": 0.0,
    "HS21MOD": -95.96,
    "HS35I": 0.111111114,
    "HS35MOD": 0.250000002,
    "HS76I": -5.23076922,
    "PORTFL3": 0.0327497148,
    "PORTFL6": 0.0257918144,
    "S316_322": 334.314575,
    "TENBARS1": 2277.94581,
    "TENBARS3": 2247.12907,
    "TRO3X3": 6.6503697e-07,
    "BQP1VAR": 2.55655294e-09,
    "BQPGABIM": -3.7887886e-05,
    "BQPGASIM": -5.51654375e-05,
    "DUAL1": 0.0350129898,
    "DUAL2": 0.0337336814,
    "DUAL4": 0.746090682,
    "DUALC1": 6259.81722,
    "DUALC5": 427.232568,
    "HS44NEW": -15.0,
    "AIRCRFTB": 4.79122983e-25,
    "BIGGS3": 1.31056698e-26,
    "BOX2": 1.37497598e-27,
    "BRANIN": 0.397887358,
    "CAMEL6": -1.03162845,
    "DEVGLA1B": 1.35393242e-12,
    "DEVGLA2B": 5055.68622,
    "DGOSPEC": -993.350622,
    "DIAGIQB": -10149994100000.0,
    "EGGCRATEB": 9.48819734,
    "ELATVIDUB": 54.7511186,
    "EXP2B": 2.17757104e-18,
    "FBRAINLS": 0.416602926,
    "HART6": -3.32288689,
    "HATFLDA": 7.2370373e-16,
    "HATFLDB": 0.00557281237,
    "HS3MOD": 2.50590359e-09,
    "JUDGEB": 16.0817301,
    "LEVYMONT": 154.885674,
    "LEVYMONT5": 7.77381108,
    "LEVYMONT6": 12.5028602,
    "LEVYMONT7": 12.5107591,
    "LEVYMONT8": 173.495642,
    "LEVYMONT9": 166.149602,
    "LEVYMONT10": 163.700922,
    "PALMER1": 11754.6025,
    "PALMER2": 3651.09754,
    "PALMER2A": 0.0171097171,
    "PALMER2B": 0.623266971,
    "PALMER2E": 0.000206500999,
    "PALMER3": 2265.95822,
    "PALMER3A": 0.020431423,
    "PALMER3B": 4.22764725,
    "PALMER3E": 5.07409825e-05,
    "PALMER4": 2285.38323,
    "PALMER4B": 6.8351386,
    "PALMER4E": 0.000148004227,
    "PALMER6A": 0.055948839,
    "PALMER6E": 0.000223955049,
    "PALMER8A": 0.074009698,
    "PALMER8E": 0.00633930743,
    "PFIT1LS": 9.5193352e-16,
    "PFIT3LS": 2.0395314e-15,
    "PFIT4LS": 1.42360026e-14,
    "PRICE4B": 2.58964831e-20,
    "QINGB": 1.2848572e-28,
    "S368": -0.749999995,
    "TRIGON1B": 8.57107487e-16,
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
    constraint = getattr(source, "constraint", lambda _: (None, None))
    has_eq, has_ineq = (part is not None for part in jax.eval_shape(constraint, source.y0))
    bounds = getattr(source, "bounds", None)
    problem = ep.Problem(
        lambda x: jnp.reshape(source.objective(jnp.asarray(x), source.args), ()),
        eq=(lambda x: ravel_pytree(source.constraint(jnp.asarray(x))[0])[0]) if has_eq else None,
        ineq=(lambda x: -ravel_pytree(source.constraint(jnp.asarray(x))[1])[0])
        if has_ineq
        else None,
        domain=ep.Reals() if bounds is None else ep.Box(*(np.asarray(b, float) for b in bounds)),
    )
    return Case(problem, start, optimum)
