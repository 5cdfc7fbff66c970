"""Background knowledge and other targets, against a brute force."""

import itertools

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest

import jaxci
from jaxci import Knowledge, targets
from jaxci.study import simulate
from tests import brute

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
N = 80
ORDERS = list(itertools.permutations(range(4)))
CANDIDATES = [(0, 2, 1, 3), (2, 0, 3, 1), (1, 0, 2, 3)]
GRAPHS = [[(0, 2), (2, 1)], [(0, 1), (2, 1), (2, 0), (3, 1)], [(1, 0)], [(0, 2), (3, 1)]]


# The knowledge of edges in `KINDS` is true of these weights.
WEIGHTS = np.array([[0, 0, 0, 0], [0, 0, 0.35, 0], [0.3, 0, 0, 0], [0, 0, 0, 0]])


def rows(seed):
    return simulate(4, N, beta=0.3, effect=True, seed=seed).data.to_numpy()


def rows_for(kind, seed):
    restricts_edges = kind in KINDS and (KINDS[kind][0].forbidden or KINDS[kind][0].graphs)
    return (
        simulate(4, N, weights=WEIGHTS, seed=seed).data.to_numpy()
        if restricts_edges
        else rows(seed)
    )


def matrix(edges):
    return np.array([[(i, j) in edges for i in range(4)] for j in range(4)])


def graphs(before=(), forbidden=(), orders=ORDERS):
    kept = [order for order in orders if all(order.index(a) < order.index(b) for a, b in before)]
    return [brute.complete(order) & ~matrix(forbidden) for order in kept]


KINDS = {
    "before": (Knowledge(before=[(2, 0), (0, 3)]), graphs([(2, 0), (0, 3)])),
    "tiers": (Knowledge(tiers=[[2], [], [1, 3]]), graphs([(2, 1), (2, 3)])),
    "total order": (Knowledge(tiers=[[0], [2], [3], [1]]), graphs(orders=[(0, 2, 3, 1)])),
    "orders": (Knowledge(orders=CANDIDATES * 2), graphs(orders=CANDIDATES)),
    "forbidden": (Knowledge(forbidden=[(0, 1), (3, 2)]), graphs([], [(0, 1), (3, 2)])),
    "graphs": (Knowledge(graphs=GRAPHS), list(map(matrix, GRAPHS))),
    "one graph": (Knowledge(graphs=[networkx.DiGraph(GRAPHS[0])]), [matrix(GRAPHS[0])]),
    "orders and more": (
        Knowledge(orders=CANDIDATES, before=[(0, 1)], forbidden=[(0, 3)]),
        graphs([(0, 1)], [(0, 3)], CANDIDATES),
    ),
    "graphs and more": (
        Knowledge(graphs=GRAPHS, before=[(0, 1)], forbidden=[(2, 0)]),
        [matrix(GRAPHS[0]), matrix(GRAPHS[3])],
    ),
}


def structures(kind):
    """Return the admissible graphs, and the graphs over which the best RSS is taken.

    Each admissible graph comes in a pair, after the complete graph of its ordering.
    """
    knowledge, admissible = KINDS.get(kind, (Knowledge(), graphs()))
    before = [*knowledge.before]
    before += [
        x for a, b in itertools.combinations(knowledge.tiers, 2) for x in itertools.product(a, b)
    ]
    complete_graphs = of_order = graphs(before, orders=dict.fromkeys(knowledge.orders or ORDERS))
    if knowledge.graphs:  # a graph's variables are ordered by their number of ancestors
        ancestors = (brute.paths(1.0 * (edges | matrix(before))) > 0 for edges in admissible)
        complete_graphs = [
            brute.complete(np.argsort(one.sum(axis=1), kind="stable")) for one in ancestors
        ]
    pairs = list(zip(complete_graphs, admissible, strict=True))
    return pairs, admissible if len(admissible) == 1 else of_order


def lrt_region(cov, target, kind):
    pairs, references = structures(kind)
    return brute.two_test_region(cov, N, target, pairs, brute.best_rss(cov, references))


def total(weights):
    return brute.paths(weights)[1, 0]


def blocked(weights):
    return total(weights * (np.arange(4) != 2)[:, None])


@quiet
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_each_kind_of_knowledge(kind, seed):
    (knowledge, admissible), cov = KINDS[kind], brute.covariance(rows_for(kind, seed))
    model = jaxci.fit(rows_for(kind, seed), knowledge=knowledge)
    region = model.region(0, 1)
    brute.assert_region(region, lrt_region(cov, total, kind))
    assert region.intervals

    pairs, references = structures(kind)
    best, plausible = brute.best_rss(cov, references), 0
    for first, _, edges, count in brute.two_tests(cov, N, pairs):
        complete_rss, rss = (brute.best_rss(cov, [one]) for one in (first, edges))
        is_kept = complete_rss <= brute.lrt_limit(best, N, 4, 4, 0.045 if count else 0.05)
        plausible += is_kept and rss <= brute.lrt_limit(complete_rss, N, 4, 1 + count, 0.005)
    assert model.count_orders() == len(model.orders()) == plausible
    rss = np.array([brute.best_rss(cov, [edges]) for edges in admissible])
    assert region.estimate == pytest.approx(
        total(brute.least_squares(cov, admissible[rss.argmin()]))
    )
    for order in [model.order, *model.orders()]:
        assert any(not (edges & ~brute.complete(order)).any() for edges in admissible)
        assert all(order.index(a) < order.index(b) for a, b in knowledge.before)


@quiet
@pytest.mark.parametrize("kind", ["tiers", "forbidden", "graphs"])
def test_knowledge_with_the_split_lrt(kind):
    (knowledge, admissible), data = KINDS[kind], rows(2)
    model = jaxci.fit(data, "slrt", knowledge=knowledge)
    cov, limit = brute.split_limit(data, np.zeros((N, 0)), model.method.evaluate, admissible)
    truth = brute.target_region(cov, total, admissible, lambda _: limit)
    brute.assert_region(model.region(0, 1), truth)
    truth = brute.target_region(cov, blocked, admissible, lambda _: limit)
    brute.assert_region(model.target_region(targets.ControlledEffect(0, 1, [2])), truth)


def product(weights):
    return weights[2, 0] * weights[1, 2]


def shifted(weights):
    return 1 + weights[1, 0] ** 2


TARGETS = {
    "total": (targets.TotalEffect(0, 1), total),
    "direct": (targets.DirectEffect(0, 1), lambda weights: weights[1, 0]),
    "mediated": (targets.MediatedEffect(0, 1, through=[2]), lambda b: total(b) - blocked(b)),
    "controlled": (targets.ControlledEffect(0, 1, holding=[2]), blocked),
    "product": (product, product),
    "a least value inside, and a constant that is not zero": (shifted, shifted),
}


@quiet
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(("seed", "kind"), [(0, None), (1, None), (2, "forbidden")])
@pytest.mark.slow
def test_each_target(name, seed, kind):
    (target, plain), data = TARGETS[name], rows_for(kind, seed)
    region = jaxci.fit(data, knowledge=KINDS.get(kind, [None])[0]).target_region(target)
    brute.assert_region(region, lrt_region(brute.covariance(data), plain, kind))
    assert region.estimate in region


@quiet
@pytest.mark.parametrize("method", ["lrt", "slrt"])
@pytest.mark.slow
def test_the_total_effect_as_a_plain_function(method):
    def by_inverse(weights):
        return jnp.linalg.inv(jnp.eye(4) - weights)[1, 0]

    for n, effect, seed in itertools.product((30, 1000), (True, False), range(3)):
        model = jaxci.fit(simulate(4, n, beta=0.9, effect=effect, seed=seed).data, method)
        region, built_in = model.target_region(by_inverse), model.region(0, 1)
        brute.assert_same(region, built_in, 1e-6 * max(1, built_in.width))
        assert region.target == "by_inverse" and region.cause is None


def test_a_target_that_is_steep_elsewhere_is_not_constant():
    cov, knowledge = [[1, 0.5], [0.5, 1.25]], Knowledge(before=[(0, 1)])
    model = jaxci.fit_covariance(cov, 1000, knowledge=knowledge)
    region = model.target_region(lambda b: b[1, 0] + jnp.exp(-400 * b[1, 0]))
    brute.assert_same(region, model.region(0, 1), 1e-6)


def test_targets_take_names():
    data = simulate(4, 200, effect=True).data
    named = data.set_axis(list("abcd"), axis=1)[list("dcba")]
    region = jaxci.fit(named).target_region(targets.MediatedEffect("a", "b", "c"))
    brute.assert_same(
        region, jaxci.fit(data).target_region(targets.MediatedEffect(0, 1, [2])), 1e-6
    )
    assert str(region).startswith("a → b (effect through c)")


def test_ten_tiers_of_four():
    simulation = simulate(40, 1000, beta=0.05)
    first, *_, last = order = simulation.order
    model = jaxci.fit(simulation.data, knowledge=Knowledge(tiers=np.reshape(order, (10, 4))))
    region = model.region(first, last)
    assert region.exact and simulation.total_effects[last, first] in region
    brute.assert_region(model.region(last, first), ([], True))
    assert model.profile(last, first, [0, 0.1]).pvalue.tolist() == [1, 0]


def test_too_many_orderings_are_counted_before_any_is_solved():
    with pytest.raises(jaxci.SearchLimitError, match="There are 479,001,600 plausible orderings"):
        jaxci.fit_covariance(2 * np.eye(12), 100).target_region(product)


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (lambda b: b[1], ValueError, "scalar"),
        (lambda b: float(b[1, 0]), ValueError, "cannot trace"),
        (lambda b: b[1, 0] * jnp.nan, ValueError, "not a finite number"),
        (lambda b: jnp.sqrt(b[1, 0] - 0.4), jaxci.ConvergenceError, "smooth and finite"),
        (lambda b: 1 / (b[1, 0] - 0.4), jaxci.ConvergenceError, "denominator"),
        (jax.jit(lambda b: b[2, 0]), ValueError, "index 2"),
        (targets.DirectEffect(0, 5), ValueError, "Unknown variable 5"),
    ],
)
def test_a_bad_target_yields_no_number(target, error, message):
    model = jaxci.fit_covariance([[1, 0.5], [0.5, 1.25]], 50, knowledge=Knowledge(before=[(0, 1)]))
    with pytest.raises(error, match=message):
        model.target_region(target)


@pytest.mark.parametrize(
    ("knowledge", "message"),
    [
        ({"before": [(0, 1), (1, 2)], "tiers": [[2], [0]]}, "cycle: . → . → . → ."),
        ({"graphs": [[(0, 1), (1, 0)]]}, r"graphs\[0\] has a cycle"),
        ({"tiers": [[0, 1], [1]]}, "twice"),
        ({"tiers": [["x"]]}, "Unknown variable 'x'"),
        ({"tiers": [0, 1]}, "list of lists"),
        ({"forbidden": (0, 1)}, "pairs"),
        ({"forbidden": [(0, 9)]}, "Unknown variable 9"),
        ({"graphs": [(0, 1)]}, "pairs"),
        ({"graphs": [networkx.Graph([(0, 1)])]}, "directed"),
        ({"orders": []}, "no candidate"),
        ({"orders": [[0, 1, 2]]}, "lacks 3"),
        ({"orders": [[0, 1, 2, 3]], "before": [(1, 0)]}, "contradicts itself"),
        ({"graphs": [[(0, 1)]], "forbidden": [(0, 1)]}, "contradicts itself"),
    ],
)
def test_bad_knowledge(knowledge, message):
    with pytest.raises(ValueError, match=message):
        jaxci.fit(rows(0), knowledge=Knowledge(**knowledge))


@pytest.mark.parametrize("method", ["lrt", "slrt"])
@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ({"before": [(1, 0)]}, {"before": [(0, 1)]}),
        ({"forbidden": [(0, 1)]}, {"forbidden": [(1, 0)]}),
        ({"graphs": [[]]}, {"graphs": [[], [(0, 1)]]}),
    ],
)
def test_only_contradicted_knowledge_warns(method, wrong, right):
    data = simulate(2, 1000, beta=1.0, effect=True).data
    jaxci.fit(data, method, knowledge=Knowledge(**right))
    with pytest.warns(jaxci.AssumptionWarning, match="contradict the knowledge") as caught:
        jaxci.fit(data, method, knowledge=Knowledge(**wrong))
    assert len(caught) == 1
