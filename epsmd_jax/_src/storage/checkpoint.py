"""Checkpoints, through Orbax.

A folder holds one subfolder `save-<n>` for each of the two newest saves. Each is written under
another name, flushed to the disk, and then renamed. It holds the arrays as `arrays`: the state's,
named by their place in it, and under `portable` those that every version understands. It also holds
`header`: JSON with `format`, each array's SHA-256, and the signature.
"""

import contextlib
import os
import re
import shutil
import tempfile
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.problem.problem import Problem, require_problem
from epsmd_jax._src.run.driver import Plan, Setup
from epsmd_jax._src.storage import migration, signature
from epsmd_jax._src.support import PyTree, checks
from epsmd_jax._src.support.extras import import_extra
from epsmd_jax._src.support.staging import is_key, is_traced

FORMAT = 6
_KEPT = 2
_DRAFT = "save-unfinished"
_OWN = "state._inner."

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
    return store.state(store.read(), like)


class RunStore:
    """The checkpoints of one call of `solve`."""

    def __init__(
        self, folder: Folder, setup: Setup, plan: Plan, start: State, seconds: float, data: str
    ) -> None:
        self._store = _Store(folder, setup.problem, setup.args, start, data)
        self._marks, self._seconds = plan.marks, seconds
        self._saved_at, self._saved_steps = time.monotonic(), -1

    def resume(self, start: State, history: History) -> tuple[State, History] | None:
        if not self._store.saves():
            return None
        arrays = self._store.read()
        state = self._store.state(arrays, start)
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
        self,
        folder: Folder,
        problem: Problem,
        args: tuple[Any, ...],
        state: State,
        data: str = "",
    ) -> None:
        require_problem(problem)
        if not isinstance(state, State) or is_traced(state):
            raise TypeError("A checkpoint needs a `State`, outside `jit` and `vmap`.")
        self._orbax = import_extra("orbax.checkpoint", "checkpoint")
        self._folder = _local_path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise self.error("is a file, not a folder")
        self._signature = signature.signature(problem, args, state) | {"data": data}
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
        named = _names(content | {"portable": content["state"]._inner.portable()})
        arrays = {name: signature.on_host(leaf) for name, leaf in named.items() if leaf.size}
        digests = {name: signature.digest(array) for name, array in arrays.items()}
        header = {"format": FORMAT, "digests": digests, **self._signature}
        target = self._folder / f"save-{int(saves[-1].name[5:]) + 1 if saves else 0}"
        self._folder.mkdir(parents=True, exist_ok=True)
        for unfinished in self._folder.glob(f"{_DRAFT}*"):
            shutil.rmtree(unfinished)
        with self._checkpointer() as checkpointer, _plainly_named(self._folder) as folder:
            items = options.Composite(
                arrays=options.PyTreeSave(arrays), header=options.JsonSave(header)
            )
            checkpointer.save(folder / _DRAFT, items)
        draft = self._folder / _DRAFT
        _flush(*draft.rglob("*"), draft)
        draft.rename(target)
        _flush(self._folder, self._folder.parent)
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
                with self._checkpointer() as checkpointer, _plainly_named(self._folder) as folder:
                    items = options.Composite(**{name: how})
                    return checkpointer.restore(folder / newest.name, items)[name]
            except Exception as error:  # Orbax and its stores raise many kinds.
                raise self.error(damaged) from error

        header = load("header", options.JsonRestore())
        if not isinstance(header, dict) or not {"format", "digests"} <= header.keys():
            raise self.error(damaged)
        if header["format"] not in range(1, FORMAT + 1):
            raise self.error(f"has format {header['format']}, which needs a newer epsmd_jax")
        arrays = {
            name: np.asarray(a) for name, a in load("arrays", options.PyTreeRestore()).items()
        }
        if {name: signature.digest(array) for name, array in arrays.items()} != header["digests"]:
            raise self.error(damaged)
        fits = migration.serves(self._signature["method"], header)
        if not (fits and signature.same_problem(header, self._signature)):
            raise self.error("comes from another problem, method, precision or `args`")
        self._verified = True
        return migration.migrated(arrays, header["format"])

    def state(self, arrays: dict[str, np.ndarray], like: State) -> State:
        """The steps' own part is rebuilt from the portable one if it is not of today's form."""
        own = {n: leaf for n, leaf in _names({"state": like}).items() if n.startswith(_OWN)}
        if {n for n, leaf in own.items() if leaf.size} == {n for n in arrays if n.startswith(_OWN)}:
            return self.rebuild(arrays, {"state": like})["state"]
        blank = jax.tree.map(jnp.zeros_like, like._inner)
        parts = blank.portable()
        for name, part in parts.items():
            wanted = _names({"portable": {name: part}})
            if name == "x" or wanted.keys() & arrays.keys():
                fitting = {
                    n: migration.fitted(name, arrays.get(n), leaf) for n, leaf in wanted.items()
                }
                if name == "optimizer_state":
                    fitting |= _schedules_counts(wanted, arrays)
                parts[name] = self.rebuild(fitting, {"portable": {name: part}})["portable"][name]
        shell = self.rebuild(arrays, {"state": like._replace(_inner=None)})["state"]
        return shell._replace(_inner=blank.rebuilt(parts))

    def rebuild(self, arrays: dict[str, Any], like: dict[str, PyTree]) -> dict[str, Any]:
        leaves = []
        for name, leaf in _names(like).items():
            model = jax.random.key_data(leaf) if is_key(leaf) else leaf
            array = arrays.get(name) if model.size else np.asarray(model)
            if array is None or (array.shape, array.dtype) != (model.shape, model.dtype):
                raise self.error(f"comes from another problem or method: `{name}` does not fit")
            spread = isinstance(model, jax.Array) and len(model.sharding.device_set) > 1
            placed = jax.device_put(array, model.sharding if spread else None)
            if is_key(leaf):
                placed = jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf))
            leaves.append(placed)
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _schedules_counts(wanted: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """A schedule that takes the place of a fixed step size starts from the run's step."""
    new = (name for name in wanted if name.endswith(".count") and name not in arrays)
    return {name: arrays["state.steps"].astype(wanted[name].dtype) for name in new}


def _local_path(folder: Folder) -> Path:
    name = os.fspath(folder)
    if "://" not in name:
        return Path(name).expanduser().absolute()
    url = urllib.parse.urlparse(name)
    if url.scheme != "file" or url.netloc not in ("", "localhost"):
        raise CheckpointError(
            "A checkpoint needs a folder on a mounted file system, or a `file://` URL; got "
            f"{name}. Mount the bucket, or save locally and copy the folder."
        )
    return Path(urllib.request.url2pathname(url.path))


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """Orbax takes a path for a pattern, and its store a backslash for a separator. A save then
    silently lacks arrays, or cannot be read."""
    if not re.search(r"[*?[\\]", folder.as_posix()):
        yield folder
        return
    with tempfile.TemporaryDirectory() as other:
        (link := Path(other) / "folder").symlink_to(folder)
        yield link


def _flush(*paths: Path) -> None:
    """Waits until files and folders are on the disk, so that a power cut cannot lose them."""
    for path in paths:
        if os.name == "posix" or path.is_file():
            descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _names(content: PyTree) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(content):
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "|")
        while name in named:  # As for the keys "a.b", and "a" then "b".
            name += "+"
        named[name] = leaf
    return named
