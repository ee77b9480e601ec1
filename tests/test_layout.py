"""Imports point one way: each part uses only those listed before it."""

import re
from pathlib import Path

import epsmd_jax

SOURCE = Path(epsmd_jax.__file__).parent / "_src"
PARTS = (
    "support tracing domains problem sampling kernels linear verdict run methods.averaging "
    "methods.local_step methods.projected methods.barrier methods.subgradient methods.training "
    "methods.default analysis interfaces"
)


def rank(module):
    (found,) = (i for i, part in enumerate(PARTS.split()) if f"{module}.".startswith(f"{part}."))
    return found


def test_imports_point_one_way():
    for path in SOURCE.rglob("*.py"):
        importer = ".".join(path.relative_to(SOURCE).with_suffix("").parts)
        for found in re.findall(r"from epsmd_jax\._src\.(\S+) import", path.read_text()):
            assert rank(found) <= rank(importer), f"{importer} imports {found}"
