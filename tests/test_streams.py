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

pytestmark = pytest.mark.once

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


def train(args, **options):
    return ep.solve(PROBLEM, np.zeros(3), args=args, method=ADAM, max_steps=300, **options)


@pytest.mark.slow
def test_a_trained_model_reaches_the_objective_in_memory(stream, in_memory):
    assert_allclose(train(stream).objective, in_memory.objective, rtol=1e-2)


@pytest.mark.slow
def test_a_trained_model_is_feasible_and_a_killed_run_resumes(stream, data, in_memory, tmp_path):
    whole = train(stream)
    assert whole.feasible
    assert excess(whole.x, *data) <= 1e-9
    lagrangian = whole.objective + in_memory.ineq_multipliers * excess(whole.x, *data)
    assert_allclose(lagrangian, in_memory.objective, rtol=1e-3)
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


@pytest.mark.slow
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


def squares(w, inputs, labels):
    return jnp.mean((inputs @ w - labels) ** 2)


def in_batches(*columns, size=2000):
    return [tuple(c[at : at + size] for c in columns) for at in range(0, len(columns[0]), size)]


def with_a_rare_category(seed):
    random = np.random.default_rng(seed)
    rare = random.permutation(100_000) < 40
    inputs = np.column_stack([random.normal(size=(100_000, 2)), rare])
    return inputs, inputs @ [1, -2, 5] + random.normal(size=100_000)


@pytest.mark.slow
def test_a_category_that_the_rows_in_memory_may_lack_is_fitted():
    for seed in range(25):
        inputs, labels = with_a_rare_category(seed)
        stream = ep.Stream(in_batches(inputs, labels, size=10_000))
        result = ep.solve(ep.Problem(squares), np.zeros(3), args=stream)
        assert result.success
        assert_allclose(result.x, np.linalg.lstsq(inputs, labels)[0], rtol=1e-3)


@pytest.mark.parametrize("has_length", [True, False])
def test_an_endless_stream_is_refused(data, has_length):
    endless = grain.MapDataset.source(in_batches(*(c[:500] for c in data), size=50)).repeat()
    loader = endless if has_length else endless.to_iter_dataset(grain.ReadOptions(num_threads=0))
    with pytest.raises(ValueError, match="endless"):
        ep.solve(PROBLEM, np.zeros(3), args=ep.Stream(loader))


def test_batches_of_two_widths_are_refused(data):
    with pytest.raises(ValueError, match="Pad them"):
        ep.solve(PROBLEM, np.zeros(3), args=ep.Stream([data, (data[0][:, :2], data[1])]))


def test_a_column_of_text_is_carried_along_and_traces_nothing(data):
    traces = []

    def named_loss(w, inputs, labels, names):
        traces.append(None)
        return loss(w, inputs, labels)

    names = np.array([f"row {number}" for number in range(ROWS)])
    stream = ep.Stream(in_batches(*data, names, size=200))
    result = ep.solve(ep.Problem(named_loss), np.zeros(3), args=stream, method=ADAM, max_steps=300)
    assert len(traces) < 30
    assert_allclose(result.x, [2, -1, 0], atol=0.15)
    with pytest.raises(TypeError, match="text"):
        ep.solve(ep.Problem(lambda w, *row: w @ w * len(row[2])), np.zeros(3), args=stream)


def test_a_checkpoint_knows_which_label_goes_with_which_row(data, tmp_path):
    def run(inputs, labels):
        stream = ep.Stream(in_batches(inputs, labels))
        return ep.solve(PROBLEM, np.zeros(3), args=stream, checkpoint=tmp_path)

    first = run(*data)
    assert_allclose(run(data[0][::-1], data[1][::-1]).x, first.x, atol=1e-4)
    with pytest.raises(ValueError, match="another problem"):
        run(data[0], data[1][::-1])


@pytest.mark.parametrize("options", [{}, {"method": ADAM, "max_steps": 300}], ids=["exact", "adam"])
def test_a_pass_that_fails_loses_nothing(data, options):
    class Failing:
        passes = 0

        def __iter__(self):
            self.passes += 1
            for number, batch in enumerate(in_batches(*data, size=200)):
                if self.passes > 3 and number == 50:
                    raise OSError("the disk has gone")
                yield batch

    result = ep.solve(PROBLEM, np.zeros(3), args=ep.Stream(Failing()), **options)
    assert (result.status, result.success) == (ep.Status.INTERRUPTED, False)
    assert "the disk has gone" in result.message
    assert loss(result.x, *data) < 0.65
    assert ep.solve(
        PROBLEM, np.zeros(3), args=ep.Stream(in_batches(*data)), state=result.state, **options
    ).feasible
