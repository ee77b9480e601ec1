"""Random convex models with kinks, guards and masks, in wild units, against cvxpy.

python -m bench.convex [--forms FIRST LAST] [--each COUNT] [--hardships NAME ...] [--precisions BITS
...]
"""

import argparse
import itertools
import statistics

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.problems import convex

# A success is false if its excess objective or its violation is above this.
ALLOWED = {np.float64: 1e-6, np.float32: 2e-4}


def row(dtype, forms: range, each: int, hardship: str | None) -> list:
    errors, steps = [], []
    for number in forms:
        form = convex.form_of(number)
        for seed in range(1000 * number, 1000 * number + each):
            problem, start, assess = convex.model(form, seed, dtype, hardship)
            result = ep.solve(problem, start)
            error = max(assess(result.x))
            steps.append(int(result.steps))
            errors += [error] * bool(result.success)
            if not result.success or error > ALLOWED[dtype]:
                status = ep.Status(int(result.status)).name
                harness.log(
                    dtype.__name__, hardship, seed, form, status, result.steps, f"{error:.0e}"
                )
    false = sum(not error <= ALLOWED[dtype] for error in errors)
    cells = [
        len(steps),
        len(errors),
        false,
        f"{max(errors, default=0):.0e}",
        statistics.median_low(steps),
    ]
    return [dtype.__name__, hardship or "none", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs=2, type=int, default=(0, 50))
    parser.add_argument("--each", type=int, default=5)
    parser.add_argument("--hardships", nargs="+", choices=convex.HARDSHIPS, default=[None])
    parser.add_argument("--precisions", nargs="+", type=int, choices=(64, 32), default=(64, 32))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = [
        "precision",
        "hardship",
        "models",
        "successes",
        "false ones",
        "worst error",
        "median steps",
    ]
    dtypes = [np.dtype(f"float{bits}").type for bits in options.precisions]
    cases = itertools.product(dtypes, options.hardships)
    harness.print_table(header, (row(d, range(*options.forms), options.each, h) for d, h in cases))


if __name__ == "__main__":
    main()
