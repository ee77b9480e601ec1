"""Seeded programs around `solve`, each compared with plain calls.

XLA can abort the process, so the tests run this in a subprocess. A seed is printed before it runs.

python -m tests.generated_programs SEED ...
"""

import dataclasses
import functools
import itertools
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import epsmd_jax as ep

DERIVATIVES = ("grad", "jacfwd")
# Outermost first. Any 155 seeds in a row give each once.
NESTINGS = [
    nesting
    for depth in (1, 2, 3)
    for nesting in itertools.product(("jit", "vmap", "scan", *DERIVATIVES), repeat=depth)
]
random.Random(0).shuffle(NESTINGS)

# From a leaf's size and a number that may be traced.
DOMAINS = {
    "reals": lambda size, top: ep.Reals(),
    "integers": lambda size, top: ep.Box(0, 1),
    "floats": lambda size, top: ep.Box(0.0, 1.0),
    "no upper": lambda size, top: ep.Box(0, None),
    "no lower": lambda size, top: ep.Box(-np.inf, 1),
    "NumPy": lambda size, top: ep.Box(np.zeros(size), np.ones(size)),
    "JAX": lambda size, top: ep.Box(jnp.zeros(size), jnp.full(size, jnp.inf)),
    "traced": lambda size, top: ep.Box(0, top),
    "ball": lambda size, top: ep.Ball(0.8),
    "simplex": lambda size, top: ep.Simplex(),
}
UNUSED = {
    "nothing": lambda: None,
    "number": lambda: 3,
    "flag": lambda: jnp.asarray(True),
    "array": lambda: np.arange(4.0),
    "large": lambda: np.ones(5000, np.float32),
    "empty": lambda: jnp.zeros((0, 2)),
    "key": lambda: jax.random.key(1),
}
CHOICES = {
    "precision": ["float64", "float32", "float32 under x64"],
    "size": [1, 2, 3, 12, 12, 300],
    "leaves": [1, 1, 2],
    "objective": ["exact", "exact", "exact", "Expectation", "Minibatch"],
    "constraint": [None, "eq", "ineq"],
    "target": ["args", "closure"],
    "unused": list(UNUSED),
    "start": ["NumPy", "JAX", "traced"],
    "warm": [None, None, "from outside", "from inside", "in a scan"],
    "output": ["x", "x", "objective"],
    "members": [1, 2, 3],
}
ROWS, PLACES = 8, (0.05, 0.125, 0.2, 0.275, 0.35)


def drawn(seed):
    choose = random.Random(seed).choice
    form = {name: choose(options) for name, options in CHOICES.items()}
    form["domains"] = [choose(list(DOMAINS)) for _ in range(form.pop("leaves"))]
    # Constants reach XLA only through an outer `jit`.
    nesting = choose([(), ("jit",), ("jit",)]) + NESTINGS[seed % len(NESTINGS)]
    if set(nesting) & set(DERIVATIVES):  # Among many entries, a difference would cross a bound.
        form["size"] = min(form["size"], 12)
    return Program(seed, nesting, **form)


@dataclasses.dataclass(frozen=True)
class Program:
    """The point nearest to a target that moves with the number t."""

    seed: int
    nesting: tuple
    precision: str
    size: int
    objective: str
    constraint: str | None
    target: str
    unused: str
    start: str
    warm: str | None
    output: str
    members: int
    domains: list

    @property
    def dtype(self):
        return np.float64 if self.precision == "float64" else np.float32

    @property
    def order(self):
        return sum(name in DERIVATIVES for name in self.nesting)

    def packed(self, leaves):
        return leaves[0] if len(leaves) == 1 else dict(zip("ab", leaves, strict=True))

    def problem(self, t):
        """With its `args`."""
        generator, count = np.random.default_rng(self.seed), self.size * len(self.domains)
        base, slope = generator.uniform(-1, 2, (2, count)).astype(self.dtype)
        target, unused = base + t * slope, UNUSED[self.unused]()
        is_given = self.target == "args"

        def distance(x, given, _):
            point = ravel_pytree(x)[0]
            return jnp.mean(jnp.sum((point - given - (0 if is_given else target)) ** 2, -1))

        given, objective = target if is_given else 0, distance
        if self.objective == "Minibatch":
            noise = np.linspace(-0.1, 0.1, ROWS, dtype=self.dtype)[:, None]
            given, objective = given + noise, ep.Minibatch(distance, ROWS // 2)
            unused = jnp.zeros(ROWS) if np.ndim(unused) else unused
        if self.objective == "Expectation":
            objective = ep.Expectation(
                lambda x, z, given, unused: distance(x, given + 0.01 * z, unused),
                functools.partial(jax.random.normal, dtype=self.dtype),
            )
        rules = {
            "eq": lambda x, *_: jnp.diff(ravel_pytree(x)[0][:2]) - 0.1,
            "ineq": lambda x, *_: jnp.sum(ravel_pytree(x)[0][:2] ** 2) - 0.6,
        }
        chosen = {name: rule for name, rule in rules.items() if name == self.constraint}
        domain = self.packed([DOMAINS[name](self.size, 1 + t) for name in self.domains])
        problem = ep.Problem(objective, domain=domain, **(chosen if self.size > 1 else {}))
        return problem, (given, unused)

    def solve(self, t, warm_start=None):
        problem, args = self.problem(t)
        leaf = (np if self.start == "NumPy" else jnp).zeros(self.size, self.dtype)
        start = self.packed([leaf + t if self.start == "traced" else leaf] * len(self.domains))
        options = {"max_draws": 256} if self.objective == "Expectation" else {}
        start = start if warm_start is None else warm_start.x
        key = jax.random.key(0)
        return ep.solve(problem, start, args=args, key=key, warm_start=warm_start, **options)

    def read(self, result):
        """NaN unless it is a success."""
        found = ravel_pytree(getattr(result, self.output))[0]
        # Most answers are linear in t, and a lost higher derivative would not show.
        found = jnp.arcsinh(found) if self.order > 1 else found
        return found * jnp.where(result.success, 1, jnp.nan)

    def innermost(self):
        earlier = self.solve(self.dtype(-0.1)) if self.warm == "from outside" else None

        def answer(t):
            last = self.solve(t - 0.1) if self.warm in ("from inside", "in a scan") else earlier
            if self.warm != "in a scan":
                return self.read(self.solve(t, last))
            ticks = jnp.stack([t - 0.05, t])
            return self.read(jax.lax.scan(lambda r, s: (self.solve(s, r), None), last, ticks)[0])

        return answer

    def transformed(self):
        shifts = np.linspace(0, 0.1, self.members, dtype=self.dtype)
        ways = {
            "jit": jax.jit,
            "vmap": lambda f: lambda t: jax.vmap(f)(t + shifts),
            "scan": lambda f: lambda t: jax.lax.scan(lambda c, s: (c, f(c + s)), t, shifts)[1],
            "grad": lambda f: jax.grad(lambda t: weighted(f(t))),
            "jacfwd": jax.jacfwd,
        }
        return functools.reduce(lambda f, n: ways[n](f), self.nesting[::-1], self.innermost())

    def by_plain_calls(self, widening=1):
        """With loops for batches, and central differences in float64 for derivatives."""
        plain = dataclasses.replace(self, precision="float64") if self.order else self
        step, shifts = widening * 10.0 ** (self.order - 5), np.linspace(0, 0.1, self.members)

        def answer(t):
            with jax.enable_x64(plain.precision != "float32"):
                return np.asarray(plain.read(plain.solve(plain.dtype(t))))

        def difference(f):
            return lambda t: (f(t + step / 2) - f(t - step / 2)) / step

        def loop(f):
            return lambda t: np.stack([f(t + shift) for shift in shifts])

        ways = {
            "jit": lambda f: f,
            "vmap": loop,
            "scan": loop,
            "grad": lambda f: difference(lambda t: weighted(f(t))),
            "jacfwd": difference,
        }
        return functools.reduce(lambda f, n: ways[n](f), self.nesting[::-1], answer)

    def check(self):
        is_rough = self.precision != "float64" or self.objective == "Expectation"
        is_differenced = self.order > 0
        close = 5e-3 if is_rough else 1e-4 if is_differenced else 1e-6
        # A difference holds only where no bound comes into play within its step.
        tried = []
        for t in PLACES:
            narrow = self.by_plain_calls()(t)
            change = narrow - self.by_plain_calls(2)(t) if is_differenced else 0
            doubt = np.nan_to_num(np.max(np.abs(change) / (1 + np.abs(narrow))), nan=np.inf)
            tried.append((doubt, t, narrow + change / 3))  # Richardson's extrapolation.
            if doubt <= close:
                break
        _, t, expected = min(tried)
        with jax.enable_x64(self.precision != "float32"):
            found = self.transformed()(jnp.asarray(t, self.dtype))
        assert found.dtype == self.dtype
        assert_allclose(found, expected, rtol=close, atol=close, equal_nan=False)


def weighted(array):
    return array.ravel() @ np.cos(np.arange(array.size)).astype(array.dtype)


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        program = drawn(seed)
        print(program, flush=True)
        program.check()
