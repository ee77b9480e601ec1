"""The size of the program that `jit` gets for HS71, and the package's.

python -m bench.program
"""

from pathlib import Path

import jax
from jax.extend import core

import epsmd_jax as ep
from bench import harness
from bench.problems import speed


def size_of(jaxpr) -> tuple[int, int]:
    """Its equations, those of calls and loops included, and how deep its loops and branches go."""
    count = depth = 0
    for equation in jaxpr.eqns:
        inner = [size_of(body) for body in core.jaxprs_in_params(equation.params)]
        nests = equation.primitive.name in ("while", "scan", "cond")
        count += 1 + sum(own for own, _ in inner)
        depth = max(depth, nests + max((own for _, own in inner), default=0))
    return count, depth


def hs71():
    solve = jax.jit(lambda constant: ep.solve(speed.HS71, speed.HS71_START, args=(constant,)))
    return jax.make_jaxpr(solve)(40.0).jaxpr


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    files = Path(ep.__file__).parent.rglob("*.py")
    lines = sum(len(file.read_text().splitlines()) for file in files)
    harness.print_table(["equations", "depth", "the package's lines"], [[*size_of(hs71()), lines]])


if __name__ == "__main__":
    main()
