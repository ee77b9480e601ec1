"""No program around `solve` may kill the process, and each must agree with plain calls."""

import pytest

from tests import known_aborts
from tests.subprocesses import printed_by


def check(module, *programs, flags="--xla_backend_optimization_level=0"):
    """With the emitter that users have, since that is what aborts."""
    assert len(printed_by(module, *programs, flags=flags)) == len(programs)


def test_programs_whose_constants_xla_would_move_into_the_kernel():
    check("known_aborts", *known_aborts.PROGRAMS)


def test_a_few_generated_programs():
    check("generated_programs", 2, 6, 7)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(8, 32, 4))
def test_generated_programs(first):
    """With XLA's flags as users have them."""
    check("generated_programs", *range(first, first + 4), flags="")
