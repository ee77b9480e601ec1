"""The run that the checkpoint tests interrupt, and that wrote the fixtures.

python -m tests.long_run FOLDER STEPS [hang-in-save]
"""

import pathlib
import sys
import time

import jax
import jax.numpy as jnp

import epsmd_jax as ep

STEPS = 20_000
FIXTURES = pathlib.Path(__file__).parent / "checkpoints"
PROBLEM = ep.Problem(
    ep.Expectation(
        lambda x, w, t: jnp.sum((x["w"] - t - w) ** 2), lambda key: jax.random.normal(key, (2,))
    ),
    ineq=lambda x, t: jnp.sum(x["w"]) - 2,
)
START = {"w": [0.0, 0.0]}


def run(max_steps, problem=PROBLEM, target=2.0, seed=0, **options):
    return ep.solve(
        problem, START, args=(target,), key=jax.random.key(seed), max_steps=max_steps, **options
    )


def run_slowly(max_steps, **options):
    """The default method would be done in a few steps."""
    return run(max_steps, method=ep.ProxLinear(0.002), **options)


def hang_before_the_fourth_save_is_whole():
    rename = pathlib.Path.rename

    def slow_rename(source, target):
        if pathlib.Path(target).name == "save-3":
            print("writing", flush=True)
            time.sleep(600)
        return rename(source, target)

    pathlib.Path.rename = slow_rename


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[3:]:
        hang_before_the_fourth_save_is_whole()
    run_slowly(int(sys.argv[2]), checkpoint=sys.argv[1], checkpoint_seconds=0.0)
