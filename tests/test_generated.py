"""No program around `solve` may kill the process, and each must agree with plain calls."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import known_aborts


def in_a_subprocess(module, *arguments, **settings):
    done = subprocess.run(
        [sys.executable, "-m", f"tests.{module}", *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(done.stdout.splitlines()) == len(arguments)


def test_programs_whose_constants_xla_would_move_into_the_kernel():
    in_a_subprocess("known_aborts", *known_aborts.PROGRAMS)


def test_a_few_generated_programs():
    in_a_subprocess("generated_programs", 2, 6, 7)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(8, 32, 4))
def test_generated_programs(first):
    """With XLA's flags as users have them."""
    in_a_subprocess("generated_programs", *range(first, first + 4), XLA_FLAGS="")
