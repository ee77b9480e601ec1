"""How an entrance runs: traced once for each form of problem, then in NumPy or compiled."""

import collections
import contextlib
import contextvars
import functools
import gc
import threading
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from epsmd_jax._src.backends import recording
from epsmd_jax._src.backends.lowering import lower
from epsmd_jax._src.backends.manual_axes import on_each_device
from epsmd_jax._src.backends.meshes import with_automatic_sharding
from epsmd_jax._src.backends.recording import Recording
from epsmd_jax._src.backends.user_code import Form, UserCode
from epsmd_jax._src.support.staging import is_number, is_plain

Output = TypeVar("Output")
Entrance = Callable[..., Output]

# A compiled program holds up to a thousand memory maps, and Linux allows a process 65,530.
_MOST_PROGRAMS = 32
_FUNCTIONS = (types.FunctionType, type(jax.jit(abs)))

_programs: list["_Program"] = []  # The last used comes last.
_lock = threading.Lock()
_memory: contextvars.ContextVar["Memory | None"] = contextvars.ContextVar("memory", default=None)


def can_use_numpy(inputs: Any) -> bool:
    """Whether this is a plain call, all on the one CPU device."""
    if not is_plain() or jax.debug_nans.value or jax.debug_infs.value:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    device = jax.default_device.value or jax.local_devices()[0]
    return (
        getattr(device, "platform", device) == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and all(
            array.sharding.device_set == {device} and jax.typeof(array).sharding.mesh.empty
            for array in arrays
        )
    )


def is_plain_function(item: Any) -> bool:
    """Whether it is code that is taken not to change, as `jax.jit` takes it."""
    return isinstance(item, _FUNCTIONS)


class Memory:
    """Takes the user's code to be what it was when first met, and so traces it only once.

    `across_calls` it serves the many calls of a loop, as `jax.jit` would. It then trusts plain
    functions alone, since any other object can be edited.
    """

    def __init__(self, across_calls: bool) -> None:
        self._across_calls, self._entries = across_calls, collections.OrderedDict[Hashable, Any]()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _memory.set(self)
        try:
            yield
        finally:
            _memory.reset(token)

    def recall(
        self, key: "_Key", code: UserCode, search: Callable[[UserCode], "_Found"]
    ) -> "_Found":
        if self._across_calls and not all(map(is_plain_function, code.objects)):
            return search(code)
        # Each entry keeps its objects, so that no other can take one's id.
        ids = tuple(map(id, code.objects))
        if (key, ids) not in self._entries:
            if not is_plain():
                return search(code)
            if not self._across_calls:
                code.traces = self._entries.setdefault(ids, code).traces
            chosen, fillings = search(code)
            self._entries[key, ids] = (chosen, jax.device_put(fillings)), code.objects
            if len(self._entries) > _MOST_PROGRAMS:
                self._entries.popitem(last=False)
        return self._entries[key, ids][0]


@contextlib.contextmanager
def unchanging_code() -> Iterator[None]:
    """For one call of the user's that enters our programs many times."""
    with Memory(across_calls=False).in_use():
        yield


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _token_for(numbers: list[Any]) -> _Token:
    """One token for each of JAX's own cache keys: the numbers' types, and all its settings."""
    return _Token()


class _Key(NamedTuple):
    function: Callable[..., Any]
    form: Form
    token: _Token
    is_interpreted: bool


class _Program:
    """It holds none of the user's functions, and none of their numbers."""

    def __init__(self, key: _Key, record: Recording, jaxpr: Any, outputs: Any, runs: int) -> None:
        self.key, self.record, self._structure = key, record, jax.tree.structure(outputs)
        self._run = lower(jaxpr, key.function.__name__, key.is_interpreted, runs)

    def __call__(self, numbers: list[Any], fillings: list[Any]) -> Any:
        return jax.tree.unflatten(self._structure, self._run(numbers, fillings))


_Found = tuple[_Program, list[Any]]  # With the values for its holes.


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes little garbage, yet a sixth of its time would go on looking for some."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def _build(key: _Key, code: UserCode, numbers: list[Any], few_steps: bool, runs: int) -> _Found:
    def run(numbers: list[Any]) -> Any:
        return key.function(*code.join(key.form, numbers))

    def traced(numbers: list[Any]) -> Any:
        outputs, *seen[:] = recording.recorded(
            lambda: with_automatic_sharding(functools.partial(on_each_device, run), numbers), code
        )
        return outputs

    seen: list[Any] = []
    # Counts and flags mix with floats throughout, at the floats' precision.
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest") if few_steps else contextlib.nullcontext(),
    ):
        jaxpr, outputs = jax.make_jaxpr(traced, return_shape=True)(numbers)
    return _Program(key, seen[0], jaxpr, outputs, runs), seen[1]


def _find(key: _Key, code: UserCode) -> _Found | None:
    for program in _programs[::-1]:
        if program.key.token is key.token and program.key == key:
            fillings = program.record.fillings(code)
            if fillings is not None:
                return program, fillings
    return None


def _kept(program: _Program, fillings: list[Any]) -> _Found:
    with _lock:
        _programs[:] = [*(p for p in _programs if p is not program), program][-_MOST_PROGRAMS:]
    return program, fillings


def program(
    few_steps: bool | Callable[..., bool] = False, runs: int = 1
) -> Callable[[Entrance], Entrance]:
    """Like `jax.jit`, for arguments that hold the user's functions and objects beside numbers.

    Args:
        few_steps: Whether it is a few costly steps at full precision, or how to tell that from
            the first argument. A plain call of such a function runs in NumPy.
        runs: How often it is usually called for one problem.
    """

    def decorate(function: Entrance) -> Entrance:
        @functools.wraps(function)
        def wrapper(*arguments: Any) -> Any:
            run, numbers = _resolved(function, arguments, few_steps, runs)
            return run(numbers)

        return wrapper

    return decorate


def bound(function: Entrance, fixed: Any, *varying: Any) -> Entrance:
    """`function(fixed, ...)` as a program that is looked up once, for arguments like `varying`."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return functools.partial(program()(function), fixed)

    def numbers_in(content: Any) -> list[Any]:
        return list(filter(is_number, jax.tree.leaves(content)))

    run, numbers = _resolved(function, (fixed, *varying), False, 1)
    constant = jax.device_put(numbers[: len(numbers) - len(numbers_in(varying))])
    return lambda *others: run(constant + numbers_in(others))


def _resolved(
    function: Entrance, arguments: tuple[Any, ...], few_steps: bool | Callable[..., bool], runs: int
) -> tuple[Callable[[list[Any]], Any], list[Any]]:
    """What to run, and the numbers to run it on."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jax.numpy_dtype_promotion("standard")(lambda _: function(*arguments)), []
    few = few_steps(arguments[0]) if callable(few_steps) else few_steps
    code = UserCode(arguments)
    form, numbers = code.split(code.arguments)
    key = _Key(function, form, _token_for.eval_shape(numbers), few and can_use_numpy(numbers))

    def search(code: UserCode) -> _Found:
        return _kept(*_find(key, code) or _build(key, code, numbers, few, runs))

    memory = _memory.get()
    chosen, fillings = search(code) if memory is None else memory.recall(key, code, search)
    return functools.partial(chosen, fillings=fillings), numbers
