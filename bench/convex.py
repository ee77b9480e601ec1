"""500 random convex models with kinks, guards and masks, in wild units, against cvxpy.

python -m bench.convex [--forms FIRST LAST] [--each COUNT]
"""

import argparse
import statistics

import jax
import numpy as np

import epsmd_jax as ep
from bench import harness
from bench.problems import convex

# A success is false if its excess objective or its violation is above this.
ALLOWED = {np.float64: 1e-6, np.float32: 2e-4}


def row(dtype, forms: range, each: int) -> list:
    errors, steps = [], []
    for number in forms:
        form = convex.form_of(number)
        for seed in range(1000 * number, 1000 * number + each):
            problem, start, assess = convex.model(form, seed, dtype)
            result = ep.solve(problem, start)
            error = max(assess(result.x))
            steps.append(int(result.steps))
            errors += [error] * bool(result.success)
            if not result.success or error > ALLOWED[dtype]:
                status = ep.Status(int(result.status)).name
                harness.log(dtype.__name__, seed, form, status, result.steps, f"{error:.0e}")
    false = sum(not error <= ALLOWED[dtype] for error in errors)
    cells = [len(steps), len(errors), false, f"{max(errors):.0e}", statistics.median_low(steps)]
    return [dtype.__name__, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs=2, type=int, default=(0, 50))
    parser.add_argument("--each", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["precision", "models", "successes", "false ones", "worst error", "median steps"]
    harness.print_table(header, (row(d, range(*options.forms), options.each) for d in ALLOWED))


if __name__ == "__main__":
    main()
