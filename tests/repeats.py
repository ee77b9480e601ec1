"""A pytest plugin that spares `--compiled` the tests that it would only repeat.

A plain run notes in pytest's cache each test that never ran in NumPy. One with no note is run.
"""

import pytest

from epsmd_jax._src.backends import programs
from epsmd_jax._src.interfaces import solver

NOTES = "epsmd_jax/never_in_numpy"


class Notes:
    def __init__(self, config):
        self.cache, self.is_worker = config.cache, hasattr(config, "workerinput")
        self.repeats, self.ran_in_numpy = set(self.cache.get(NOTES, [])), False

    def listen(self):
        decide = programs.can_use_numpy

        def noting(inputs):
            can = decide(inputs)
            self.ran_in_numpy |= can
            return can

        programs.can_use_numpy = solver.can_use_numpy = noting

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, call):
        report = yield
        if call.when == "call":
            report.is_repeat, self.ran_in_numpy = report.passed and not self.ran_in_numpy, False
        return report

    def pytest_runtest_logreport(self, report):
        if report.when == "call":
            (self.repeats.add if report.is_repeat else self.repeats.discard)(report.nodeid)

    def pytest_sessionfinish(self):
        if not self.is_worker:
            self.cache.set(NOTES, sorted(self.repeats))


def deselect(config, items):
    noted = set(config.cache.get(NOTES, []))
    repeats = {item for item in items if item.nodeid in noted or item.get_closest_marker("once")}
    config.hook.pytest_deselected(items=list(repeats))
    items[:] = [item for item in items if item not in repeats]
