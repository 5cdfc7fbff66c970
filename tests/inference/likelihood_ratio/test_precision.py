"""Accuracy on ill-conditioned data, against higher precision."""

import numpy as np
import pytest

import jaxci
from jaxci.study import simulate
from tests import precise


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("d", "beta"), [(12, 8.0), (10, 16.0)], ids=["grown", "all sets"])
@pytest.mark.slow
def test_a_condition_number_of_1e10(d, beta, seed):
    simulation = simulate(d, 200, beta=beta, density=0.9, seed=seed)
    rows, order = simulation.data.to_numpy(), simulation.order
    assert np.linalg.cond(rows - rows.mean(axis=0)) > 1e10
    model = jaxci.fit(rows)
    for pair in [(order[0], order[-1]), (order[2], order[6]), (order[-3], order[-1])]:
        region, truth = model.region(*pair), precise.lrt_intervals(rows, *pair)
        np.testing.assert_allclose(region.intervals, truth, 0, 1e-6 * region.width)
