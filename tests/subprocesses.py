"""For programs that may kill their process, or that need XLA's flags of their own."""

import os
import subprocess
import sys
from pathlib import Path


def printed_by(module, *arguments, flags):
    """The lines that a module of the tests prints. It must end well."""
    done = subprocess.run(
        [sys.executable, "-m", f"tests.{module}", *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        check=False,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()
