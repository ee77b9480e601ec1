"""Runs the code in the README, the docs, the docstrings, the examples and the notebooks."""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from tests.work import slow_among

pytestmark = pytest.mark.once

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = ("derivatives.md", "diagnostics.md", "methods.md", "problems.md", "training.md")
SLOW_DOCSTRINGS = ("check_coherence", "check_qualification", "penalty_term", "standard_errors")
PUBLIC = {
    name: getattr(module, name)
    for module in (ep, ep.diagnostics, ep.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.fixture(autouse=True)
def _as_a_user_has_jax():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page",
    slow_among([p for p in PAGES if "```python" in p.read_text()], *SLOW_PAGES),
)
def test_page_runs_and_prints_what_its_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    assert [line for line in printed if line in promised] == promised, printed


def test_links_lead_somewhere_and_the_reference_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_every_table_has_a_header_and_rows_of_its_width(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for paragraph in re.split(r"\n{2,}", prose.strip()):
        lines = paragraph.replace("\\|", "").splitlines()
        if any(line.startswith("|") for line in lines):
            assert all(line.startswith("|") and line.endswith("|") for line in lines), paragraph
            assert len({line.count("|") for line in lines}) == 1, paragraph
            assert len(lines) > 2, paragraph
            assert set(lines[1]) == set("| -"), paragraph


@pytest.mark.parametrize(
    "name",
    slow_among([name for name, item in PUBLIC.items() if ">>>" in item.__doc__], *SLOW_DOCSTRINGS),
)
def test_docstring(name):
    scope = {"ep": ep, "jax": jax, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, None)
    assert doctest.DocTestRunner().run(test).failed == 0


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_demo_matches_slsqp_and_has_error_bars():
    with jax.enable_x64():
        demo = example("neyman_pearson")
        result, errors = demo["solve"]()
        assert result.success
        assert_allclose([result.objective, demo["reference_optimum"]()], 0.156831, atol=1e-6)
        assert np.all(errors.x > 0)


@pytest.mark.slow
def test_the_flax_example_ends_on_its_limit():
    names = example("constrained_flax")
    assert -0.005 <= names["excess_gap"](names["result"].x, *names["data"]).max() <= 1e-6


@pytest.mark.slow
def test_the_frontier_matches_cvxpy_and_names_the_caps_that_cannot_be_met():
    with jax.enable_x64():
        names = example("frontier")
        frontier = jax.tree.map(np.asarray, names["solve_frontier"]())
    reference = np.array([names["reference_return"](cap) for cap in names["caps"]])
    met = np.isfinite(reference)
    assert 0 < met.sum() < met.size
    assert np.array_equal(frontier.status, np.where(met, ep.Status.CONVERGED, ep.Status.INFEASIBLE))
    assert_allclose(-frontier.objective[met], reference[met], rtol=1e-6)


@pytest.mark.slow
def test_the_joint_chance_holds_on_fresh_draws():
    result, risk = example("joint_chance")["main"]()
    assert result.success
    assert_allclose(risk, 0.05, atol=0.002)


def test_the_portfolio_matches_cvxpy():
    with jax.enable_x64():
        names = example("portfolio")
        result = names["solve"]()
        assert result.success
        assert_allclose(result.objective, names["reference_cvar"](), rtol=1e-6)


@pytest.mark.slow
def test_the_nearest_correlation_matrix_matches_cvxpy():
    with jax.enable_x64():
        names = example("correlation")
        result = ep.solve(names["problem"], names["estimate"])
        assert result.success
        assert np.linalg.eigvalsh(names["estimate"])[0] < -0.1
        assert np.linalg.eigvalsh(result.x)[0] > -1e-12
        assert_allclose(result.objective, names["reference_distance"](), rtol=1e-6)


@pytest.mark.sparse
@pytest.mark.slow
def test_the_trajectory_matches_ipopt():
    with jax.enable_x64():
        names = example("trajectory")
        result = ep.solve(names["problem"], names["start"])
        assert result.success
        ipopt = names["solve_with_ipopt"]
        assert_allclose(result.objective, names["problem"].objective(ipopt()), rtol=1e-4)
        assert_allclose(result.x, ipopt(np.asarray(result.x), barrier=1e-8), atol=1e-3)


@pytest.mark.sparse
@pytest.mark.slow
def test_the_control_loop_brings_the_pole_upright():
    states, _, steps, success = example("control_loop")["simulate"]()
    assert success.all()
    assert np.abs(states[-1, :2]).max() < 0.1
    assert np.median(steps) <= 10


@pytest.mark.slow
def test_the_farmer_plants_as_birge_and_louveaux_do():
    result = example("farmer")["plan"]()
    assert result.success
    assert_allclose(result.x, [135.83, 85.07, 279.10], atol=0.5)


@pytest.mark.slow
def test_training_through_the_portfolio_layer_gains():
    seen, _ = example("portfolio_layer")["train"]()
    assert seen[-1] > seen[0] + 0.05


@pytest.mark.slow
def test_the_budget_is_learnt():
    assert_allclose(example("learn_constraint")["budget"], 4.0, atol=1e-3)


@pytest.mark.slow
def test_two_processes_share_a_batch():
    command = [sys.executable, ROOT / "examples/two_processes.py"]
    output = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, timeout=300
    ).stdout
    reports = re.findall(r"^process (\d) solved 4 of 8; largest error (\S+)$", output, re.M)
    assert [process for process, _ in reports] == ["0", "1"], output
    assert max(float(error) for _, error in reports) < 1e-4


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
@pytest.mark.slow
def test_notebook_is_stored_with_its_figures_and_runs_at_a_reduced_size(path, monkeypatch):
    def figures(notebook):
        return sum(
            "image/png" in out.get("data", {})
            for cell in notebook.cells
            for out in cell.get("outputs", ())
        )

    monkeypatch.setenv("REDUCED_SIZE", "1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": path.parent}}
    ).execute()
    assert figures(notebook) == stored > 0
