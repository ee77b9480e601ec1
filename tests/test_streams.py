"""Data that is read from disk, through Grain."""

import tracemalloc

import chex
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep

ROWS = 20_050


def loss(w, inputs, labels):
    return jnp.mean(jax.nn.softplus(-labels * (inputs @ w)))


def excess(w, inputs, labels):
    return jnp.mean(jax.nn.sigmoid(inputs @ w)) - 0.3


PROBLEM = ep.Problem(loss, ineq=excess)
ADAM = ep.ProxLinear(optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 300)))


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    inputs = np.column_stack([random.normal(size=(ROWS, 2)), np.ones(ROWS)])
    return inputs, np.sign(inputs @ [2, -1, 0] + random.logistic(size=ROWS))


@pytest.fixture(scope="module")
def stream(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for number, start in enumerate(range(0, ROWS, 500)):
        np.save(folder / f"{number}.npy", np.column_stack(data)[start : start + 500])

    def read(path):
        table = np.load(path)
        return table[:, :3], table[:, 3]

    shards = grain.MapDataset.source(sorted(folder.iterdir())).shuffle(seed=0).map(read)
    return ep.Stream(shards.to_iter_dataset(grain.ReadOptions(num_threads=0)))


@pytest.fixture(scope="module")
def in_memory(data):
    return ep.solve(PROBLEM, np.zeros(3), args=data)


def test_the_default_method_reaches_the_optimum_on_all_the_data(stream, data, in_memory):
    result = ep.solve(PROBLEM, np.zeros(3), args=stream)
    assert result.success
    assert excess(result.x, *data) <= 1e-9
    assert_allclose(result.objective, in_memory.objective, rtol=1e-8)
    assert_allclose(result.ineq_multipliers, in_memory.ineq_multipliers, rtol=1e-4)


def test_restore_holds_on_all_the_data(stream, data):
    result = ep.restore(PROBLEM, np.zeros(3), args=stream)
    assert result.success
    assert -1e-3 < excess(result.x, *data) <= 1e-9
    assert_allclose(result.objective, loss(result.x, *data))


class Dying:
    def __init__(self, batches, after):
        self.batches, self.left = batches, after

    def __iter__(self):
        for batch in self.batches:
            self.left -= 1
            if self.left < 0:
                raise SystemExit
            yield batch


@pytest.mark.slow
def test_a_trained_model_is_feasible_and_a_killed_run_resumes(stream, data, in_memory, tmp_path):
    def train(args, **options):
        return ep.solve(PROBLEM, np.zeros(3), args=args, method=ADAM, max_steps=300, **options)

    whole = train(stream)
    assert whole.feasible
    assert excess(whole.x, *data) <= 1e-9
    assert_allclose(whole.objective, in_memory.objective, rtol=1e-2)
    with pytest.raises(SystemExit):
        train(
            ep.Stream(Dying(stream.batches, 41 + 1 + 7)),
            checkpoint=tmp_path,
            checkpoint_seconds=0.0,
        )
    resumed = train(stream, checkpoint=tmp_path)
    chex.assert_trees_all_close((resumed.x, resumed.history), (whole.x, whole.history), rtol=1e-9)
    with pytest.raises(ep.CheckpointError):
        train(ep.Stream([tuple(a[:500] for a in data)]), checkpoint=tmp_path)


class Generated:
    def __init__(self, count):
        self.count = count

    def __iter__(self):
        for seed in range(self.count):
            yield np.random.default_rng(seed).normal(size=(2000, 3)), np.ones(2000)


def test_memory_stays_flat_as_the_data_grows_tenfold():
    def peak(count):
        tracemalloc.start()
        ep.restore(
            ep.Problem(loss, ineq=lambda *a: excess(*a) - 0.5),
            np.ones(3),
            args=ep.Stream(Generated(count)),
        )
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(40)  # Tracing has a peak of its own.
    assert peak(400) < 1.5 * peak(40)


def test_what_can_be_read_only_once_is_refused(data):
    batches = iter([data])

    class Wrapped:
        def __iter__(self):
            return batches

    with pytest.raises(TypeError, match="only once"):
        ep.Stream(batch for batch in [data])
    with pytest.raises(ValueError, match="only once"):
        ep.restore(PROBLEM, np.zeros(3), args=ep.Stream(Wrapped()))
    loader = iter([data, tuple(-a for a in data)])
    problem = ep.Problem(ep.Expectation(lambda w, batch: loss(w, *batch), lambda key: next(loader)))
    with pytest.raises(TypeError, match="Stream"):
        ep.solve(problem, np.zeros(3), key=jax.random.key(0))
