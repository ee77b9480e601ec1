"""Checkpoints, through Orbax.

Format 1: a folder with one subfolder `save-<n>` for each of the two newest saves. Each is written
under another name and renamed when whole. It holds the arrays as `arrays`, named by their place
in the state, and `header`: JSON with `format`, each array's SHA-256, and the problem's signature.
"""

import hashlib
import os
import re
import shutil
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.problem.model import Model
from epsmd_jax._src.problem.problem import Problem, require_problem
from epsmd_jax._src.run.machine import Plan, Setup
from epsmd_jax._src.run.state import History, State
from epsmd_jax._src.support import checks, tree
from epsmd_jax._src.support.extras import import_extra
from epsmd_jax._src.support.staging import is_number, is_traced, jit_numbers
from epsmd_jax._src.support.tree import PyTree

FORMAT = 1
_KEPT = 2
_DRAFT = "save-unfinished"

Folder = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint is missing, damaged, too new, or from another problem. It was not changed."""


def save_state(folder: Folder, state: State, *, problem: Problem, args: Any = ()) -> None:
    """Saves a state, or a batch of them, for `load_state`. `args` are those of the whole batch."""
    _Store(folder, problem, checks.as_args(args), state).write({"state": state})


def load_state(folder: Folder, like: State, *, problem: Problem, args: Any = ()) -> State:
    """The newest state in `folder`. `like` is a state of the same shape, such as `init` gives."""
    store = _Store(folder, problem, checks.as_args(args), like)
    if not store.saves():
        raise CheckpointError(f"There is no checkpoint in {folder}.")
    return store.rebuild(store.read(), {"state": like})["state"]


class RunStore:
    """The checkpoints of one call of `solve`."""

    def __init__(
        self, folder: Folder, setup: Setup, plan: Plan, start: State, seconds: float
    ) -> None:
        self._store = _Store(folder, setup.problem, setup.args, start)
        self._marks, self._seconds = plan.marks, seconds
        self._saved_at, self._saved_steps = time.monotonic(), -1

    def resume(self, start: State, history: History) -> tuple[State, History]:
        if not self._store.saves():
            return start, history
        arrays = self._store.read()
        state = self._store.rebuild(arrays, {"state": start})["state"]
        if not np.array_equal(state._key_data, start._key_data):
            raise self._store.error("comes from a run with another `key`")
        self._saved_steps = int(state.steps)
        if _names({"history": history}).keys() <= arrays.keys():
            # The marks differ if `max_steps` does; each takes the last record at or before it.
            rows = np.maximum(
                np.searchsorted(arrays["history.step"], self._marks, side="right") - 1, 0
            )
            arrays = {name: a[rows] for name, a in arrays.items() if name.startswith("history")}
            history = self._store.rebuild(arrays, {"history": history})["history"]
        return state, history

    def save(self, state: State, history: History, force: bool) -> None:
        due = force or time.monotonic() - self._saved_at >= self._seconds
        if due and int(state.steps) != self._saved_steps:
            self._store.write({"state": state, "history": history})
            self._saved_at, self._saved_steps = time.monotonic(), int(state.steps)


class _Store:
    def __init__(
        self, folder: Folder, problem: Problem, args: tuple[Any, ...], state: State
    ) -> None:
        require_problem(problem)
        if not isinstance(state, State) or is_traced(state):
            raise TypeError("A checkpoint needs a `State`, outside `jit` and `vmap`.")
        self._orbax = import_extra("orbax.checkpoint", "checkpoint")
        self._folder = Path(folder).expanduser().absolute()
        if self._folder.exists() and not self._folder.is_dir():
            raise self.error("is a file, not a folder")
        self._signature = _signature(problem, args, state)
        self._verified = False

    def error(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint in {self._folder} {reason}. It was left untouched; to start afresh, "
            "choose another folder."
        )

    def saves(self) -> list[Path]:
        """The whole saves, oldest first."""
        whole = [p for p in self._folder.glob("save-*") if re.fullmatch(r"save-\d+", p.name)]
        return sorted(whole, key=lambda path: int(path.name[5:]))

    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.CompositeCheckpointHandler())

    def write(self, content: dict[str, PyTree]) -> None:
        saves, options = self.saves(), self._orbax.args
        if saves and not self._verified:
            self.read()
        arrays = {name: np.asarray(leaf) for name, leaf in _names(content).items() if leaf.size}
        header = {
            "format": FORMAT,
            "digests": {n: _digest(a) for n, a in arrays.items()},
            **self._signature,
        }
        target = self._folder / f"save-{int(saves[-1].name[5:]) + 1 if saves else 0}"
        self._folder.mkdir(parents=True, exist_ok=True)
        for unfinished in self._folder.glob(f"{_DRAFT}*"):
            shutil.rmtree(unfinished)
        with self._checkpointer() as checkpointer:
            items = options.Composite(
                arrays=options.PyTreeSave(arrays), header=options.JsonSave(header)
            )
            checkpointer.save(self._folder / _DRAFT, items)
        (self._folder / _DRAFT).rename(target)
        self._verified = True
        for old in saves[: max(len(saves) + 1 - _KEPT, 0)]:
            shutil.rmtree(old)

    def read(self) -> dict[str, np.ndarray]:
        newest, options = self.saves()[-1], self._orbax.args
        damaged = (
            f"is damaged in {newest.name} (delete that subfolder to fall back on an older save)"
        )

        def load(name: str, how: Any) -> Any:
            try:
                with self._checkpointer() as checkpointer:
                    return checkpointer.restore(newest, options.Composite(**{name: how}))[name]
            except Exception as error:  # Orbax and its stores raise many kinds.
                raise self.error(damaged) from error

        header = load("header", options.JsonRestore())
        if not isinstance(header, dict) or not {"format", "digests"} <= header.keys():
            raise self.error(damaged)
        if header["format"] != FORMAT:
            raise self.error(f"has format {header['format']}, which needs a newer epsmd_jax")
        arrays = {
            name: np.asarray(a) for name, a in load("arrays", options.PyTreeRestore()).items()
        }
        if {name: _digest(array) for name, array in arrays.items()} != header["digests"]:
            raise self.error(damaged)
        if not _same_problem(header, self._signature):
            raise self.error("comes from another problem, method, precision or `args`")
        self._verified = True
        return arrays

    def rebuild(self, arrays: dict[str, np.ndarray], like: dict[str, PyTree]) -> dict[str, Any]:
        leaves = []
        for name, model in _names(like).items():
            array = arrays.get(name) if model.size else np.asarray(model)
            if array is None or (array.shape, array.dtype) != (model.shape, model.dtype):
                raise self.error(f"comes from another problem or method: `{name}` does not fit")
            spread = isinstance(model, jax.Array) and len(model.sharding.device_set) > 1
            leaves.append(jax.device_put(array, model.sharding if spread else None))
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _names(content: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "|"): leaf
        for path, leaf in jax.tree.leaves_with_path(content)
    }


def _digest(array: Any) -> str:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def _signature(problem: Problem, args: tuple[Any, ...], state: State) -> dict[str, Any]:
    """Functions cannot be compared, so their values at a fixed point stand for them."""
    numbers = [
        np.asarray(_digest(leaf))
        for leaf in jax.tree.leaves((args, problem.domain))
        if is_number(leaf)
    ]
    member = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape[state.steps.ndim :], leaf.dtype), state.x
    )
    try:
        values = np.asarray(_probe(problem, args, member), float).tolist()
    except (TypeError, ValueError):
        if not state.steps.ndim:
            raise
        values = []  # Batched `args` do not fit a single member; their digest still counts.
    return {
        "method": type(state._inner).__name__,
        "dtype": str(tree.dtype(state.x)),
        "numbers": _digest(np.array(numbers, "S64")),
        "values": values,
    }


@jit_numbers
def _probe(problem: Problem, args: tuple[Any, ...], zeros: PyTree) -> jax.Array:
    model = Model(problem, args, zeros)
    figures = []
    for centre, spread in ((1.0, 0.4), (0.0, 10.0)):
        x = model.domain._enter(
            jax.tree.map(lambda v, c=centre, s=spread: c + s * v, tree.scatter(zeros, 3))
        )
        objective, constraints = model.evaluate(x, model.draw_expectations(jax.random.key(0)))
        mix = jnp.abs(tree.scatter(constraints, 4))
        figures += [
            objective,
            tree.vdot(mix, jnp.abs(constraints)),
            tree.norm(x),
            model.layout.num_eq,
        ]
    return jnp.nan_to_num(jnp.asarray(figures))


def _same_problem(stored: dict[str, Any], current: dict[str, Any]) -> bool:
    same_kind = all(stored.get(name) == current[name] for name in ("method", "dtype", "numbers"))
    values = stored.get("values", ())
    # Another machine may round differently.
    closeness = 1e-9 if current["dtype"] == "float64" else 1e-4
    return (
        same_kind
        and len(values) == len(current["values"])
        and np.allclose(values, current["values"], closeness, 0)
    )
