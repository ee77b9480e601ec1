"""Ctrl-C as a flag that a run reads between its steps."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from epsmd_jax._src.backends.host import on_host
from epsmd_jax._src.core.state import State
from epsmd_jax._src.core.status import Status

_NEVER = threading.Event()
_heard = contextvars.ContextVar("heard", default=_NEVER)


@contextlib.contextmanager
def deferred() -> Iterator[threading.Event]:
    """Turns a first Ctrl-C into a flag, so that it cannot land inside a save; a second raises."""
    heard = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if (
        threading.current_thread() is not threading.main_thread()
        or previous is not signal.default_int_handler
    ):
        yield heard
        return

    def hear(*_: object) -> None:
        heard.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, hear)
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
        signal.signal(signal.SIGINT, previous)


def stop_if_heard(before: State, after: State) -> State:
    """A report for a plain call, where Python has its turn at every step."""
    heard = on_host(lambda _: _heard.get().is_set(), (), after.steps.astype(np.float32)) > 0
    stopping = heard & (after._verdict == Status.RUNNING)
    return after._replace(_verdict=jnp.where(stopping, Status.INTERRUPTED, after._verdict))
