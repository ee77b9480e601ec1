"""Runs the constrained tests in SciPy's own wheel, with `scipy_method` in place of its methods."""

import os
import sys

import pytest
import scipy.optimize

import epsmd_jax as ep

MODULES = ("test_slsqp", "test_minimize_constrained", "test_constraint_conversion")
REPLACED = ("slsqp", "trust-constr")
OPTIONS = ("maxiter", "eps", "finite_diff_rel_step")


class Substitution:
    @pytest.fixture(autouse=True)
    def with_our_method(self, request, monkeypatch):
        """A test that never asks for one of those methods says nothing about ours."""
        calls = []

        def minimize(*args, method=None, options=None, **rest):
            if method is not None and str(method).lower() not in REPLACED:
                return scipy.optimize.minimize(*args, method=method, options=options, **rest)
            calls.append(method)
            known = {name: value for name, value in (options or {}).items() if name in OPTIONS}
            found = scipy.optimize.minimize(*args, method=ep.scipy_method, options=known, **rest)
            if method == "trust-constr":  # There 0 is a failure, and 1 and 2 promise other fields.
                found.status = -1 if found.success else 0
            return found

        monkeypatch.setattr(request.module, "minimize", minimize)
        yield
        request.node.user_properties.append(("is_ours", bool(calls)))

    def pytest_terminal_summary(self, terminalreporter):
        ends = [r for r in terminalreporter.stats[""] if r.when == "teardown"]
        ours = {r.nodeid for r in ends if ("is_ours", True) in r.user_properties}
        passed = ours & {r.nodeid for r in terminalreporter.stats["passed"]}
        terminalreporter.write_line(f"{len(passed)} pass of the {len(ours)} that call our method")


if __name__ == "__main__":
    modules = [f"scipy.optimize.tests.{name}" for name in MODULES]
    options = ["-c", os.devnull, "-p", "no:cacheprovider", "-q", "--tb=short", *sys.argv[1:]]
    sys.exit(pytest.main([*options, "--pyargs", *modules], plugins=[Substitution()]))
