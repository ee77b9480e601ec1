"""Progress, Ctrl-C and checkpoints."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import paper
from epsmd_jax._src.long_runs.progress import Bar
from epsmd_jax._src.storage import checkpoint
from tests.long_run import FIXTURES, PROBLEM, START, STEPS, run, run_slowly

pytestmark = pytest.mark.once


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def newest_save(folder):
    return max((int(path.name[5:]) for path in folder.glob("save-[0-9]*")), default=-1)


def assert_same_run(first, second):
    chex.assert_trees_all_close(first, second, rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module")
def unbroken():
    return run_slowly(STEPS)


def test_progress_shows_the_figures_and_changes_nothing(unbroken, capsys):
    assert_same_run(run_slowly(STEPS, progress=True), unbroken)
    shown = capsys.readouterr().err
    assert all(
        word in shown for word in (f"{STEPS}/{STEPS}", "objective=", "violation=", "penalty=")
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["vmap", "jit"])
@pytest.mark.slow
def test_progress_for_a_batch(wrap, capsys):
    def solve(start):
        return ep.solve(
            paper.PARABOLA, start, method=ep.Subgradient(0.001), max_steps=5000, progress=True
        ).x

    assert_allclose(wrap(jax.vmap(solve))(jnp.array([0.0, 2.0])), 1, atol=0.02)
    jax.effects_barrier()
    assert "5000/5000" in capsys.readouterr().err


def test_ctrl_c_returns_the_run_so_far(unbroken, monkeypatch):
    def interrupt(bar, total, steps, *_):
        if steps >= 100:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Bar, "update", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    partial = run_slowly(STEPS, progress=True)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert partial.status == ep.Status.INTERRUPTED
    assert 100 <= partial.steps < STEPS
    monkeypatch.undo()
    assert_same_run(run_slowly(STEPS, state=partial.state, progress=True).x, unbroken.x)


@pytest.mark.parametrize("during_a_write", [False, True])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_answer(unbroken, tmp_path, during_a_write):
    command = [sys.executable, "-m", "tests.long_run", tmp_path, str(STEPS)] + [
        "hang"
    ] * during_a_write
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE) as child:
        if during_a_write:
            assert child.stdout.readline() == b"writing\n"
        # Any one save is soon deleted, so a later one must do as well.
        while child.poll() is None and not during_a_write and newest_save(tmp_path) < 5:
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert not during_a_write or (tmp_path / "save-unfinished").exists()
    assert run_slowly(0, checkpoint=tmp_path).steps > 0
    assert_same_run(run_slowly(STEPS, checkpoint=tmp_path), unbroken)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copytree(FIXTURES / "v1-noisy", tmp_path / "run"))


@pytest.mark.parametrize(
    "method",
    [ep.ProxLinear(), ep.ProxLinear(optimizer=optax.adam(0.01)), ep.Subgradient(0.01)],
    ids=["default", "optimiser", "subgradient"],
)
def test_a_run_goes_on_when_its_private_fields_no_longer_fit(method, tmp_path, monkeypatch):
    def solve(steps, **options):
        return ep.solve(paper.WEDGE, [1, 2], method=method, max_steps=steps, **options)

    def renamed(content, names=checkpoint._names):
        return {n.replace("_inner.", "_inner.old_"): a for n, a in names(content).items()}

    first = solve(3)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_names", renamed)
        ep.save_state(tmp_path, first.state, problem=paper.WEDGE)
    state = ep.load_state(tmp_path, solve(0).state, problem=paper.WEDGE)
    assert state.steps == 3
    chex.assert_trees_all_equal(state._inner.portable(), first.state._inner.portable())
    assert_allclose(solve(2000, state=state).x, solve(2000).x, atol=0.03)


def test_a_resumed_run_is_judged_by_its_new_tolerance(tmp_path):
    problem = ep.Problem(jnp.square, ineq=lambda x: 1.0005 - x, domain=ep.Box(0, 1))
    statuses = [
        ep.solve(problem, 0.5, checkpoint=tmp_path, feasibility_tol=tolerance).status
        for tolerance in (1e-3, 1e-9)
    ]
    assert statuses == [ep.Status.CONVERGED, ep.Status.INFEASIBLE]


def test_a_problem_with_a_flipped_sign_is_refused(tmp_path):
    problem, flipped = (ep.Problem(jnp.square, ineq=lambda x, s=s: s * (x - 1)) for s in (1, -1))
    state = ep.init(problem, 0.0)
    ep.save_state(tmp_path, state, problem=problem)
    with pytest.raises(ep.CheckpointError, match="another"):
        ep.load_state(tmp_path, state, problem=flipped)


def test_ctrl_c_needs_neither_progress_nor_a_checkpoint():
    run_slowly(10)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt_once_the_run_listens():
        while signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt_once_the_run_listens, daemon=True).start()
    partial = run_slowly(10**8)
    signal.signal(signal.SIGINT, previous)
    assert partial.status == ep.Status.INTERRUPTED


@pytest.mark.parametrize(
    "change",
    [
        {"target": 3.0},
        {"seed": 1},
        {"method": ep.Subgradient(0.1)},
        {"problem": ep.Problem(PROBLEM.objective, ineq=lambda x, t: jnp.sum(x["w"]) - 2.01)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problem_is_refused_and_left_untouched(saved, change):
    before = contents(saved)
    with pytest.raises(ep.CheckpointError, match="another"):
        run(STEPS, checkpoint=saved, **change)
    assert contents(saved) == before


def flip_a_byte(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 0xFF]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("part", "damage", "message"),
    [
        ("arrays", lambda content: content[: len(content) // 2], "damaged"),
        ("arrays", flip_a_byte, "damaged"),
        ("header", lambda content: b"", "damaged"),
        ("header", lambda content: content.replace(b'"format": 1', b'"format": 99'), "newer"),
    ],
    ids=["cut", "flipped", "emptied", "newer"],
)
def test_a_damaged_checkpoint_is_refused_and_left_untouched(saved, part, damage, message):
    for path, content in contents(saved).items():
        if part in path.relative_to(saved).parts and content:
            path.write_bytes(damage(content))
    before = contents(saved)
    with pytest.raises(ep.CheckpointError, match=message):
        run(STEPS, checkpoint=saved)
    assert contents(saved) == before


def test_a_batch_is_saved_through_its_state(tmp_path):
    def start(key):
        return ep.init(PROBLEM, START, args=(2.0,), key=key)

    keys = jax.random.split(jax.random.key(0), 3)
    states, options = jax.vmap(start)(keys), {"problem": PROBLEM, "args": (2.0,)}
    with pytest.raises(ep.CheckpointError, match="no checkpoint"):
        ep.load_state(tmp_path, states, **options)
    ep.save_state(tmp_path, states, **options)
    chex.assert_trees_all_equal(
        ep.load_state(tmp_path, jax.vmap(start)(keys[::-1]), **options), states
    )
    with pytest.raises(ValueError, match="save_state"):
        jax.vmap(lambda target: run(10, target=target, checkpoint=tmp_path))(jnp.ones(2))
