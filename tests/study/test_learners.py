"""The batched learners agree with plain implementations that handle one graph at a time."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest

from jaxci import study
from jaxci.study import learners


def centred(data):
    rows = np.asarray(data)
    return rows - rows.mean(axis=0)


def covariance(rows):
    return rows.T @ rows / len(rows)


def residual_variance(rows, child, parents):
    design = rows[:, sorted(parents)]
    return np.mean((rows[:, child] - design @ np.linalg.lstsq(design, rows[:, child])[0]) ** 2)


def edge_set(edges):
    return frozenset((int(parent), int(child)) for child, parent in np.argwhere(edges))


def scorer(rows):
    n, d = rows.shape
    known = {}

    def score(graph):
        families = [(k, frozenset(i for i, j in graph if j == k)) for k in range(d)]
        known.update({key: residual_variance(rows, *key) for key in families if key not in known})
        return n * d / 2 * np.log(sum(known[key] for key in families)) + np.log(n) / 2 * len(graph)

    return score


def acyclic(graph):
    return nx.is_directed_acyclic_graph(nx.DiGraph(list(graph)))


def neighbours(graph, d):
    for i, j in itertools.permutations(range(d), 2):
        yield graph ^ {(i, j)}
        if (i, j) in graph:
            yield graph - {(i, j)} | {(j, i)}


def plain_descent(score, graph, d):
    while True:
        best = next(filter(acyclic, sorted(neighbours(graph, d), key=score)))
        if score(best) >= score(graph):
            return graph
        graph = best


@pytest.mark.parametrize(("d", "data_sets"), [(2, 10), (4, 30), (6, 30), (12, 2)])
def test_greedy_search_takes_the_plain_searchs_path(d, data_sets):
    rng = np.random.default_rng(d)
    for seed in range(data_sets):
        beta, density = [(0.1, 0.5), (0.5, 0.9)][seed % 2]
        rows = centred(study.simulate(d, 150, beta, density, seed=seed).data)
        starts = learners.random_sparse_graphs(3, d, rng)
        learned, scores = learners.descend(np.array([covariance(rows)] * 3), 150, starts)
        score = scorer(rows)
        expected = [plain_descent(score, edge_set(start), d) for start in starts]
        assert [edge_set(edges) for edges in learned] == expected
        np.testing.assert_allclose(scores, [score(graph) for graph in expected], rtol=1e-10)


def test_five_starts_find_the_best_of_all_graphs_on_three_variables():
    pairs = list(itertools.permutations(range(3), 2))
    subsets = (frozenset(s) for size in range(4) for s in itertools.combinations(pairs, size))
    dags = list(filter(acyclic, subsets))
    assert len(dags) == 25
    samples = [centred(study.simulate(3, 300, seed=seed).data) for seed in range(100)]
    learned = learners.learn_gds(
        np.array([covariance(s) for s in samples]), 300, np.random.default_rng(0)
    )
    hits = [edge_set(e) == min(dags, key=scorer(s)) for e, s in zip(learned, samples, strict=True)]
    assert np.mean(hits) >= 0.95  # a greedy search may stop at a local minimum


def test_many_variables_end_at_a_local_minimum():
    rows = centred(study.simulate(20, 300, seed=0).data)
    graph = edge_set(learners.learn_gds(covariance(rows)[None], 300, np.random.default_rng(0))[0])
    assert acyclic(graph)
    assert plain_descent(scorer(rows), graph, 20) == graph


def test_the_best_start_is_chosen_whatever_the_batch_size(monkeypatch):
    covs = np.array([covariance(centred(study.simulate(7, 99, seed=s).data)) for s in range(6)])
    starts = learners.random_sparse_graphs(30, 7, np.random.default_rng(0))
    ends, scores = learners.descend(np.repeat(covs, 5, axis=0), 99, starts)
    expected = [ends[k : k + 5][scores[k : k + 5].argmin()] for k in range(0, 30, 5)]
    monkeypatch.setattr(learners, "MAX_VALUES", 4 * 7**3)
    np.testing.assert_array_equal(learners.learn_gds(covs, 99, np.random.default_rng(0)), expected)


@pytest.mark.parametrize("d", [2, 3, 4, 5, 8, 9])
def test_total_effects_sum_the_longest_path_and_keep_exact_zeros(d):
    simulation = study.simulate(d, 1, density=1, seed=d)
    total = learners.total_effects(simulation.weights[None])[0]
    np.testing.assert_allclose(total, simulation.total_effects, rtol=1e-12, atol=0)


def plain_lingam(rows):
    def entropy(u):
        u = u / u.std()
        even, odd = np.log(np.cosh(u)).mean() - 0.37457, (u * np.exp(-u * u / 2)).mean()
        return -79.047 * even**2 - 7.4129 * odd**2

    def residual(y, x):
        return y - x * (x @ y) / (x @ x)

    def joint_entropy(x, y):
        return entropy(x) + entropy(residual(y, x))

    def evidence_against(i):
        others = (left[j] for j in left if j != i)
        return sum(
            max(joint_entropy(left[i], y) - joint_entropy(y, left[i]), 0) ** 2 for y in others
        )

    def bic(child, parents):
        return n * np.log(residual_variance(rows, child, parents)) + np.log(n) * len(parents)

    n, left, placed, graph = len(rows), dict(enumerate(rows.T)), set(), set()
    while left:
        child = min(left, key=evidence_against)
        source = left.pop(child)
        left = {k: residual(column, source) for k, column in left.items()}
        parents, best = None, set(placed)
        while best != parents:
            parents = best
            best = min([parents, *(parents - {p} for p in parents)], key=lambda s: bic(child, s))
        graph |= {(parent, child) for parent in parents}
        placed.add(child)
    return graph


def test_lingam_agrees_with_a_plain_implementation():
    rng = np.random.default_rng(0)
    models = [study.simulate(5, 1, seed=seed) for seed in range(30)]
    rows = np.array([centred(rng.laplace(size=(200, 5)) @ m.total_effects.T) for m in models])
    learned = learners.learn_lingam(rows, np.array([covariance(r) for r in rows]))
    assert [edge_set(edges) for edges in learned] == [plain_lingam(r) for r in rows]
    assert not jax.config.jax_enable_x64


def test_lingam_finds_the_direction_that_equal_variances_get_wrong():
    errors = np.random.default_rng(0).uniform(-1, 1, size=(2000, 2))
    data = {"x": 3 * errors[:, 0], "y": 0.3 * 3 * errors[:, 0] + errors[:, 1]}
    right = study.bootstrap_region(data, "x", "y", "lingam", resamples=20)
    assert right.estimate == pytest.approx(0.3, abs=0.03)
    assert not right.includes_zero
    assert study.bootstrap_region(data, "x", "y", "gds", resamples=20).intervals == ()
