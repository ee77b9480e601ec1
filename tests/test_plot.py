import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epsmd_jax as ep
from bench.problems import paper


@pytest.fixture(scope="module")
def batch():
    def solve(start):
        return ep.solve(
            paper.WEDGE,
            start,
            method=ep.Subgradient(0.05),
            max_steps=50,
            history_stride=1,
            save_iterates=True,
        )

    yield jax.vmap(solve)(np.array([[1.0, 2.0], [-1.0, 1.0], [2.0, 0.0]]))
    plt.close("all")


@pytest.mark.slow
def test_convergence_draws_the_median_in_a_band(batch):
    axes = ep.plot.convergence(batch, optimum=5.0).axes
    assert_allclose(
        axes[0].lines[0].get_ydata(), np.median(np.abs(batch.history.objective - 5), axis=0)[1:]
    )
    assert_allclose(axes[2].lines[0].get_ydata(), np.median(batch.history.penalty, axis=0)[1:])
    assert [len(ax.collections) for ax in axes] == [1, 1, 1]


@pytest.mark.slow
def test_trajectory_draws_each_path(batch):
    (ax,) = ep.plot.trajectory(paper.WEDGE, batch).axes
    assert_allclose([line.get_xydata() for line in ax.lines[:3]], batch.history.x)


def test_trajectory_asks_for_the_iterates(batch):
    with pytest.raises(ValueError, match="save_iterates=True"):
        ep.plot.trajectory(paper.WEDGE, batch._replace(history=batch.history._replace(x=None)))
