"""The entrances: `solve`, and `init` and `step` for a loop of one's own."""

import contextlib
import math
import os
import weakref
from typing import Any

import jax
import numpy as np
from jax import Array

from epsmd_jax._src.backends.programs import Memory, can_use_numpy, program
from epsmd_jax._src.core.state import State
from epsmd_jax._src.interfaces import second_stage
from epsmd_jax._src.long_runs import chunks, interrupts
from epsmd_jax._src.methods import unrolled
from epsmd_jax._src.methods.prox_linear import ProxLinear
from epsmd_jax._src.newton.driver import USUAL_STEPS
from epsmd_jax._src.problem.oracles import Expectation, Minibatch
from epsmd_jax._src.problem.problem import Problem, require_problem
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.run.driver import Method, Plan, Setup
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.streams import passes, streaming
from epsmd_jax._src.support import PyTree, Scalar, checks, tree
from epsmd_jax._src.support.staging import is_number, is_plain
from epsmd_jax._src.verdict.tolerances import Tolerances

_MOST_VARIABLES_AT_ONCE, _MOST_NUMBERS_AT_ONCE = 200, 1_000_000
_DEFAULT_STEPS = 10_000
_DEFAULT_RECORDS = 100

_loops = weakref.WeakKeyDictionary[Problem, Memory]()


def solve(
    problem: Problem,
    x0: PyTree,
    *,
    args: Any = (),
    key: Array | None = None,
    model_state: PyTree = None,
    method: Method = ProxLinear(),
    max_steps: int = _DEFAULT_STEPS,
    feasibility_tol: Scalar | None = None,
    optimality_tol: Scalar | None = None,
    state: State | None = None,
    warm_start: Result | None = None,
    smoothing: Scalar | None = None,
    history_stride: int | None = None,
    save_iterates: bool = False,
    confidence: Scalar | None = None,
    max_draws: int | None = None,
    num_samples: int = 2048,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Minimises a problem's objective under its constraints.

    A plain call of the default method starts at once. Inside `jit` or `vmap`, over any numbers that
    it is given, it is one compiled program. With the default method, `x`, `objective` and the
    multipliers are differentiable in `args` and in the domain's numbers. With `Subgradient`,
    derivatives pass through the steps, and so reach its settings and `x0` too.

    Args:
        problem: The problem.
        x0: The start: an array, a list of numbers or a pytree of arrays. It is moved into the
            domain, and sets the precision.
        args: A tuple of further arguments for every function, or a `Stream` of them.
        key: A JAX random key; needed if any function is sampled.
        model_state: What a model updates as it trains, such as batch statistics and dropout keys.
            Every function then gets it after x, and `objective` returns `(value, next_state)`.
        method: `ProxLinear` or `Subgradient`.
        max_steps: The step budget, counted from the run's first step.
        feasibility_tol: The largest violation to accept, in the user's units. By default 1e-9 in
            float64 and 1e-6 in float32; less for a constraint in small units, and more where its
            own round-off error or an `Expectation`'s standard error is larger.
        optimality_tol: The largest `stationarity` to accept, in the user's units. By default the
            test is on the objective left to gain, which depends on no unit.
        state: The `state` of an earlier result, to go on from. It holds the key.
        warm_start: An earlier result of the same shapes. This new run starts from `x0`, with that
            one's multipliers and scaling, as far as they still fit.
        smoothing: Stop on the barrier's path, where a convex problem's objective is at most this
            far above its optimum. The answer is then feasible, and smooth in `args`.
        history_stride: Record every this many steps. By default there are 100 records, at strides
            that grow geometrically from 1.
        save_iterates: Whether the history holds `x` too.
        confidence: With this probability, all sampled inequalities hold together on the population.
            A third of the rows, or half of the draws, are then held out to measure them.
        max_draws: The most draws of an `Expectation` that the default method may use; 32,768 unless
            `num_samples` is larger. Sobol draws use the largest power of two within it.
        num_samples: With an optimiser, a step size or `Subgradient`, the fresh draws behind the
            final estimates of an `Expectation`.
        progress: Whether to show a progress bar.
        checkpoint: A folder in which to save the run, and from which to resume it.
        checkpoint_seconds: The time between saves.

    >>> problem = ep.Problem(lambda x: jnp.sum((x - 2) ** 2), ineq=lambda x: jnp.sum(x) - 2)
    >>> result = ep.solve(problem, jnp.zeros(2))
    >>> print(result.x.round(4), result.ineq_multipliers.round(4), result.success)
    [1. 1.] 2.0 True
    """
    asked = Tolerances(
        feasibility_tol, optimality_tol, num_samples, max_draws, confidence, smoothing
    )
    setup = _setup(problem, () if isinstance(args, Stream) else args, method, asked, model_state)
    setup = setup._replace(earlier=_earlier(warm_start, state))
    plan = _plan(max_steps, history_stride, save_iterates)
    x0 = checks.as_point(x0, "x0")
    if state is not None and not isinstance(state, State):
        raise TypeError(f"`state` must be a result's `.state`; got a {type(state).__name__}.")
    checks.enforce([checks.non_negative("checkpoint_seconds", checkpoint_seconds)])
    monitor = chunks.Monitor(bool(progress), checkpoint, checkpoint_seconds)
    if isinstance(args, Stream):
        dataset = passes.dataset_of(args, problem, x0, setup.tolerances)
        key = None if key is None else checks.as_key(key)
        return streaming.solve(setup, plan, dataset, x0, key, state, monitor)
    key = None if state is not None and key is None else _require_key(problem, key)
    run = setup, plan, x0, key, state
    is_monitored, is_long = progress or checkpoint is not None, _may_be_long(setup, plan, x0)
    if not is_monitored and setup.takes_few_steps():
        if second_stage.is_within_a_problem():
            return second_stage.solve(_transformable, *run)
        if can_use_numpy(run):
            with interrupts.deferred() if is_long else contextlib.nullcontext():
                return _interruptible(*run)
    result = chunks.solve(*run, monitor) if is_monitored or is_long else None
    return _transformable(*run) if result is None else result


def _earlier(warm_start: Result | None, state: State | None) -> State | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result) or warm_start.state is None:
        raise TypeError("`warm_start` must be a result of `solve`; its `.state` goes in `state=`.")
    if state is not None:
        raise ValueError("Pass `warm_start` for a new run, or `state` to go on with one; not both.")
    return warm_start.state


def _may_be_long(setup: Setup, plan: Plan, x0: PyTree) -> bool:
    """Whether Ctrl-C should return the run so far. A few Newton steps are not worth it."""
    if not is_plain():
        return False
    return (
        not setup.takes_few_steps()
        or plan.marks[-1] > _DEFAULT_STEPS
        or tree.size(x0) > _MOST_VARIABLES_AT_ONCE
        or tree.size(list(filter(is_number, jax.tree.leaves(setup.args)))) > _MOST_NUMBERS_AT_ONCE
    )


@program(few_steps=True)
def _interruptible(
    setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None
) -> Result:
    return setup.driver(x0).solve(x0, key, state, plan, interrupts.stop_if_heard)


def _transformable(setup: Setup, plan: Plan, *start: Any) -> Result:
    if not setup.takes_few_steps():
        plan = plan._replace(lengths=unrolled.Lengths.of(plan))
    return _solve(setup, plan, *start)


@program(few_steps=Setup.takes_few_steps)
def _solve(setup: Setup, plan: Plan, x0: PyTree, key: Array | None, state: State | None) -> Result:
    return setup.driver(x0).transformable(x0, key, state, plan)


def init(
    problem: Problem,
    x0: PyTree,
    *,
    args: Any = (),
    key: Array | None = None,
    model_state: PyTree = None,
    method: Method = ProxLinear(),
    max_draws: int | None = None,
    confidence: Scalar | None = None,
) -> State:
    """The state before the first step. The arguments are those of `solve`."""
    setup = _setup(
        problem, args, method, Tolerances(max_draws=max_draws, confidence=confidence), model_state
    )
    return _init(setup, checks.as_point(x0, "x0"), _require_key(problem, key))


@program(few_steps=Setup.takes_few_steps)
def _init(setup: Setup, x0: PyTree, key: Array | None) -> State:
    return setup.driver(x0).begin(x0, key, None)


def step(
    problem: Problem,
    state: State,
    *,
    args: Any = (),
    method: Method = ProxLinear(),
    feasibility_tol: Scalar | None = None,
    optimality_tol: Scalar | None = None,
    max_draws: int | None = None,
    confidence: Scalar | None = None,
) -> State:
    """One step of `solve`. A state whose status is not `RUNNING` comes back unchanged.

    To turn a state into an answer, call `solve(..., state=state, max_steps=int(state.steps))`.

    >>> problem = ep.Problem(lambda x: (x - 2) ** 2, ineq=lambda x: x - 1)
    >>> state = ep.init(problem, 0.0)
    >>> while state.status == ep.Status.RUNNING:
    ...     state = ep.step(problem, state)
    >>> print(state.x.round(4))
    1.0
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `init` or `step`; got a {type(state).__name__}.")
    tolerances = Tolerances(
        feasibility_tol, optimality_tol, max_draws=max_draws, confidence=confidence
    )
    setup = _setup(problem, args, method, tolerances, state.model_state)
    if setup.takes_few_steps():
        return _step(setup, state)
    # Tracing the user's code would cost far more than one of these many cheap steps.
    with _loops.setdefault(problem, Memory(across_calls=True)).in_use():
        return _step(setup, state)


@program(few_steps=Setup.takes_few_steps, runs=USUAL_STEPS)
def _step(setup: Setup, state: State) -> State:
    driver = setup.driver(state.x)
    return driver.single_step(driver.checked(state))


def _setup(
    problem: Problem, args: Any, method: Method, tolerances: Tolerances, model_state: PyTree
) -> Setup:
    require_problem(problem)
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be `ProxLinear(...)` or `Subgradient(...)`; got {method!r}. An optax "
            "optimiser goes in `ProxLinear(optimizer=...)`."
        )
    return Setup(problem, checks.as_args(args), method, tolerances, model_state)


def _require_key(problem: Problem, key: Any) -> Array | None:
    if key is not None:
        return checks.as_key(key)
    if any(
        isinstance(fn, Expectation | Minibatch)
        for fn in (problem.objective, problem.eq, problem.ineq)
    ):
        raise ValueError("A stochastic problem needs a `key`; pass `key=jax.random.key(0)`.")
    return None


def _plan(max_steps: int, stride: int | None, save_iterates: bool) -> Plan:
    max_steps = checks.require_count("max_steps", max_steps, 0)
    if max_steps >= 2**31:
        raise ValueError(f"`max_steps` must be below 2**31; got {max_steps}.")
    if stride is not None:
        stride = checks.require_count("history_stride", stride, 1)
        marks = stride * np.arange(math.ceil(max_steps / stride) + 1)
    else:
        ranks = np.arange(_DEFAULT_RECORDS)
        marks = ranks + np.rint((max(max_steps - ranks[-1], 0) + 1) ** (ranks / ranks[-1])) - 1
    return Plan(np.minimum(marks, max_steps).astype(np.int32), bool(save_iterates))
