"""What each release stored opens whole, and goes on. The fixtures are never written again."""

import pickle
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epsmd_jax as ep
from bench.problems import paper
from epsmd_jax._src.storage.names import NAMES
from tests import stored_chains, stored_runs, stored_states
from tests.long_run import FIXTURES, STEPS, run, run_slowly

pytestmark = pytest.mark.once

# Today's place of each field that has moved, and its place in format 3.
IN_FORMAT_3 = {
    "restoration.phase": "attempts.aim",
    "restoration.": "attempts.",
    "point_info.x_scales": "facts.sizes",
    "point_info.": "facts.",
    "kink_continuation.": "sharpening.",
    "local.scaling.x_scales": "local.units.sizes",
    "local.scaling.": "local.units.",
    "local.penalty_parameter": "local.strength",
    "local.barrier": "local.barrier.weight",
    "local.trust.last_regularization": "local.trust.last_shift",
    "local.trust.perturbations": "local.trust.kicks",
    "local.progress.least_reduction": "local.progress.least_gain",
}


UP_TO_FORMAT_5 = {
    "optimizer_state.factor": "driver.caution",
    "optimizer_state": "driver",
    "dual_width": "caution",
    "counters": "watch",
}


def fields(**trees):
    """Each array that has entries, by its place up to format 5."""

    def place(path):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        return re.sub("|".join(UP_TO_FORMAT_5), lambda new: UP_TO_FORMAT_5[new[0]], name)

    return {place(path): leaf for path, leaf in jax.tree.leaves_with_path(trees) if leaf.size}


def under(prefix, arrays):
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def assert_same_fields(found, stored):
    assert found.keys() == stored.keys() != set()
    for name, array in stored.items():
        assert_array_equal(found[name], array, err_msg=name, strict=True)


def copied(name, tmp_path):
    return shutil.copytree(FIXTURES / name.replace(" ", "-"), tmp_path / "run")


def stored_arrays(folder):
    newest = max(folder.glob("save-*"))
    return ocp.StandardCheckpointer().restore(newest.absolute() / "arrays")


@pytest.mark.parametrize("go_on", [run, run_slowly])
def test_a_format_1_run_opens_at_its_own_step_point_and_history_and_goes_on(go_on, tmp_path):
    saved = copied("v1-noisy", tmp_path)
    stored, opened = stored_arrays(saved), go_on(0, checkpoint=saved)
    assert opened.steps == 300
    assert np.array_equal(opened.state.x["w"], stored["state._inner.x.w"])
    assert opened.history.objective[0] == stored["history.objective"][0]
    history = go_on(300, checkpoint=saved).history
    for field in ("step", "objective", "violation", "penalty"):
        assert np.array_equal(getattr(history, field), stored[f"history.{field}"])
    assert_allclose(go_on(STEPS, checkpoint=saved).x["w"], 1, atol=0.03)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("exact", ep.ProxLinear()),
        ("training", ep.ProxLinear(optimizer=optax.adam(0.01))),
        ("subgradient", ep.Subgradient(0.01)),
    ],
)
def test_format_1_states_of_the_other_methods_open_and_go_on(name, method):
    like, folder = ep.init(paper.WEDGE, [1, 2], method=method), FIXTURES / f"v1-{name}"
    state, stored = ep.load_state(folder, like, problem=paper.WEDGE), stored_arrays(folder)
    assert state.steps == 3
    assert np.array_equal(state.x, stored["state._inner.x"])
    found, stored = under("state.", fields(state=state)), under("state.", stored)
    if name == "training":  # Its rule for multipliers now measures other things.
        dual = under("_inner.dual.", stored)
        stored = {place: array for place, array in stored.items() if ".dual." not in place}
        kept = {n: dual[n] for n in ("multipliers", "penalty", "trend", "updates")}
        made = {
            "noise": dual["spread"],
            "speed": dual["spread"],
            "last": dual["trend"],
            "work": np.sum(dual["multipliers"] * dual["spread"]),
        }
        stored |= {f"_inner.dual.{place}": array for place, array in (kept | made).items()}
    if name != "exact":
        assert_same_fields(found, stored)
    resumed, unbroken = (
        ep.solve(paper.WEDGE, [1, 2], method=method, state=start, max_steps=200)
        for start in (state, like)
    )
    assert_allclose(resumed.x, unbroken.x, atol=1e-6)
    if name == "training":  # The iterate itself settles, and not only the restored answer.
        later = ep.solve(paper.WEDGE, [1, 2], method=method, state=resumed.state, max_steps=1000)
        assert_allclose(later.state.x, 0, atol=1e-3)


def test_the_format_2_fixture_opens_and_goes_on(tmp_path):
    folder = copied("v2-noisy", tmp_path)
    opened = run(0, checkpoint=folder)
    assert opened.steps == 3
    assert np.array_equal(opened.state.x["w"], stored_arrays(folder)["state._inner.local.x.w"])
    assert_allclose(run(STEPS, checkpoint=folder).x["w"], 1, atol=0.03)


@pytest.mark.parametrize("name", stored_runs.RUNS)
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_stored_default_run_opens_at_its_own_step_and_goes_on(version, name, tmp_path):
    folder = copied(f"v{version}-{name}", tmp_path)
    stored, (_, steps, answer) = stored_arrays(folder), stored_runs.RUNS[name]
    opened = stored_runs.run(name, steps, folder)
    assert opened.steps == stored["state.steps"]
    assert opened.success == (name == "converged")
    assert np.array_equal(opened.state.x, stored["state._inner.local.x"])
    assert np.array_equal(opened.history.objective, stored["history.objective"])
    if name == "converged":
        assert_allclose(opened.ineq_multipliers, [1.8, 0], atol=1e-8)
    assert_allclose(stored_runs.run(name, 1000, folder).x, answer, atol=1e-7)


@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_format_3_run_keeps_every_field(name):
    def old_place(place):
        new = next((start for start in IN_FORMAT_3 if place.startswith(start)), "")
        return IN_FORMAT_3.get(new, "") + place.removeprefix(new)

    folder, problem = FIXTURES / f"v3-whole-{name}", stored_runs.RUNS[name][0]
    stored, dropped = under("state._inner.", stored_arrays(folder)), (".turns", ".is_near")
    state = ep.load_state(folder, ep.init(problem, np.ones(3)), problem=problem)
    assert_same_fields(
        {old_place(place): a for place, a in under("own.", fields(own=state._inner)).items()},
        {place: array for place, array in stored.items() if not place.endswith(dropped)},
    )


@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_format_4_default_run_keeps_every_field(name):
    folder, problem = FIXTURES / f"v4-{name}", stored_runs.RUNS[name][0]
    state = ep.load_state(folder, ep.init(problem, np.ones(3)), problem=problem)
    assert_same_fields(under("state.", fields(state=state)), under("state.", stored_arrays(folder)))


@pytest.mark.parametrize("name", stored_states.SOLVES)
def test_a_format_4_run_of_each_kind_keeps_every_field_and_goes_on(name, tmp_path):
    folder, steps = copied(f"v4-state-{name}", tmp_path), stored_states.SOLVES[name][2]
    stored = {n: a for n, a in stored_arrays(folder).items() if not n.startswith("lasting.")}
    opened = stored_states.solve(name, steps, checkpoint=folder)
    assert opened.steps == steps
    if stored.pop("state._inner.dual.weights", None) is not None:  # Now computed in each step.
        stored["state._inner.dual.noise"] = stored["state._inner.dual.speed"]
    assert_same_fields(fields(state=opened.state, history=opened.history), stored)
    resumed = stored_states.solve(name, stored_states.STEPS, checkpoint=folder)
    assert_allclose(resumed.x, stored_states.NEAREST, atol=0.01)


@pytest.mark.parametrize("name", stored_states.CHAINS)
def test_a_format_4_optax_state_keeps_every_field_and_goes_on(name):
    folder, like = (
        FIXTURES / "v4-optax",
        {n: stored_states.first_pair(n) for n in stored_states.CHAINS},
    )
    stored = ocp.StandardCheckpointer().restore(folder)[name]
    pair = ocp.StandardCheckpointer().restore(folder, like)[name]
    assert_same_fields(fields(pair=pair), fields(pair=stored))
    trained = stored_states.trained(name, pair, stored_states.STEPS - 30)
    assert_allclose(trained["params"], stored_states.NEAREST, atol=0.01)


@pytest.mark.parametrize("way", ["pickle", "flax", "orbax"])
@pytest.mark.parametrize(("version", "forms"), [(3, ["functions"]), (4, ["functions", "term"])])
def test_a_settled_chain_of_a_release_trains_on_without_a_jump(version, forms, way):
    names = [f"{form}-{optimizer}" for form in forms for optimizer in stored_chains.OPTIMIZERS]
    with jax.enable_x64(False):
        pairs = stored_chains.load(FIXTURES / f"v{version}-chains", way, names)
        for name in names:
            path = np.asarray(stored_chains.trained(name, pairs[name], 2000)[1])
            errors = np.abs(path - stored_chains.ANSWER)
            assert errors.max() < 0.015, name  # Release 4 itself swings by this much under Adam.
            assert errors[-100:].max() < 1e-3, name


@pytest.mark.parametrize("version", [3, 4])
def test_a_result_that_a_release_exported_still_comes_out(version):
    exported = jax.export.deserialize(bytearray((FIXTURES / f"v{version}-export.bin").read_bytes()))
    result = exported.call()
    assert result.success
    assert_allclose([result.x, result.state.x, result.objective], [1, 1, 2], rtol=1e-5)
    assert result.state.penalty == result.penalty


def classes_in(structure):
    kind, static = structure.node_data() or (None, None)
    found = {kind, *map(type, jax.tree.leaves(static))}.union(
        *map(classes_in, structure.children())
    )
    return {kind for kind in found if kind and kind.__module__.startswith("epsmd_jax")}


def test_every_class_in_a_result_or_a_chain_has_a_stable_name():
    shapes = jax.eval_shape(stored_states.one_of_each)
    found = classes_in(jax.tree.structure([shapes["results"], shapes["pairs"]]))
    assert found <= NAMES.keys()
    assert len(found) > 25


def test_what_a_release_pickled_opens_and_goes_on():
    stored = pickle.loads((FIXTURES / "v4.pickle").read_bytes())
    assert stored["results"]["converged"].message.startswith("Converged")
    for name in ("sampled", "training", "subgradient"):
        state = stored["results"][name].state
        assert state.steps == stored_states.SOLVES[name][2]
        resumed = stored_states.solve(name, stored_states.STEPS, state=state)
        assert_allclose(resumed.x, stored_states.NEAREST, atol=0.01)
    trained = stored_states.trained("epsmd", stored["pairs"]["epsmd"], stored_states.STEPS - 30)
    assert_allclose(trained["params"], stored_states.NEAREST, atol=0.01)
    assert isinstance(stored["method"], ep.Subgradient)


def test_a_pickle_of_a_release_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['results']['training'].steps)"
    stored = (FIXTURES / "v4.pickle").read_bytes()
    assert subprocess.check_output([sys.executable, "-c", code], input=stored).strip() == b"30"
