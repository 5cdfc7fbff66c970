"""The generator draws the models that it describes."""

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from jaxci import study


def test_data_follow_the_model():
    simulation = study.simulate(5, 200_000, density=0.9, variance_spread=1.5, seed=1)
    errors = simulation.data.to_numpy() @ (np.eye(5) - simulation.weights).T
    standardised = errors / np.sqrt(simulation.variances)
    assert list(simulation.data.columns) == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(np.cov(standardised.T), np.eye(5), atol=5 * np.sqrt(2 / 200_000))
    assert stats.kstest(standardised.ravel(), "norm").pvalue > 1e-4


def test_total_effects_invert_the_model_and_the_order_is_causal():
    simulation = study.simulate(9, 10, seed=2)
    inverse = np.linalg.inv(np.eye(9) - simulation.weights)
    np.testing.assert_allclose(simulation.total_effects, inverse, atol=1e-13)
    assert not np.triu(simulation.weights[np.ix_(simulation.order, simulation.order)]).any()


def test_weights_edges_variances_and_orders_have_their_distributions():
    draws = [study.simulate(8, 1, 0.3, 0.9, 0.2, 1.0, seed=seed) for seed in range(400)]
    weights = np.concatenate([draw.weights[draw.weights != 0] for draw in draws])
    variances = np.concatenate([draw.variances for draw in draws])
    assert stats.kstest(weights, stats.norm(0.3, 0.2).cdf).pvalue > 1e-4
    assert stats.binomtest(len(weights), 400 * 28, 0.9).pvalue > 1e-4
    assert stats.kstest(variances, stats.uniform(0.5, 1.0).cdf).pvalue > 1e-4
    assert stats.chisquare(np.bincount([draw.order[0] for draw in draws])).pvalue > 1e-4


@pytest.mark.parametrize("effect", [True, False])
def test_effect_decides_whether_there_is_a_path(effect):
    cause_first = set()
    for seed in range(100):
        simulation = study.simulate(6, 1, effect=effect, seed=seed)
        assert nx.has_path(nx.DiGraph(simulation.weights.T), 0, 1) == effect
        assert (simulation.total_effects[1, 0] != 0) == effect
        cause_first.add(simulation.order.index(0) < simulation.order.index(1))
    assert cause_first == ({True} if effect else {True, False})


def test_a_seed_fixes_the_data_and_keeps_the_weights_at_any_size():
    first = study.simulate(6, 50, seed=3)
    assert first.data.equals(study.simulate(6, 50, seed=3).data)
    assert not first.data.equals(study.simulate(6, 50, seed=4).data)
    larger = study.simulate(6, 1e3, variance_spread=1, seed=3)
    np.testing.assert_array_equal(first.weights, larger.weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"d": 1}, "d must be a whole number, at least 2"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"beta": float("nan")}, "beta must be a finite number"),
        ({"density": "sparse"}, "density must be a finite number"),
        ({"density": 1.1}, "density must be between 0 and 1"),
        ({"weight_sd": -1}, "weight_sd must be at least 0"),
        ({"variance_spread": 2.5}, "variance_spread must be between 0 and 2"),
        ({"effect": 0.5}, "effect must be True, False or None"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"effect": True, "density": 0}, "effect=True needs edges"),
        ({"effect": True, "beta": 0, "weight_sd": 0}, "effect=True needs edges"),
        ({"effect": True, "density": 1e-12}, "Raise density"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        study.simulate(**{"d": 3, "n": 10} | arguments)
