"""Imports point one way: each part uses only those listed before it."""

import ast
import re
from pathlib import Path

import epsmd_jax

SOURCE = Path(epsmd_jax.__file__).parent / "_src"
PARTS = (
    "support domains core backends smoothing problem sampling linear verdict feasibility run "
    "training newton methods storage long_runs streams interfaces analysis"
)


def files_of(part):
    return sorted((SOURCE / part).rglob("*.py"))


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text()))


def parts_used_by(part):
    names = set()
    for node in (node for path in files_of(part) for node in nodes_of(path)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            names.update(f"{getattr(node, 'module', '')}.{a.name}".strip(".") for a in node.names)
    own = (name for name in names if name.partition(".")[0] == "epsmd_jax")
    return {name.removeprefix("epsmd_jax._src.").partition(".")[0] for name in own}


def test_imports_point_one_way():
    assert {path.relative_to(SOURCE).parts[0] for path in files_of("")} == {
        *PARTS.split(),
        "__init__.py",
    }
    for place, part in enumerate(PARTS.split()):
        assert parts_used_by(part) <= set(PARTS.split()[: place + 1]), part


def test_the_core_is_small_and_stands_alone():
    assert parts_used_by("core") == {"support", "domains", "core"}
    assert sum(len(path.read_text().splitlines()) for path in files_of("core")) <= 1500


def test_no_part_rewrites_the_judges_verdict():
    def sets_one(node):
        is_call = isinstance(node, ast.Call) and re.search(
            r"_replace$|^Result$", ast.unparse(node.func)
        )
        return is_call and {"status", "success"} & {keyword.arg for keyword in node.keywords}

    assert [path.name for path in files_of("") if any(map(sets_one, nodes_of(path)))] == []
