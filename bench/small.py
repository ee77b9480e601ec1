"""75 small CUTEst problems, against the objective that Ipopt reaches from the same start.

python -m bench.small [NAME ...]
"""

import argparse

import jax

import epsmd_jax as ep
from bench import harness
from bench.problems import cutest


def outcome(name: str) -> str:
    problem, start, reference = cutest.load(name, cutest.SMALL[name])
    result = ep.solve(problem, start)
    excess = (float(result.objective) - reference) / max(abs(reference), 1)
    status = ep.Status(int(result.status)).name
    harness.log(name, status, result.steps, f"{excess:.1e}")
    place = "above" if excess > 1e-4 else "below" if excess < -1e-4 else "at"
    return f"success, {place} Ipopt's objective" if result.success else status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cutest.SMALL))
    jax.config.update("jax_enable_x64", True)
    found = {name: outcome(name) for name in parser.parse_args().names}
    groups = [[name for name in found if found[name] == kind] for kind in sorted({*found.values()})]
    harness.print_table(
        ["outcome", "problems", "which"],
        ([found[g[0]], len(g), ", ".join(g) if len(g) < 15 else ""] for g in groups),
    )


if __name__ == "__main__":
    main()
