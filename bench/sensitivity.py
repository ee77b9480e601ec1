"""Which tests of the multipliers' rule fail when one of its constants is halved or doubled.

python -m bench.sensitivity [--only GAIN ...]

Each constant takes about two minutes. `bench.settling --sweep` shows the effect on the benchmark.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import harness
from bench.settling import CONSTANTS, FACTORS
from epsmd_jax._src.training import multipliers as rule

ROOT = Path(__file__).resolve().parents[1]
TESTS = [f"tests/test_{n}.py" for n in ("settling", "multipliers", "transforms", "report", "rows")]


def failures(name: str, factor: float) -> str:
    """In a copy of the project, so that modules which import the constant see the change too."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("epsmd_jax", "tests", "bench"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        with Path(folder, *rule.__name__.split(".")).with_suffix(".py").open("a") as source:
            source.write(f"{name} *= {factor}\n")
        command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-m", "not slow", *TESTS]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    failed = Counter(re.findall(r"^(?:FAILED|ERROR) \S+?::(\w+)", run.stdout, re.MULTILINE))
    if run.returncode and not failed:
        raise RuntimeError(f"The tests did not run:\n{run.stdout}{run.stderr}")
    found = ", ".join(f"`{test}` ({cases})" for test, cases in failed.items()) or "none"
    print(f"{name} × {factor}: {found}", file=sys.stderr, flush=True)
    return found


def main(names: list[str]) -> None:
    with ThreadPoolExecutor(2) as pool:
        runs = {name: [pool.submit(failures, name, f) for f in FACTORS] for name in names}
    harness.print_table(
        ["constant", *(f"× {factor}: tests that fail (cases)" for factor in FACTORS)],
        ([f"`{name}`", *(run.result() for run in pair)] for name, pair in runs.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CONSTANTS, default=list(CONSTANTS))
    main(parser.parse_args().only)
