"""73 problems of Hock and Schittkowski (1981), as defined by the package `sif2jax` 0.0.8.

The package holds more, but some of those have a wrong sign or optimum.
"""

import jax.numpy as jnp
import numpy as np

import epsmd_jax as ep
from bench.problems import cutest
from bench.problems.cutest import Case

# The published optimum of each problem, by number.
# fmt: off
OPTIMA = {
    6: 0, 7: -1.732050808, 8: -1, 9: -0.5, 10: -1, 11: -8.498464223, 12: -30, 14: 1.393464981,
    15: 306.5, 16: 0.25, 17: 1, 18: 5, 19: -6961.81381, 20: 38.19872981, 21: -99.96, 22: 1, 23: 2,
    24: -1, 26: 0, 27: 0.04, 28: 0, 29: -22.627417, 30: 1, 31: 6, 32: 1, 33: -4.585786438,
    35: 0.1111111111, 36: -3300, 37: -3456, 39: -1, 40: -0.25, 41: 1.925925926, 42: 13.85786438,
    43: -44, 44: -15, 46: 0, 48: 0, 49: 0, 50: 0, 51: 0, 52: 5.326647564, 53: 4.093023256,
    56: -3.456, 57: 0.02845966972, 60: 0.03256820025, 61: -143.6461422, 62: -26272.51448,
    63: 961.7151721, 65: 0.9535288567, 66: 0.5181632741, 68: -0.920425026, 69: -956.71288,
    71: 17.0140173, 72: 727.67937, 73: 29.894378, 77: 0.24150513, 78: -2.91970041,
    79: 0.0787768209, 80: 0.0539498478, 81: 0.0539498478, 95: 0.015619514, 96: 0.015619515,
    97: 3.1358091, 98: 3.135809, 100: 680.6300573, 106: 7049.330923, 107: 5055.011803,
    111: -47.76109026, 113: 24.3062091, 114: -1768.80696, 116: 97.588409, 117: 32.348679,
    119: 244.899698,
}
# fmt: on


def load(number: int) -> Case:
    return cutest.load(f"HS{number}", OPTIMA[number])


def in_random_units(case: Case, seed: int) -> tuple[Case, np.ndarray]:
    """The problem in the variables `x / units`, and the units, each from 1e-6 to 1e6."""
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, case.start.size)
    problem, box = case.problem, case.problem.domain

    def rescaled(function):
        return function and (lambda z: function(z * jnp.asarray(units, z.dtype)))

    domain = ep.Box(box.lower / units, box.upper / units) if isinstance(box, ep.Box) else box
    problem = ep.Problem(
        rescaled(problem.objective),
        eq=rescaled(problem.eq),
        ineq=rescaled(problem.ineq),
        domain=domain,
    )
    return Case(problem, case.start / units, case.optimum), units
