"""Speed and memory, each beside its peer in one run.

python -m bench.speed [--adult FOLDER] [--cooper-python PATH] [--only batches steps ...]
"""

import argparse
from pathlib import Path

import jax

from bench import harness
from bench.speed import (
    batches,
    convolutional,
    layers,
    network,
    one_pass,
    regression,
    scaling,
    steps,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--adult", type=Path, help="the Adult data's folder; without it that row is skipped"
    )
    parser.add_argument("--cooper-python", help="a Python with the `cooper` extra installed")
    parser.add_argument("--baseline", type=Path, help="a folder with only another `epsmd_jax`")
    parser.add_argument("--slsqp-jax", action="store_true", help="adds it to the batches; slow")
    parts = {
        "batches": lambda: batches.rows(options.baseline, options.slsqp_jax),
        "layers": layers.rows,
        "steps": steps.rows,
        "network": lambda: (
            network.rows(options.adult, options.cooper_python) if options.adult else []
        ),
        "wide-network": lambda: network.wide_rows(options.adult) if options.adult else [],
        "one-pass-network": one_pass.rows,
        "convolutional": convolutional.rows,
        "regression": lambda: regression.rows(options.baseline),
        "scaling": scaling.rows,
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    harness.print_machine()
    for name in options.only:
        with jax.enable_x64(not name.endswith("network")):
            harness.print_table(
                [name, "solver", "time", "against ours", "compile", "accuracy"], parts[name]()
            )
        jax.clear_caches()


if __name__ == "__main__":
    main()
