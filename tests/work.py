"""Watches what a call traces and compiles."""

import contextlib

import jax
import pytest

from epsmd_jax._src.run.driver import Setup


@contextlib.contextmanager
def work():
    """Lists each trace of the solver, and the name of each program that is compiled."""
    done, bind = [], Setup.driver

    def listen(event, _, fun_name="", **__):
        done.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Setup, "driver", lambda *given: done.append("trace") or bind(*given))
        yield done
    jax.monitoring.unregister_event_duration_listener(listen)


def slow_among(cases, *names):
    """The cases as parameters, of which those with these names are slow."""
    named = [(case, getattr(case, "name", case)) for case in cases]
    return [pytest.param(c, marks=[pytest.mark.slow] * (n in names), id=n) for c, n in named]
